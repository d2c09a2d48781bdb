"""One call of the model: its masks, and what it takes from the cache and leaves in it."""

import functools
import itertools
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers
from torch import Tensor

from gzattn._compile import version
from gzattn.attention.cache import Cache
from gzattn.attention.cache.band import Band, CacheConfig
from gzattn.attention.clusters.settings import Clustering
from gzattn.errors import warn
from gzattn.hf import history, padding
from gzattn.hf.caches import PruningCache
from gzattn.hf.scores import TokenScorer
from gzattn.hf.stamps import Stamp
from gzattn.hf.support import unsupported
from gzattn.masks.build import check_pairs
from gzattn.masks.limits import MAX_LENGTH, check_int, may_pass_edges
from gzattn.masks.methods.base import ALL

# A compiled graph can hold only a number for the pass that it runs in.
PASSES: "weakref.WeakValueDictionary[int, ForwardPass]" = weakref.WeakValueDictionary()
_TICKETS = itertools.count()
_LONG = 2048  # positions; see `loses_much`


@dataclass(frozen=True)
class Settings:
    scorer: TokenScorer
    backend: str
    clustering: Clustering | None
    dense_start: int = 0

    @property
    def reads_ids(self) -> bool:
        return self.scorer.config.scored or self.scorer.config.method_class.linked


