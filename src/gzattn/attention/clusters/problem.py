"""What the back ends for clusters are given, and the work that they count as."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gzattn._compile import outside_transforms, refuse
from gzattn.attention.call import Call
from gzattn.attention.clusters.documents import Document, documents, is_whole
from gzattn.attention.clusters.pages import Pages
from gzattn.attention.clusters.rule import SINKS
from gzattn.attention.clusters.settings import Clustering
from gzattn.masks.layout import Layout

_documents = outside_transforms(documents)


class Problem(NamedTuple):
    """Each row is one document without padding.

    A back end's `clusters` has these three functions, as the module `portable` has. Each makes the
    pages that are missing.

    - `members(problem)` gives the keys of each cluster, end to end: [batch, kv_heads, keys].
    - `forward(problem, out, lse, counts)` merges the skipped keys into `out` and `lse`, in place.
      Unless `counts` is None, it enters how many keys of its clusters each query looked at, and
      how many it read: int32 [batch, heads, queries, 2], which it gets as zeros.
    - `backward(problem, results, sums, moments)` fills `sums`, zeros for the gradients of q, k, v
      and the clusters' `moments`. `results` are the mask's own output and log-sum-exp, and the
      gradients of the merged ones, which become those of the mask's own, in place. All have four
      dimensions, and autograd is on.
    """

    q: Tensor
    k: Tensor
    v: Tensor
    mask: Layout  # on the CPU, of the inputs' batch and heads
    scale: float
    cap: float
    rule: Clustering
    pages: Pages

    @property
    def span(self) -> int:
        return self.rule.span(self.mask.block_size)


def problems(call: Call) -> Iterator[tuple[Document, Problem]]:
    """One for each document of a prepared call."""
    assert call.clustering
    kept = call.clustering.pages
    call.clustering.span(call.mask.block_size)
    if kept and not is_whole(call.mask):
        refuse("a cache keeps pages only for rows that are each one document without padding")
    for document in _documents(call.mask, call.q.shape[2]):
        (q, k, v), settings = document.cut(*call[:3]), (call.scale, call.cap, call.clustering)
        yield document, Problem(q, k, v, document.mask, *settings, kept or Pages())


def work_of(p: Problem, counts: Tensor) -> Tensor:
    """What queries with these `counts` add to the work of their mask."""
    mask, size = p.mask, p.mask.block_size
    rows = torch.repeat_interleave(mask.offsets.diff())  # of each listed block
    later = mask.offsets[rows + 1] - 1 - torch.arange(len(rows), device="cpu")  # in its list
    in_window = (mask.indices + later == rows % mask.blocks) & (later > 0)
    windows = mask.by_head(rows[in_window].bincount(minlength=len(mask.offsets) - 1))
    own = torch.arange(mask.length - p.q.shape[2], mask.length, device="cpu") // size
    row_bytes = (p.k.shape[3] + p.v.shape[3]) * p.k.itemsize
    sizes = (size, p.q.shape[3], p.v.shape[3], row_bytes, p.q.shape[1] // p.k.shape[1])
    return work_before((own - windows[:, :, own]) * size, counts, p.rule, *sizes)


def work_before(
    window: Tensor,
    counts: Tensor,
    rule: Clustering,
    size: int,
    dim: int,
    value_dim: int,
    row_bytes: int,
    group: int,
) -> Tensor:
    """The work on the keys before each query's `window`, in units of `row_bytes`.

    The bytes are those of the native kernel's pages. Making them reads each key once, for the
    `group` of heads that share it.
    """
    span, (looked, read) = rule.span(size), counts.cpu().unbind(3)
    pages, features = window // span, 2 * dim + value_dim * rule.summaries
    ranking = pages * (features * (2 * span // size + 8) + 4 * dim)
    exact = read + window % span + (pages * span).clamp(max=SINKS)
    return (ranking + looked * (dim / 2 + 2)) / row_bytes + exact + 1 / group
