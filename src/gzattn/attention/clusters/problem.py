"""What the back ends for clusters are given, and the work that they count as."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gzattn._compile import outside_transforms, refuse
from gzattn.attention.call import Call
from gzattn.attention.clusters.documents import Document, documents, is_whole
from gzattn.attention.clusters.rule import SINKS
from gzattn.attention.clusters.state import Clusters, Tables
from gzattn.masks.layout import Layout

_documents = outside_transforms(documents)


class Problem(NamedTuple):
    """Each row is one document without padding.

    A back end's `clusters` has these two functions, as the module `portable` has.

    - `describe(problem)` fills in the tables after the first `known` blocks.
    - `forward(problem, out, lse, tally)` does that too, and merges the skipped keys into `out` and
      `lse`, in place. Unless `tally` is None, it counts each opened group there: int32 [batch,
      heads, queries, columns], in the column of the group's number or else in the last.

    Where its `takes_mask(call)` is true, `forward(..., with_mask=True)` attends over the mask too.
    """

    q: Tensor
    k: Tensor
    v: Tensor
    mask: Layout  # on the CPU, of the inputs' batch and heads
    scale: float
    cap: float
    summaries: bool
    open_blocks: int
    span: int
    share: float
    tables: Tables
    known: int


def problems(call: Call) -> Iterator[tuple[Document, Problem]]:
    """One for each document of a prepared call. Its tables must be filled in before the next."""
    assert call.skipping
    summaries, count, span, share, kept = call.skipping
    size, queries = call.mask.block_size, call.q.shape[2]
    span = span or size
    call.skipping.check_block_size(size)
    if kept and not is_whole(call.mask):
        refuse("a cache keeps clusters only for rows that are each one document without padding")
    settings = (call.scale, call.cap, summaries, count, span, share)
    for document in _documents(call.mask, queries):
        (q, k, v), state = document.cut(*call[:3]), kept or Clusters()
        tables = state.room(k, v, size, span)
        yield document, Problem(q, k, v, document.mask, *settings, tables, state.length // size)
        state.length = max(state.length, k.shape[2])


def work_of(p: Problem, opened: Tensor) -> Tensor:
    """What queries add to the work of their mask, if they open this many groups each."""
    mask, size = p.mask, p.mask.block_size
    rows = torch.repeat_interleave(mask.offsets.diff())  # of each listed block
    later = mask.offsets[rows + 1] - 1 - torch.arange(len(rows), device="cpu")  # in its list
    in_window = (mask.indices + later == rows % mask.blocks) & (later > 0)
    windows = mask.by_head(rows[in_window].bincount(minlength=len(mask.offsets) - 1))
    own = torch.arange(mask.length - p.q.shape[2], mask.length, device="cpu") // size
    groups = own - windows[:, :, own]
    ranking = (groups + SINKS * (groups > 0)) * (1.5 if p.summaries else 1)
    # Once for a key: ten passes for its scales and moments, and eight passes for each halving.
    describing = (5 + 4 * math.log2(p.span / size)) * p.k.shape[1] / p.q.shape[1]
    return ranking + describing + opened.cpu() * size
