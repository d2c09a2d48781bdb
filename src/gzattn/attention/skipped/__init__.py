"""Summaries and opened blocks: what a query makes of the blocks that its mask skips.

A query *skips* the earlier blocks of its document that its list lacks. The *summary* of one is a
single key: its mean key and mean value, with ln(block_size) added to the score. A query *opens* the
skipped blocks whose summaries score highest, the later one in a tie, and sees their keys instead.
A key that it links to keeps its prior and counts once.

None of this depends on attention over the mask itself, so it is merged into any back end's output
by the log-sum-exp.
"""

from gzattn._compile import refuse
from gzattn.attention.backend import find
from gzattn.attention.skipped.problem import Means, Skipping
from gzattn.masks.limits import MAX_LENGTH, check_int

__all__ = ["Means", "Skipping", "check_options"]


def check_options(summaries: bool, open_blocks: int, backend: str) -> Skipping | None:
    """None if skipped blocks stay unseen."""
    if not isinstance(summaries, bool):
        refuse(f"summaries must be True or False, not {summaries!r}")
    check_int("open_blocks", open_blocks, 0, MAX_LENGTH)
    if not (summaries or open_blocks):
        return None
    if not find(backend).has_lse:
        refuse(
            f"summaries and open_blocks need a log-sum-exp that {backend} lacks: "
            'pass backend="sdpa"'
        )
    return Skipping(summaries, int(open_blocks))
