"""Counting what attention reads, to compare it with dense attention.

The unit is one key with its value, and all else counts by its bytes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from gzattn.attention.call import Call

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
    """Appends what follows from a prepared call's mask. Clusters add their own."""
    if (records := RECORDS.get()) is None:
        return
    mask, queries = call.mask, call.q.shape[2]
    positions = torch.arange(mask.length - queries, mask.length, device="cpu")
    own = torch.searchsorted(mask.starts, positions.repeat(mask.batch, 1), right=True) - 1
    listed = mask.by_head(mask.offsets.diff()).take_along_dim(own[:, None], 2)
    earlier, diagonal = (listed - 1).clamp(min=0), positions + 1 - mask.starts.gather(1, own)
    work = (earlier * mask.block_size + diagonal[:, None] * (listed > 0)).float()
    if mask.window_tokens:
        work = work.minimum(mask.whole_blocks(listed) * mask.block_size + mask.window_tokens)
    if mask.link_heads:
        work[:, -mask.link_heads :] += mask.priors[:, None, -queries:].isfinite().sum(3)
    records.append(work * (positions < mask.lengths[:, None, None]))


def record_dense(q: Tensor, length: int) -> None:
    """For dense attention by other means, from the last queries of `length` positions."""
    if (records := RECORDS.get()) is not None:
        keys = torch.arange(length - q.shape[2], length, device="cpu") + 1.0
        records.append(keys.expand(q.shape[:3]))
