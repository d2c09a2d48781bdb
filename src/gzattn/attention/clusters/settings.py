"""The settings that bring skipped keys back."""

import numbers
from typing import NamedTuple

from gzattn._compile import refuse
from gzattn.attention.clusters.pages import Pages
from gzattn.auto import LEAST_SHARE
from gzattn.masks.limits import MAX_LENGTH, check_int


class Clustering(NamedTuple):
    summaries: bool
    open_blocks: int = 0
    cluster_span: int = 0  # or 0, which makes each block a cluster
    open_share: float = 0.0
    whole: bool = False  # whether all keys of an open cluster are read, as gradients need
    pages: Pages | None = None  # of earlier calls on the same keys

    def span(self, block_size: int) -> int:
        span = self.cluster_span or block_size
        if span % block_size or (span // block_size).bit_count() > 1:
            refuse(
                f"cluster_span must be the block size of {block_size} times a power of two, "
                f"such as {16 * block_size}, not {span}"
            )
        return span


def clustering_of(
    summaries: bool = False, open_blocks: int = 0, cluster_span: int = 0, open_share: float = 0.0
) -> Clustering | None:
    """From a user's arguments. None if skipped keys stay unseen."""
    if not isinstance(summaries, bool):
        refuse(f"summaries must be True or False, not {summaries!r}")
    check_int("open_blocks", open_blocks, 0, MAX_LENGTH)
    check_int("cluster_span", cluster_span, 0, MAX_LENGTH)
    is_number = isinstance(open_share, (float, numbers.Real)) and not isinstance(open_share, bool)
    if not (is_number and 0 <= open_share < 1):
        refuse(f"open_share must be a number from 0 up to 1, such as 0.01, not {open_share!r}")
    if not (summaries or open_blocks or open_share):
        if cluster_span:
            refuse("cluster_span does nothing alone: add summaries, open_blocks or open_share")
        return None
    share = open_share and max(float(open_share), LEAST_SHARE)
    return Clustering(summaries, int(open_blocks), int(cluster_span), float(share))
