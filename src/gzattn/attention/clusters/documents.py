"""Cutting padded and packed rows into single documents, which are all that a back end takes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gzattn.masks.layout import Layout, grid


class Document(NamedTuple):
    mask: Layout  # of one document in each row, without padding
    row: int | None = None  # None for all of every row
    queries: slice = slice(None)
    keys: slice = slice(None)

    def of_queries(self, x: Tensor) -> Tensor:
        """Its part of a tensor that is shaped like q."""
        return x if self.row is None else x[self.row, None, :, self.queries]

    def cut(self, q: Tensor, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.row is None:
            return q, k, v
        return self.of_queries(q), k[self.row, None, :, self.keys], v[self.row, None, :, self.keys]


def is_whole(mask: Layout) -> bool:
    """Whether each row is one document without padding."""
    if "whole" not in mask.derived:
        starts, regular = mask.starts.numpy(), grid(mask.length, mask.block_size)
        unpacked = starts.shape[1] == len(regular) and (starts == regular).all()
        mask.derived["whole"] = unpacked and mask.lengths.numpy().min() == mask.length
    return mask.derived["whole"]


def documents(mask: Layout, queries: int) -> list[Document]:
    """Those that have some of the last `queries` positions."""
    if is_whole(mask):
        return [Document(mask)]
    if (key := ("documents", queries)) not in mask.derived:
        mask.derived[key] = list(_cut(mask, mask.length - queries))
    return mask.derived[key]


def _cut(mask: Layout, first_query: int) -> Iterator[Document]:
    """A block that is not whole ends its document."""
    for row, (starts, length) in enumerate(
        zip(mask.starts.numpy(), mask.lengths.tolist(), strict=True)
    ):
        origins = [0, *np.flatnonzero(np.diff(starts[:-1]) != mask.block_size) + 1]
        for origin, end in zip(origins, [*origins[1:], mask.blocks], strict=True):
            start, stop = int(starts[origin]), min(int(starts[end]), length)
            if stop > max(start, first_query):
                queries = slice(max(start - first_query, 0), stop - first_query)
                alone = _alone(mask, row, origin, start, stop)
                yield Document(alone, row, queries, slice(start, stop))


def _alone(mask: Layout, row: int, origin: int, start: int, stop: int) -> Layout:
    """The layout of the positions from `start` to `stop`, which begin with the block `origin`."""
    starts, lists = grid(stop - start, mask.block_size), []
    for group in range(row * mask.groups, (row + 1) * mask.groups):
        offsets = mask.offsets.numpy()[group * mask.blocks + origin :][: len(starts)]
        keys = mask.indices.numpy()[offsets[0] : offsets[-1]] - origin
        kept = np.concatenate([[0], np.cumsum(keys >= 0)])
        lists.append((np.diff(kept[offsets - offsets[0]]), keys[keys >= 0]))
    first = mask.length - mask.links.shape[1]
    part = (slice(row, row + 1), slice(max(start - first, 0), max(stop - first, 0)))
    links, priors = mask.links.numpy()[part] - start, mask.priors.numpy()[part]
    own = (links, np.where(links >= 0, priors, np.float32(-np.inf)))
    groups = mask.head_group.tolist()
    return Layout.of(
        lists, groups, [stop - start], starts[None], mask.block_size, own, mask.link_heads
    )
