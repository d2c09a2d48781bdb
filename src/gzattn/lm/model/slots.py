"""Where a cache keeps the keys and values of heads that attend alike."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gzattn.attention import native
from gzattn.masks import MaskConfig
from gzattn.masks.layout import Layout, Links
from gzattn.masks.methods.base import Role


class Group:
    """Adjacent heads of one role. They hold their blocks in order, in slots without gaps."""

    def __init__(self, role: Role, heads: range, config: MaskConfig, total: int) -> None:
        self.role, self.heads, self._config = role, heads, config
        self._most = -(-total // config.block_size)
        self._slots: dict[int, int] = {}  # by block
        self._capacity = 0
        self._halves: dict[str, Any] = {}
        self.stores: dict[int, Tensor] = {}  # by layer: [2, 1, heads, slots * block_size, dim]

    def plan(self, rows: range, lists: list[list[int]], kept: Sequence[int]) -> None:
        """The next queries lie in the blocks `rows`, which attend to `lists`."""
        size = self._config.block_size
        new = [row for row in rows if row not in self._slots]
        if len(self._slots) + len(new) > self._capacity:
            reach = self._config.reach or rows.start * size
            oldest = max(rows.start + -reach // size, 0) if self.role.links else rows.start
            linked = range(oldest, rows.start)
            self._rearrange(sorted({*rows, *linked, *kept, *itertools.chain(*lists)}))
        else:
            self._slots.update(zip(new, itertools.count(len(self._slots))))
        self._shift = (rows.start - self._slots[rows.start]) * size

        # What lies between the blocks that count is one long block, so a step takes constant time.
        own = np.array([self._slots[row] for row in rows]) * size
        listed = np.array([self._slots[block] for row in lists for block in row], np.int64) * size
        starts = np.unique(np.concatenate([[0], own, own + size, listed, listed + size]))
        counts = np.zeros(len(starts) - 1, np.int64)
        counts[starts.searchsorted(own)] = list(map(len, lists))
        parts = [(counts, starts.searchsorted(listed))]
        self._plan = Layout.of(parts, [0] * len(self.heads), [0], starts[None], size)

    def _rearrange(self, blocks: list[int]) -> None:
        sources = [self._slots[block] for block in blocks if block in self._slots]
        self._slots = {block: slot for slot, block in enumerate(blocks)}
        self._capacity = len(blocks)
        if self.role.links:  # these are many, so they must seldom be moved
            room = self._most - blocks[-1] - 1
            self._capacity += min(len(blocks), room) if room >= 0 else len(blocks)
        size, moves = self._config.block_size, []
        for gap, run in itertools.groupby(enumerate(sources), lambda pair: pair[1] - pair[0]):
            slots = [slot for slot, _ in run]
            moves.append((slots[0] * size, gap * size, len(slots) * size))
        for layer, old in self.stores.items():
            new = old if old.shape[3] == self._capacity * size else self._new_store(old)
            for first, gap, count in moves:
                if gap or new is not old:
                    part = old.narrow(3, first + gap, count)
                    new.narrow(3, first, count).copy_(part.clone() if new is old else part)
            self.stores[layer], self._halves = new, {}

    def _new_store(self, like: Tensor) -> Tensor:
        positions = self._capacity * self._config.block_size
        with torch.inference_mode(False):  # it may be written to in either mode
            return like.new_empty((2, 1, len(self.heads), positions, like.shape[-1]))

    def aim(self, length: int, links: Links | None) -> None:
        """The queries end at `length`. Links point into the newest blocks, which have no gaps."""
        plan, end = self._plan, length - self._shift
        starts = plan.starts.numpy().copy()
        starts[0, -1] = end
        keys, priors, linked = plan.links, plan.priors, 0
        if links is not None:
            keys, priors = (torch.from_numpy(x[None]) for x in (links[0] - self._shift, links[1]))
            linked = len(self.heads)
        lists = (plan.offsets, plan.indices, plan.head_group)
        bounds = (torch.from_numpy(starts[:, -1].copy()), torch.from_numpy(starts))
        self.layout = Layout(*lists, *bounds, keys, priors, end, plan.block_size, linked)

    def store(self, layer: int, k: Tensor, v: Tensor) -> list[Tensor]:
        """Takes all heads' new keys and values, and gives all of its own."""
        if layer not in self.stores:
            self.stores[layer], self._halves = self._new_store(k), {}
        held = self.stores[layer].narrow(3, 0, self.layout.length).unbind()
        for own, new in zip(held, (k, v), strict=True):
            own[:, :, -k.shape[2] :] = self.part(new)
        return list(held)

    def described(self) -> dict[str, Any]:
        """As the kernel's CachedHeads, for one new position."""
        if not self._halves:
            capacity, dim = self.stores[0].shape[3:]
            own = {"first": self.heads.start, "capacity": capacity, "dim": dim}
            keys, values = zip(*(self.stores[n] for n in range(len(self.stores))), strict=True)
            self._halves = own | {"keys": [*keys], "values": [*values]}
        return native.described(self.layout) | self._halves

    def part(self, x: Tensor) -> Tensor:
        return x.narrow(1, self.heads.start, len(self.heads))
