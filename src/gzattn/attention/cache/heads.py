"""Where a cache keeps the keys and values of heads that attend alike."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gzattn.attention import native
from gzattn.masks.layout import Layout
from gzattn.masks.stream import MaskStream, StepMask

_MANY_BLOCKS = 16  # from here on a store gets spare room, so that it is seldom moved


def new_store(like: Tensor, positions: int) -> Tensor:
    """Uninitialised [batch, heads, positions, dim]."""
    with torch.inference_mode(False):  # so that it counts its changes, and any mode may write
        return like.new_empty((*like.shape[:-2], positions, like.shape[-1]))


class HeadGroup:
    """Adjacent query heads of one bucket. Their stores hold blocks in order, without gaps.

    The stores are written in place, so autograd never sees them. A step that needs gradients
    attends over a copy, and the next one builds on that copy, which carries the graph.
    """

    def __init__(self, heads: range, mask: StepMask, block_size: int) -> None:
        self.heads, self.mask, self._size = heads, mask, block_size
        self.capacity = 0  # in positions
        self.stores: dict[int, list[Tensor]] = {}  # by layer: keys and values
        self.tracked: dict[int, list[Tensor]] = {}  # their first positions, with the graph
        self._since: dict[int, int] = {}  # the position in the sequence where that graph begins

    def make_room(
        self, streams: Sequence[MaskStream], past: int, oldest: int, total: int, parts: int
    ) -> None:
        """For the positions after `past`. Frees what no query from block `oldest` on can read.

        `total` is the final length, or 0 if that is not known. A store grows by one in so many
        `parts`.
        """
        size, mask, length = self._size, self.mask, streams[0].length
        if length - mask.freed * size <= self.capacity:
            return
        slots = np.tile(np.arange(-(-past // size) - mask.freed), (len(streams), 1))
        freed = mask.freed
        if oldest:
            slots = self._free(streams, oldest, slots)
        blocks = -(-length // size) - mask.freed
        spare = slots.shape[1] // parts if slots.shape[1] >= _MANY_BLOCKS else 0
        if total >= length:
            spare = min(spare, -(-total // size) - mask.freed - blocks)
        self.capacity = (blocks + spare) * size
        if self.tracked and mask.freed > freed:
            held = (slots[..., None] * size + np.arange(size)).reshape(len(slots), 1, -1, 1)
            held = held[:, :, : past - mask.freed * size]
            self._retrack(
                lambda x, store: _joined(x, store).take_along_dim(
                    torch.tensor(held, device=x.device), 2
                )
            )
        for stores in self.stores.values():
            stores[:] = (self._moved(store, slots) for store in stores)

    def _free(self, streams: Sequence[MaskStream], oldest: int, slots: np.ndarray) -> np.ndarray:
        """Gives the slots that stay. The rows must keep equally many, so some keep a few more."""
        mask = self.mask
        held = np.concatenate([mask.kept, slots[:, mask.kept.shape[1] :] + mask.freed], 1)
        needed = [set().union(*(x.needed(oldest, role) for role in mask.roles)) for x in streams]
        unneeded = np.array(
            [[n not in own for n in row] for row, own in zip(held.tolist(), needed, strict=True)]
        )
        count = int(unneeded.sum(1).min())
        stays = ~unneeded | (unneeded.cumsum(1) > count)
        if count:
            freed = mask.freed + count
            mask.hold(held[stays].reshape(len(held), -1)[:, : oldest - freed], freed)
        return slots[stays].reshape(len(held), -1)

    def _moved(self, old: Tensor, slots: np.ndarray) -> Tensor:
        """A store of the current capacity, which begins with these slots of `old`."""
        new = old if old.shape[2] == self.capacity else new_store(old, self.capacity)
        for row, own in enumerate(slots):
            unmoved = int((own == np.arange(len(own))).sum()) * self._size
            if new is not old:
                new[row, :, :unmoved] = old[row, :, :unmoved]
            index = torch.from_numpy(own[unmoved // self._size :]).to(old.device)
            blocks = old[row].unflatten(1, (-1, self._size)).index_select(1, index)
            new[row, :, unmoved : len(own) * self._size] = blocks.flatten(1, 2)
        return new

    def store(self, layer: int, k: Tensor, v: Tensor, stop: int, saved: bool) -> list[Tensor]:
        """Writes the newest keys and values, which end at `stop`, and gives all that are held.

        They are `saved` for a backward pass if anything else that attention gets needs gradients.
        """
        if layer not in self.stores:
            self.stores[layer] = [new_store(x, self.capacity) for x in (k, v)]
        stores, start = self.stores[layer], stop - k.shape[2]
        if layer in self.tracked:  # it may attend again, with other keys
            self._untrack(layer, start)
        tracked = self.tracked.get(layer)
        for store, new in zip(stores, (k, v), strict=True):
            store[:, :, start:stop] = new.detach() if new.requires_grad else new
        if not (
            torch.is_grad_enabled() and (saved or tracked or k.requires_grad or v.requires_grad)
        ):
            return [store[:, :, :stop] for store in stores]
        earlier = zip(tracked or (x[:, :, :0] for x in stores), stores, (k, v), strict=True)
        held = [
            torch.cat([x, store[:, :, x.shape[2] : start], new], 2) for x, store, new in earlier
        ]
        if any(x.requires_grad for x in held):
            self.tracked[layer] = held
            if not tracked:
                self._since[layer] = start + self.mask.freed * self._size
        return held

    def part(self, x: Tensor, heads: int) -> Tensor:
        """The heads of q, k or v that this group reads, in a model of so many query `heads`.

        Where the group cuts through those that share a key head, it gets a copy of that one.
        """
        share, (first, stop) = heads // x.shape[1], (self.heads.start, self.heads.stop)
        step = math.gcd(share, first, stop)
        if step == share:
            return x[:, first // share : stop // share]
        return x[:, [head // share for head in range(first, stop, step)]]

    def described(self, layout: Layout) -> dict[str, Any]:
        """As the kernel's CachedHeads, for one new position of one row."""
        keys, values = zip(*(self.stores[n] for n in range(len(self.stores))), strict=True)
        own = {"first": self.heads.start, "capacity": self.capacity, "dim": keys[0].shape[3]}
        return native.described(layout) | own | {"keys": [*keys], "values": [*values]}

    def select(self, rows: list[int]) -> "HeadGroup":
        other = HeadGroup(self.heads, copy.copy(self.mask), self._size)
        other.mask.hold(self.mask.kept[rows], self.mask.freed)
        other.capacity, other.tracked, other._since = self.capacity, self.tracked, {**self._since}
        with torch.inference_mode(False):
            other.stores = {n: [x[rows] for x in stores] for n, stores in self.stores.items()}
        other._retrack(lambda x, _: x[rows])
        return other

    def crop(self, length: int) -> None:
        self.mask.hold(self.mask.kept, self.mask.freed)
        for layer in [*self.tracked]:
            self._untrack(layer, length - self.mask.freed * self._size)

    def _untrack(self, layer: int, stop: int) -> None:
        """From `stop` on. A graph with no position left is dropped, since it may be spent."""
        if stop + self.mask.freed * self._size <= self._since[layer]:
            del self.tracked[layer]
        elif stop < self.tracked[layer][0].shape[2]:
            with torch.inference_mode(False), torch.enable_grad():
                self.tracked[layer] = [x[:, :, :stop] for x in self.tracked[layer]]

    def _retrack(self, change: Callable[[Tensor, Tensor], Tensor]) -> None:
        """Gives `change` each tracked tensor and its store. The graph survives in any mode."""
        with torch.inference_mode(False), torch.enable_grad():
            pairs = self.tracked.items()
            self.tracked = {n: list(map(change, own, self.stores[n])) for n, own in pairs}


def _joined(tracked: Tensor, store: Tensor) -> Tensor:
    """The store's values, of which the first carry the graph."""
    return torch.cat([tracked, store[:, :, tracked.shape[2] :]], 2)