class StockPass(NamedTuple):
    """A call that ends within the dense start. It costs no more than one of the stock model."""

    length: int  # cached and new positions
    kept: tuple[int, ...]
    is_eager: bool
    pruning: bool  # whether its cache is a PruningCache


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
        self._is_checked = cache is not None  # for its size, before any layer writes to the cache
        self._layers = [] if cache is None else cache.layers
        self._pruning = cache if isinstance(cache, PruningCache) else None
        self._progress = history.Progress(settings.scorer.identity)
        # By the numbers of heads and of queries: how the batch is cut, and each sequence's band.
        self.plans: dict[tuple[int, int], tuple[list[padding.Cut], list[Band]]] = {}
        self._kinds: dict[int, list[Any]] = {}  # by heads: rows of one kind share their calls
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
        identity = settings.scorer.identity
        self._progress = history.resume(cache, self._past, identity, settings.reads_ids)
        if self._ids is not None:
            self._ids = history.recall(cache, self._past, self._ids)

    def check_size(self, mask: Any, length: int) -> None:
        """The limits of `build_mask`, for each sequence. `mask` is the call's, or the labels."""
        config, past = self._config, self._past
        if length <= MAX_LENGTH and not may_pass_edges(length - past, length, config.block_size):
            return
        labels = np.ones((1 if self._ids is None else len(self._ids), length), np.int64)
        if isinstance(mask, Tensor) and mask.shape[-1] >= length:
            labels = mask.flatten(1)[:, :length].long().numpy(force=True)
        for row, own in enumerate(labels):
            for n in np.unique(own[past:][own[past:] != padding.PADDING]):
                columns, scores = np.flatnonzero(own == n), None
                check_int("the length of a sequence", len(columns), 1, MAX_LENGTH)
                if config.scored and self._ids is not None:
                    progress, ids = self._progress, self._ids[row, columns]
                    scores = self.settings.scorer.score(
                        ids, progress.earlier_scores, progress.scores
                    )
                check_pairs(config, len(columns), scores)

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
        heads = q.shape[1]
        if self.plans and not self._has_same_labels(labels):
            raise unsupported(
                "layers that get different attention masks, as from a wrapper that masks or drops "
                "tokens or splits the batch",
                "remove the wrapper, or call gzattn.hf.disable",
            )
        if not self.plans:
            self._take_labels(labels.numpy(force=True)[:, 0, 0].copy())
            if not self._is_checked:
                self.check_size(labels, labels.shape[3])
            self._given = labels, None if labels.is_inference() else version(labels)
        # A layer that reuses another's keys may be given only the last queries.
        if (sizes := (heads, q.shape[2])) not in self.plans:
            self.plans[sizes] = self._plan(*sizes)
        cuts, bands = self.plans[sizes]
        if self.settings.clustering:
            layer = self._check_pages(layer, k, v, bands)
        if k.shape[2] != (length := self._held.shape[1]):
            if not self._static or k.shape[2] < length:
                raise history.uneven({k.shape[2], length})
            k, v = k[:, :, :length], v[:, :, :length]

        def run(n: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
            return bands[n].attend_over(layer, q, k, v, scale, cap)

        return padding.attend(q, k, v, cuts, run).contiguous()

    def _has_same_labels(self, labels: Tensor) -> bool:
        first, changes = self._given
        if labels is first and changes is not None and version(labels) == changes:
            return True
        return np.array_equal(labels.numpy(force=True)[:, 0, 0], self._labels)

    def _check_pages(self, layer: int, k: Tensor, v: Tensor, bands: list[Band]) -> int:
        """Drops those that may be stale. Gives the layer under which they are kept."""
        progress, owner = self._progress, history.owner(self._layers, layer, k, v)
        expected = self._past and layer in progress.seen
        if owner is None:  # the model has yet to make its cache, or it derives these from it
            progress.seen[layer] = Stamp((k, v))
        elif progress.only_appended(layer := owner, self._layers[owner]):
            return layer
        for band in bands:
            band.pages.pop(layer, None)
        if expected:
            warn(
                "the cache does not simply append to the keys that attention gets, so they are "
                "clustered anew at each step, which is slow: use a static cache, or a plain one "
                "without torch.compile"
            )
        return layer

    def _take_labels(self, labels: np.ndarray) -> None:
        if self._ids is not None and self._ids.shape != labels.shape:
            raise unsupported("a model that attends to positions other than its input tokens")
        earlier = self._progress.labels
        if earlier.size and not np.array_equal(earlier, labels[:, : self._past]):
            self._progress = self._progress.restarted()
        self._progress.labels = self._labels = self._held = labels
        places = None if self._pruning is None else self._pruning.places(labels.shape[1])
        self._columns = None if places is None else places.numpy()  # of the keys that are held
        if self._columns is not None:
            self._held = np.take_along_axis(labels, self._columns, 1)

    def _plan(self, heads: int, queries: int) -> tuple[list[padding.Cut], list[Band]]:
        if heads not in self._kinds:
            self._advance(heads)
        cuts = padding.cut(self._held, queries, self._kinds[heads])
        return cuts, self._progress.caches[heads]._bands

    def _advance(self, heads: int) -> None:
        """Extends the gzattn.Cache, which has a row for each sequence, by the new tokens."""
        progress, labels, settings = self._progress, self._labels, self.settings
        cache = progress.caches.get(heads)
        earlier = [id(band) for band in cache._bands for _ in band.streams] if cache else None
        rows = map(bytes, labels), map(bytes, self._held), earlier or [0] * len(labels)
        self._kinds[heads] = list(zip(*rows, strict=True))
        cuts = padding.cut(self._held, 1, self._kinds[heads])
        if cache is None:
            known, found = progress.earlier_scores, progress.scores
            score = functools.partial(settings.scorer.score, known=known, found=found)
            config = CacheConfig(self._config, score, settings.backend, settings.clustering)
            config = config._replace(holds_keys=False, dense_start=settings.dense_start)
            cache = progress.caches[heads] = Cache._of(config, heads)
            if self._past:
                self._extend(cache, cuts, slice(self._past))
        self._extend(cache, cuts, slice(self._past, None))
        if self._columns is not None:
            for own, band in zip(cuts, cache._bands, strict=True):
                band.hold(np.stack(list(map(self._held_blocks, range(len(labels))[own.rows]))))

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

    def loses_much(self) -> bool:
        """Whether settings like these were measured to lose a model's answers at this length."""
        clustering, size = self.settings.clustering, self._config.block_size
        band = max(self._bands(), key=lambda band: band.length)
        short = band.length <= max(_LONG, self.settings.dense_start)
        if short or (clustering and (clustering.cluster_span or clustering.open_share)):
            return False
        listed = band.streams[0].attended((band.length - 1) // size, ALL)
        return (
            len(listed) + (clustering.open_blocks if clustering else 0)
        ) * size < band.length / 2

    def _bands(self) -> list[Band]:
        return next(iter(self.plans.values()))[1]

    def finish(self, cache: transformers.Cache | None) -> None:
        length = self._labels.shape[1]
        # Checkpointed layers leave the cache untouched.
        if cache is None or history.cached_length(cache) != length:
            return
        if self._ids is not None:
            history.remember(cache, self._past, self._ids)
        size = self._config.block_size
        if isinstance(cache, PruningCache) and self._past // size < length // size:
            streams = [x for band in self._bands() for x in band.streams]
            needed = [stream.needed(stream.length // size, ALL) for stream in streams]
            spare = list(map(self._spare, itertools.count(), needed))
            count = min(map(len, spare)) // size * size  # the rows must stay equally long
            if count and min(stream.length for stream in streams) >= self.settings.dense_start:
                kept = [np.delete(np.arange(self._held.shape[1]), own[:count]) for own in spare]
                cache.keep(torch.from_numpy(np.stack(kept)), length)
        history.leave(cache, self._progress)

    def _spare(self, row: int, needed: set[int]) -> np.ndarray:
        """The held keys that will never be read, as runs of a block's size: padding, and blocks."""
        size, real = self._config.block_size, np.flatnonzero(self._held[row])
        empty = np.flatnonzero(self._held[row] == padding.PADDING)
        unneeded = np.isin(self._held_blocks(row), list(needed), invert=True).repeat(size)
        return np.concatenate([empty[: len(empty) // size * size], real[unneeded[: len(real)]]])
