"""Counting what attention reads, to compare it with dense attention.

The unit is one key with its value. A score without a value, as in ranking, counts as a half.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from gzattn.attention.call import Call
from gzattn.attention.skipped.problem import origins, own_blocks

# While it is a list, each call appends its work by query: float [batch, heads, queries].
RECORDS: ContextVar[list[Tensor] | None] = ContextVar("gzattn_work", default=None)


@contextmanager
def counting() -> Iterator[list[Tensor]]:
    """The work of each attention call inside it, in order. Counting slows the calls down."""
    records: list[Tensor] = []
    token = RECORDS.set(records)
    try:
        yield records
    finally:
        RECORDS.reset(token)


def record(call: Call) -> None:
    """Appends what follows from a prepared call's mask and settings. Clusters add their own."""
    if (records := RECORDS.get()) is None:
        return
    mask, queries, skipping = call.mask, call.q.shape[2], call.skipping
    positions = torch.arange(mask.length - queries, mask.length, device="cpu")
    own = own_blocks(mask, mask.length - queries, mask.length)
    listed = mask.by_head(mask.offsets.diff()).take_along_dim(own[:, None], 2)
    earlier, diagonal = (listed - 1).clamp(min=0), positions + 1 - mask.starts.gather(1, own)
    work = (earlier * mask.block_size + diagonal[:, None] * (listed > 0)).float()
    if mask.window_tokens:
        work = work.minimum(mask.whole_blocks(listed) * mask.block_size + mask.window_tokens)
    if mask.link_heads:
        work[:, -mask.link_heads :] += mask.priors[:, None, -queries:].isfinite().sum(3)
    if skipping and not skipping.clustered:
        skipped = (own - origins(mask).gather(1, own))[:, None] - earlier
        work += skipped * (1 if skipping.summaries else 0.5)
        work += skipped.clamp(max=skipping.open_blocks) * mask.block_size
    records.append(work * (positions < mask.lengths[:, None, None]))


def record_dense(q: Tensor, length: int) -> None:
    """For dense attention by other means, from the last queries of `length` positions."""
    if (records := RECORDS.get()) is not None:
        keys = torch.arange(length - q.shape[2], length, device="cpu") + 1.0
        records.append(keys.expand(q.shape[:3]))
