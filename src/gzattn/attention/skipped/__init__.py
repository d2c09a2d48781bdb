"""Summaries and opened blocks: what a query makes of the blocks that its mask skips.

A query *skips* the earlier blocks of its document that its list lacks. The *summary* of one is a
single key: its mean key and mean value, with ln(block_size) added to the score. A query *opens* the
skipped blocks whose summaries score highest, the later one in a tie, and sees their keys instead.
A key that it links to keeps its prior and counts once.

None of this depends on attention over the mask itself, so it is merged into any back end's output
by the log-sum-exp.
"""

import numbers

from gzattn._compile import refuse
from gzattn.attention.backend import find
from gzattn.attention.skipped.problem import Means, Skipping
from gzattn.masks.limits import MAX_LENGTH, check_int

__all__ = ["Means", "Skipping", "check_options"]


def check_options(
    summaries: bool, open_blocks: int, backend: str, cluster_span: int = 0, open_share: float = 0.0
) -> Skipping | None:
    """None if skipped blocks stay unseen."""
    if not isinstance(summaries, bool):
        refuse(f"summaries must be True or False, not {summaries!r}")
    check_int("open_blocks", open_blocks, 0, MAX_LENGTH)
    check_int("cluster_span", cluster_span, 0, MAX_LENGTH)
    is_number = isinstance(open_share, (float, numbers.Real)) and not isinstance(open_share, bool)
    if not (is_number and 0 <= open_share < 1):
        refuse(f"open_share must be a number from 0 up to 1, such as 0.025, not {open_share!r}")
    if not (summaries or open_blocks or open_share):
        if cluster_span:
            refuse("cluster_span does nothing alone: add summaries, open_blocks or open_share")
        return None
    if not find(backend).has_lse:
        refuse(
            f"summaries and open_blocks need a log-sum-exp that {backend} lacks: "
            'pass backend="sdpa"'
        )
    return Skipping(summaries, int(open_blocks), int(cluster_span), float(open_share))
