"""Summaries and opened blocks: what a query makes of the blocks that its mask skips.

A query *skips* the earlier blocks of its document that its list lacks. The *summary* of one is a
single key: its mean key and mean value, with ln(block_size) added to the score. A query *opens* the
skipped blocks whose summaries score highest, the later one in a tie, and sees their keys instead.
A key that it links to keeps its prior and counts once.

None of this depends on attention over the mask itself, so it is merged into any back end's output
by the log-sum-exp.
"""

from gzattn.attention.skipped.operator import check_options, extend
from gzattn.attention.skipped.problem import Means, Skipping
from gzattn.attention.skipped.reference import define

__all__ = ["Means", "Skipping", "check_options", "define", "extend"]
