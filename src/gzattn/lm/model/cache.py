"""The keys and values of one sequence, as far as its later positions can still attend to them."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gzattn.attention import attention
from gzattn.errors import GzattnError
from gzattn.masks import Mask, MaskConfig
from gzattn.masks.layout import Layout, Links
from gzattn.masks.methods.base import Role
from gzattn.masks.scorers import score_text


class Group:
    """Adjacent heads of one role. They hold their blocks in order, in slots without gaps."""

    def __init__(self, role: Role, heads: range, config: MaskConfig, total: int) -> None:
        self.role, self.heads, self._config = role, heads, config
        self._most = -(-total // config.block_size)
        self._slots: dict[int, int] = {}  # by block
        self._capacity = 0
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
        self._layout = Layout.of(parts, [0] * len(self.heads), [0], starts[None], size)

    def _rearrange(self, blocks: list[int]) -> None:
        sources = [self._slots[block] for block in blocks if block in self._slots]
        self._slots = {block: slot for slot, block in enumerate(blocks)}
        self._capacity = len(blocks)
        if self.role.links:  # these are many, so they must seldom be moved
            room = self._most - blocks[-1] - 1
            self._capacity += min(len(blocks), room) if room >= 0 else len(blocks)
        size, index = self._config.block_size, torch.tensor(sources, dtype=torch.int64)
        for layer, old in self.stores.items():
            moved = self._new_store(old).unflatten(3, (-1, size))
            for to, part in zip(moved, old.unflatten(3, (-1, size)), strict=True):
                to[:, :, : len(sources)] = part.index_select(2, index.to(old.device))
            self.stores[layer] = moved.flatten(3, 4)

    def _new_store(self, like: Tensor) -> Tensor:
        positions = self._capacity * self._config.block_size
        return like.new_empty((2, 1, len(self.heads), positions, like.shape[-1]))

    def aim(self, length: int, links: Links | None) -> None:
        """The queries end at `length`. Links point into the newest blocks, which have no gaps."""
        plan, end = self._layout, length - self._shift
        starts = plan.starts.numpy().copy()
        starts[0, -1] = end
        keys, priors, linked = plan.links, plan.priors, 0
        if links is not None:
            keys, priors = (torch.from_numpy(x[None]) for x in (links[0] - self._shift, links[1]))
            linked = len(self.heads)
        lists = (plan.offsets, plan.indices, plan.head_group)
        bounds = (torch.from_numpy(starts[:, -1].copy()), torch.from_numpy(starts))
        self.mask = Mask(Layout(*lists, *bounds, keys, priors, end, plan.block_size, linked))

    def store(self, layer: int, k: Tensor, v: Tensor) -> list[Tensor]:
        """Takes all heads' new keys and values, and gives all of its own."""
        if layer not in self.stores:
            self.stores[layer] = self._new_store(k)
        held = self.stores[layer].narrow(3, 0, self.mask.length).unbind()
        for own, new in zip(held, (k, v), strict=True):
            own[:, :, -k.shape[2] :] = self.part(new)
        return list(held)

    def part(self, x: Tensor) -> Tensor:
        return x.narrow(1, self.heads.start, len(self.heads))


class KVCache:
    """For the methods with a Mask, at any length.

    Pass the next bytes to `extend`, and then each layer's q, k and v [1, heads, bytes, head_dim]
    to `attend`. Blocks that nothing can attend any more are dropped when a new one begins.
    """

    def __init__(
        self, config: MaskConfig, heads: int, scores: Sequence[float] = (), total: int = 0
    ) -> None:
        """If known, `scores` are those of the first blocks, and `total` is the final length."""
        self.length = 0
        self.scores = list(scores)
        self._config, self._method = config, config.start()
        self._unscored = bytearray()
        self._rows = range(0)
        roles = self._method.roles(heads)
        self.groups = []
        for role in dict.fromkeys(roles):
            own = range(roles.index(role), roles.index(role) + roles.count(role))
            self.groups.append(Group(role, own, config, total))

    @property
    def nbytes(self) -> int:
        """The memory held for keys and values, empty slots included."""
        return sum(store.nbytes for group in self.groups for store in group.stores.values())

    def extend(self, data: bytes) -> None:
        if not data:
            raise GzattnError("a cache must be extended by at least one byte")
        size, first = self._config.block_size, self.length
        self._unscored += data[max(len(self.scores) * size - first, 0) :]
        self.length += len(data)
        if whole := len(self._unscored) // size:
            self.scores += self._score(whole)
            del self._unscored[: whole * size]
        rows = range(first // size, (self.length - 1) // size + 1)
        if rows != self._rows:
            self._plan(rows)
        for group in self.groups:
            links = None
            if group.role.links:
                links = self._method.follow(np.frombuffer(data, np.uint8), group.role)
            group.aim(self.length, links)

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        parts = []
        for group in self.groups:
            keys, values = group.store(layer, k, v)
            parts.append(attention(group.part(q), keys, values, group.mask).transpose(1, 2))
        return (parts[0] if len(parts) == 1 else torch.cat(parts, 2)).transpose(1, 2)

    def _score(self, blocks: int) -> list[float]:
        config = self._config
        if not config.scored:
            return [0] * blocks
        return score_text(bytes(self._unscored), config.block_size, config.scorer).tolist()

    def _plan(self, rows: range) -> None:
        method, self._rows = self._method, rows
        lists: list[list[list[int]]] = [[] for _ in self.groups]
        for row in rows:
            if method.row < row:
                method.advance(self.scores[method.row])
            for group, own in zip(self.groups, lists, strict=True):
                own.append(method.attended(group.role))
        for group, own in zip(self.groups, lists, strict=True):
            group.plan(rows, own, method.kept() if group.role.far else ())
