"""Masks for the newest positions alone, from methods that follow their sequences step by step."""

import array
import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from gzattn.errors import GzattnError
from gzattn.masks.build import Document, check_pairs
from gzattn.masks.config import MaskConfig
from gzattn.masks.edges import hide_links
from gzattn.masks.layout import Layout, Links
from gzattn.masks.methods import Method
from gzattn.masks.methods.base import Found, Role
from gzattn.masks.votes import vote_table

BlockScorer = Callable[[np.ndarray], np.ndarray]  # from the items of whole blocks to their scores


class MaskStream:
    """The scores, blocks and links of one growing sequence. Each is computed once, on demand."""

    def __init__(self, config: MaskConfig, score: BlockScorer) -> None:
        self.length = 0
        self._config, self._score = config, score
        self._items = array.array("B")  # links are found faster in bytes, until an id is larger
        self._scores: list[float] = []
        # The method at the newest row, at the oldest that may come again, and for the links.
        self._methods: dict[str, Method] = {}
        self._linked = 0  # the positions whose links have been found,
        self._newest: Found  # and the last few of those

    def check_pairs(self, items: np.ndarray) -> None:
        """As `build_mask` would, were these `items` appended. It changes nothing."""
        scores = None
        if self._config.scored:
            rest = np.asarray(self._items[len(self._scores) * self._config.block_size :])
            scores = np.concatenate([self._scores, self._score(np.concatenate([rest, items]))])
        check_pairs(self._config, self.length + len(items), scores)

    def extend(self, items: np.ndarray) -> None:
        self.length += len(items)
        if self._config.scored or self._config.method_class.linked:
            if items.dtype != np.uint8 and self._items.itemsize == 1:
                self._items, self._linked = array.array("q", self._items), 0
            self._items.frombytes(items.astype(self._items.typecode).tobytes())

    def crop(self, length: int) -> None:
        row = length // self._config.block_size
        del self._items[length:], self._scores[row:]
        self.length = length
        self._unlink(length)
        for use in [*self._methods]:
            self._retreat(use, row)

    def _retreat(self, use: str, row: int) -> None:
        """To `row` if the method is further on. One that cannot go back starts again."""
        method = self._methods[use]
        while method.row > row and method.retreats:
            method.retreat()
        if method.row > row:
            self._methods[use] = self._config.start()

    def _unlink(self, length: int) -> None:
        """Likewise for the links."""
        if self._linked > length and self._methods["links"].crops:
            self._methods["links"].crop(length)
            keys, priors, matches = self._newest
            self._linked, self._newest = length, (keys[:0], priors[:0], matches[:0])
        elif self._linked > length:
            self._linked = 0

    def copy(self) -> "MaskStream":
        other = copy.copy(self)
        other._items, other._scores = self._items[:], self._scores[:]
        other._methods = copy.deepcopy(self._methods, {id(self._config): self._config})
        other._linked = self._linked
        return other

    def __getstate__(self) -> dict[str, Any]:
        """The C++ link finder cannot be pickled."""
        return vars(self) | {"_methods": {}, "_linked": 0}

    def score_new_blocks(self) -> None:
        first = len(self._scores) * self._config.block_size
        if self._config.scored and self.length - first >= self._config.block_size:
            self._scores += self._score(np.asarray(self._items[first:])).tolist()

    def document(self) -> Document:
        return Document(self.length, np.array(self._scores), np.asarray(self._items[:]))

    def _method_at(self, row: int, use: str) -> Method:
        if use not in self._methods:
            self._methods[use] = self._config.start()
        self._retreat(use, row)
        method = self._methods[use]
        self.score_new_blocks()
        while method.row < row:
            method.advance(self._scores[method.row] if self._scores else 0)
        return method

    def attended(self, row: int, role: Role) -> list[int]:
        return self._method_at(row, "newest").attended(role)

    def needed(self, row: int, role: Role) -> set[int]:
        """The blocks that a query in block `row` or later may read."""
        method, size = self._method_at(row, "oldest"), self._config.block_size
        reach = self._config.reach if "reach" in method.settings else 0
        first = row if not role.links else max(row + -reach // size, 0) if reach else 0
        recent = range(first, -(-self.length // size))
        return {*recent, *method.attended(role), *(method.kept() if role.far else ())}

    def links(self, count: int, role: Role) -> Found:
        """Of the last `count` positions."""
        if self._linked != self.length or count > len(self._newest[0]):
            self._unlink(self.length - count)
            if not self._linked:
                self._methods["links"] = self._config.start()
            items = np.asarray(self._items[self._linked :])
            self._newest, self._linked = self._methods["links"].follow(items, role), self.length
        keys, priors, matches = self._newest
        return keys[-count:], priors[-count:], matches[-count:]

    def votes(self, count: int, role: Role) -> tuple[np.ndarray, np.ndarray]:
        """The `vote_table` of the last `count` positions, and the priors of those links."""
        keys, priors, matches = self.links(count, role)
        return vote_table(np.asarray(self._items), keys, matches), priors[:, 1:]


def step_votes(
    rows: Sequence[tuple[MaskStream, int]], width: int, links: int, role: Role
) -> tuple[torch.Tensor, torch.Tensor]:
    """`MaskStream.votes` for each stream and count, padded on the right to `width` positions."""
    found = {row: own.votes(count, role) for row, (own, count) in enumerate(rows) if count}
    links = next((priors.shape[1] for _, priors in found.values()), links)  # as the method has it
    table = np.zeros((3, len(rows), width, links), np.int32)
    table[0] = -1
    padded = np.full(table.shape[1:], -np.inf, np.float32)
    for row, (votes, priors) in found.items():
        table[:, row, : len(priors)], padded[row, : len(priors)] = votes, priors
    return torch.from_numpy(table), torch.from_numpy(padded)


class StepMask:
    """The mask of some heads for the newest positions of equally long streams.

    It describes keys as a cache holds them: for each stream the blocks `kept`, and then all from
    the first that was never freed. Every stream has freed the same number of blocks.
    """

    def __init__(self, config: MaskConfig, roles: Sequence[Role], batch: int, regular: bool):
        """There is one role for each head. Only a `regular` mask describes unlisted blocks too."""
        self._config, self._regular = config, regular
        self.roles = tuple(dict.fromkeys(roles))
        self._head_group = [self.roles.index(role) for role in roles]
        self._link_heads = sum(role.links for role in roles)
        self.hold(np.empty((batch, 0), np.int64), 0)

    def hold(self, kept: np.ndarray, freed: int) -> None:
        """`kept` is [batch, blocks], ascending."""
        self.kept, self.freed = kept, freed
        self._rows = range(0)  # the query blocks of the current plan

    def layout(self, streams: Sequence[MaskStream], queries: int) -> Layout:
        size, length = self._config.block_size, streams[0].length
        rows = range((length - queries) // size, (length - 1) // size + 1)
        if rows != self._rows:
            self._plan(streams, rows)
        plan, length = self._planned, length - self.freed * size
        starts = plan.starts.numpy().copy()
        starts[:, -1] = length
        links = (plan.links, plan.priors)
        if self._link_heads:
            keys, priors = self._links(streams, queries)
            links = torch.from_numpy(keys), torch.from_numpy(priors)
        lists = (plan.offsets, plan.indices, plan.head_group)
        bounds = (torch.from_numpy(starts[:, -1].copy()), torch.from_numpy(starts))
        numbers = (length, size, self._link_heads, *self._config.exact_window)
        return Layout(*lists, *bounds, *links, *numbers)

    def advance(self, streams: Sequence[MaskStream], arrays: list[np.ndarray]) -> None:
        """Moves a layout of one query on by one position of its block, in place.

        `arrays` share the memory of its `lengths`, `starts`, `links` and `priors`.
        """
        lengths, starts, links, priors = arrays
        lengths[:] = starts[:, -1] = streams[0].length - self.freed * self._config.block_size
        if self._link_heads:
            links[:], priors[:] = self._links(streams, 1)

    def _links(self, streams: Sequence[MaskStream], queries: int) -> Links:
        tables = [stream.links(queries, self.roles[-1])[:2] for stream in streams]
        for own, edges in zip(tables, self._far_edges, strict=False):
            hide_links(*own, edges, self._rows.stop, self._config.block_size)
        keys, priors = map(np.array, zip(*tables, strict=True))
        # A link within reach points into the newest blocks, which have no gaps.
        return keys - self.freed * self._config.block_size, priors

    def _plan(self, streams: Sequence[MaskStream], rows: range) -> None:
        """The lists of the query blocks `rows`, which serve until a new block begins."""
        size, counts, slots = self._config.block_size, [], []
        self._far_edges = []
        for stream, kept in zip(streams, self.kept, strict=True):
            by_row = [[stream.attended(row, role) for role in self.roles] for row in rows]
            for lists in zip(*by_row, strict=True):
                counts.append(list(map(len, lists)))
                blocks = np.array([block for own in lists for block in own], np.int64)
                slots.append(self._slots(blocks, kept))
            if self._link_heads and self._config.method_class.has_far:
                self._far_edges.append(np.repeat(rows, counts[-1]) * rows.stop + blocks)
        listed, own = np.concatenate(slots), np.array(rows) - self.freed
        # What lies between the blocks that count is one long block, so a step takes constant time.
        bounds = np.unique(np.concatenate([[0], own, own + 1, listed, listed + 1]))
        bounds = np.arange(own[-1] + 2) if self._regular or len(rows) > 1 else bounds
        table = np.zeros((len(counts), len(bounds) - 1), np.int64)
        table[:, -len(rows) :] = counts
        parts = [(table.ravel(), bounds.searchsorted(listed))]
        starts = np.tile(bounds * size, (len(streams), 1))
        self._planned = Layout.of(parts, self._head_group, [0] * len(streams), starts, size)
        self._rows = rows

    def _slots(self, blocks: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Where these blocks lie among those that are held."""
        recent = blocks >= len(kept) + self.freed
        if not recent.all() and not np.isin(blocks[~recent], kept).all():
            raise GzattnError(
                "the cache has freed a block that these settings need: start from an empty cache "
                "after changing the settings or the attention_mask"
            )
        return np.where(recent, blocks - self.freed, kept.searchsorted(blocks))
