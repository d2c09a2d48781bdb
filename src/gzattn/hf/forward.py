"""One call of the model: its masks, and what it takes from the cache and leaves in it."""

import functools
import itertools
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor

from gzattn.attention.cache import Cache
from gzattn.attention.cache.band import Band, CacheConfig
from gzattn.attention.skipped import Skipping
from gzattn.hf import history, padding
from gzattn.hf.caches import PruningCache
from gzattn.hf.scores import TokenScorer
from gzattn.hf.support import unsupported
from gzattn.masks.methods.base import ALL

# A compiled graph can hold only a number for the pass that it runs in.
PASSES: "weakref.WeakValueDictionary[int, ForwardPass]" = weakref.WeakValueDictionary()
_TICKETS = itertools.count()


@dataclass(frozen=True)
class Settings:
    scorer: TokenScorer
    backend: str
    skipping: Skipping | None

    @property
    def reads_ids(self) -> bool:
        return self.scorer.config.scored or self.scorer.config.method_class.linked


class ForwardPass:
    """What the layers of one call share. The first of them builds the masks."""

    def __init__(
        self,
        settings: Settings,
        kept: tuple[int, ...],
        ids: Tensor | None,
        cache: transformers.Cache | None,
    ) -> None:
        """`kept` are the layers that keep their own attention."""
        self.settings, self._config, self.kept = settings, settings.scorer.config, kept
        self._ids = None if ids is None else ids.numpy(force=True)  # [batch, cached + new]
        self._past, self._static = 0, False
        self._layers = [] if cache is None else cache.layers
        self._pruning = cache if isinstance(cache, PruningCache) else None
        self._progress = history.Progress(settings.scorer.identity)
        # By the number of heads: how the batch is cut, and the band of each sequence of each cut.
        self.plans: dict[int, tuple[list[padding.Cut], list[Band]]] = {}
        if cache is not None:
            self._resume(cache)
        PASSES[number := next(_TICKETS)] = self
        self.ticket = torch.tensor(number, device="cpu")

    def _resume(self, cache: transformers.Cache) -> None:
        config, settings = self._config, self.settings
        self._past, self._static = history.cached_length(cache), history.is_static(cache)
        if self._past and not config.method_class.causal:
            raise unsupported(
                f"continuing from a cache under {config.method}, which reads later tokens",
                "generate with gzip-causal or gzip-topk",
            )
        if isinstance(cache, PruningCache) and (settings.skipping or config.method_class.linked):
            raise unsupported(
                "a PruningCache with links, summaries or opened blocks, which may read any key",
                "use the default cache, or a method such as gzip-topk",
            )
        identity = settings.scorer.identity
        self._progress = history.resume(cache, self._past, identity, settings.reads_ids)
        if self._ids is not None:
            self._ids = history.recall(cache, self._past, self._ids)
        if isinstance(cache, PruningCache):
            cache.in_use = True

    def attend(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        labels: Tensor,
        layer: int,
        scale: float | None,
        cap: float,
    ) -> Tensor:
        """[batch, queries, heads, dim]. `layer` is -1 for a layer without a number."""
        heads, given = q.shape[1], labels.numpy(force=True)[:, 0, 0]
        if self.plans and not np.array_equal(given, self._labels):
            raise unsupported(
                "layers that get different attention masks, as from a wrapper that masks or drops "
                "tokens or splits the batch",
                "remove the wrapper, or call gzattn.hf.disable",
            )
        if not self.plans:
            self._take_labels(given.copy())
        if heads not in self.plans:
            self.plans[heads] = self._plan(heads, q.shape[2])
        cuts, bands = self.plans[heads]
        key = self._summary_key(layer, k, v, bands) if self.settings.skipping else None
        if k.shape[2] != (length := self._held.shape[1]):
            if not self._static or k.shape[2] < length:
                raise history.uneven({k.shape[2], length})
            k, v = k[:, :, :length], v[:, :, :length]

        def run(n: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
            return bands[n].attend_over(key, q, k, v, bands[n].masks()[0], scale, cap)

        return padding.attend(q, k, v, cuts, run).contiguous()

    def _summary_key(self, layer: int, k: Tensor, v: Tensor, bands: list[Band]) -> int | None:
        """Where the bands keep this layer's summaries. Any that may be stale are dropped."""
        cached = self._layers[layer] if 0 <= layer < len(self._layers) else None
        key = layer if history.holds(cached, k, v) else None
        if key is None or not self._progress.only_appended(layer, cached):
            for band in bands:
                band.summaries.pop(key, None)
        return key

    def _take_labels(self, labels: np.ndarray) -> None:
        if self._ids is not None and self._ids.shape != labels.shape:
            raise unsupported("a model that attends to positions other than its input tokens")
        earlier = self._progress.labels
        if earlier is not None and not np.array_equal(earlier, labels[:, : self._past]):
            self._progress = self._progress.restarted()
        self._progress.labels = self._labels = self._held = labels
        places = None if self._pruning is None else self._pruning.places(labels.shape[1])
        self._columns = None if places is None else places.numpy()  # of the keys that are held
        if self._columns is not None:
            self._held = np.take_along_axis(labels, self._columns, 1)

    def _plan(self, heads: int, queries: int) -> tuple[list[padding.Cut], list[Band]]:
        """Extends the gzattn.Cache, which has a row for each sequence, by the new tokens."""
        progress, labels = self._progress, self._labels
        cache = progress.caches.get(heads)
        earlier = [id(band) for band in cache._bands for _ in band.streams] if cache else None
        kinds = zip(
            map(bytes, labels), map(bytes, self._held), earlier or [0] * len(labels), strict=True
        )
        cuts = padding.cut(self._held, queries, list(kinds))
        if cache is None:
            score = functools.partial(
                self.settings.scorer.score, known=progress.earlier_scores, found=progress.scores
            )
            config = CacheConfig(self._config, score, self.settings.backend, self.settings.skipping)
            cache = progress.caches[heads] = Cache._of(config._replace(holds_keys=False), heads)
            if self._past:
                self._extend(cache, cuts, slice(self._past))
        self._extend(cache, cuts, slice(self._past, None))
        if self._columns is not None:
            for own, band in zip(cuts, cache._bands, strict=True):
                held = np.stack([self._held_blocks(row) for row in range(len(labels))[own.rows]])
                band.hold(held)
        return cuts, cache._bands

    def _extend(self, cache: Cache, cuts: list[padding.Cut], columns: slice) -> None:
        rows: list[np.ndarray] = []
        kinds: list[Any] = []
        for own in cuts:
            labels = self._labels[own.rows, columns]
            ids = labels if self._ids is None else self._ids[own.rows, columns]  # then never read
            for n in range(1, len(own.lengths) + 1):
                rows += list(ids[:, labels[0] == n])
                kinds += [(own.rows.start, n)] * len(ids)
        cache._extend(rows, 0, kinds)

    def _held_blocks(self, row: int) -> np.ndarray:
        """The numbers of the row's blocks whose keys are still there."""
        size, real = self._config.block_size, np.flatnonzero(self._labels[row])
        if self._columns is None:
            return np.arange(-(-len(real) // size))
        return real.searchsorted(self._columns[row, self._held[row] > 0][::size]) // size

    def finish(self, cache: transformers.Cache | None) -> None:
        length = self._labels.shape[1]
        # Checkpointed layers leave the cache untouched.
        if cache is None or history.cached_length(cache) != length:
            return
        if self._ids is not None:
            history.remember(cache, self._past, self._ids)
        size = self._config.block_size
        if isinstance(cache, PruningCache) and self._past // size < length // size:
            streams = [x for band in next(iter(self.plans.values()))[1] for x in band.streams]
            needed = [stream.needed(stream.length // size, ALL) for stream in streams]
            spare = list(map(self._spare, itertools.count(), needed))
            if count := min(map(len, spare)) // size * size:  # the rows must stay equally long
                kept = [np.delete(np.arange(self._held.shape[1]), own[:count]) for own in spare]
                cache.keep(torch.from_numpy(np.stack(kept)), length)
        history.leave(cache, self._progress)

    def _spare(self, row: int, needed: set[int]) -> np.ndarray:
        """The held keys that will never be read, as runs of a block's size: padding, and blocks."""
        size, real = self._config.block_size, np.flatnonzero(self._held[row])
        empty = np.flatnonzero(self._held[row] == padding.PADDING)
        unneeded = np.isin(self._held_blocks(row), list(needed), invert=True).repeat(size)
        return np.concatenate([empty[: len(empty) // size * size], real[unneeded[: len(real)]]])
