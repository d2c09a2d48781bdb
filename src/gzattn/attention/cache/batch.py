"""One step of a padded or packed batch whose keys and values the caller holds."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from gzattn.attention.cache import padding
from gzattn.attention.cache.bucket import Bucket, CacheConfig
from gzattn.attention.clusters.pages import Pages
from gzattn.masks.methods.base import ALL
from gzattn.masks.stream import MaskStream


class Streams:
    """The mask streams of the last step. They are found again by their items, so nothing that
    happens to the keys in between can make them wrong."""

    def __init__(self, config: CacheConfig) -> None:
        self.config = config
        self._items: list[np.ndarray] = []
        self._streams: list[MaskStream] = []

    def follow(self, sequences: list[np.ndarray]) -> list[MaskStream]:
        """One for each, made from the earlier one that shares most with it."""
        found = list(map(self._closest, range(len(sequences)), sequences))
        streams: list[MaskStream] = []
        for _, stream in found:
            streams.append(stream.copy() if stream in streams else stream)
        for items, (shared, _), stream in zip(sequences, found, streams, strict=True):
            if shared < stream.length:
                stream.crop(shared)
            stream.extend(items[shared:])
        self._items, self._streams = sequences, streams
        return streams

    def _closest(self, n: int, items: np.ndarray) -> tuple[int, MaskStream]:
        if not self._items:
            return 0, MaskStream(self.config.mask, self.config.score)
        if n < len(self._items) and np.array_equal(own := self._items[n], items[: len(own)]):
            return len(own), self._streams[n]
        shared = [padding.common_length(earlier, items) for earlier in self._items]
        return max(shared), self._streams[np.argmax(shared)]


class Batch:
    """What all layers share."""

    def __init__(
        self, streams: Streams, labels: np.ndarray, ids: np.ndarray, columns: np.ndarray | None
    ) -> None:
        """`labels` and `ids` are [batch, length]. If keys were freed, `columns` places the rest."""
        self._config, self.labels, self._columns = streams.config, labels, columns
        self.held = labels if columns is None else np.take_along_axis(labels, columns, 1)
        self._cuts = {1: padding.cut(self.held, 1, labels)}  # by the number of queries
        self.runs = [own.rows for own in self._cuts[1]]
        parts = [(x.rows, n + 1) for x in self._cuts[1] for n in range(len(x.lengths))]
        flat = iter(streams.follow([ids[row, labels[row] == n] for x, n in parts for row in x]))
        self._streams = [[next(flat) for _ in rows] for rows, _ in parts]
        self._buckets: dict[int, list[Bucket]] = {}  # by the number of heads

    def attend(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        pages: Sequence[Pages | None],
        scale: float | None,
        cap: float,
        value_dim: int,
    ) -> Tensor:
        """[batch, queries, heads, dim]. `pages` has an entry for each of `runs`, where None
        stands for dense attention. If it is empty, pages are made and not kept."""
        _, heads, queries, _ = q.shape
        if queries not in self._cuts:  # a layer that reuses another's keys may get only the last
            self._cuts[queries] = padding.cut(self.held, queries, self.labels)
        if heads not in self._buckets:
            self._buckets[heads] = [Bucket(self._config, heads, own) for own in self._streams]
            if self._columns is not None:
                for rows, bucket in zip(self.runs, self._buckets[heads], strict=True):
                    bucket.hold(np.stack(list(map(self._held_blocks, rows))))

        def run(n: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
            own = pages[n] if pages else Pages()
            return self._buckets[heads][n].attend_over(own, q, k, v, scale, cap, value_dim)

        return padding.attend(q, k, v, value_dim or v.shape[3], self._cuts[queries], run)

    def _held_blocks(self, row: int) -> np.ndarray:
        """The numbers of the row's blocks whose keys are still there."""
        size, real = self._config.mask.block_size, np.flatnonzero(self.labels[row])
        if self._columns is None:
            return np.arange(-(-len(real) // size))
        return real.searchsorted(self._columns[row, self.held[row] > 0][::size]) // size

    def needed(self) -> np.ndarray | None:
        """[batch, count]: the held keys to keep for later steps, unless that is all of them."""
        size, streams = self._config.mask.block_size, [x for own in self._streams for x in own]
        spare = [self._spare(row, x.needed(x.length // size, ALL)) for row, x in enumerate(streams)]
        count = min(map(len, spare)) // size * size  # the rows must stay equally long
        if not count or min(x.length for x in streams) < self._config.dense_start:
            return None
        return np.stack([np.delete(np.arange(self.held.shape[1]), own[:count]) for own in spare])

    def _spare(self, row: int, needed: set[int]) -> np.ndarray:
        """The held keys that will never be read, as runs of a block's size: padding, and blocks."""
        size, real = self._config.mask.block_size, np.flatnonzero(self.held[row])
        empty = np.flatnonzero(self.held[row] == padding.PADDING)
        unneeded = np.isin(self._held_blocks(row), list(needed), invert=True).repeat(size)
        return np.concatenate([empty[: len(empty) // size * size], real[unneeded[: len(real)]]])
