"""One call of the model: its masks, and what it takes from the cache and leaves in it."""

import functools
import itertools
import weakref
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from transformers.cache_utils import Cache

from gzattn.attention import api
from gzattn.attention.skipped import Skipping
from gzattn.hf import capped, history, layout
from gzattn.hf.caches import PruningCache
from gzattn.hf.scores import TokenScorer
from gzattn.hf.steps import Follower, Sequence, step_mask
from gzattn.hf.support import unsupported
from gzattn.masks import Mask
from gzattn.masks.build import Document, mask_from_documents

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
        self, settings: Settings, kept: tuple[int, ...], ids: Tensor | None, cache: Cache | None
    ) -> None:
        """`kept` are the layers that keep their own attention."""
        self.settings, self._config, self.kept = settings, settings.scorer.config, kept
        self._ids = None if ids is None else ids.numpy(force=True)  # [batch, cached + new]
        self._past, self._static = 0, False
        self._layers = [] if cache is None else cache.layers
        self._pruning = cache if isinstance(cache, PruningCache) else None
        self._progress = history.Progress(settings.scorer.identity)
        self.bands: dict[int, list[layout.Band]] = {}  # by the number of heads
        if cache is not None:
            self._resume(cache)
        PASSES[number := next(_TICKETS)] = self
        self.ticket = torch.tensor(number, device="cpu")

    def _resume(self, cache: Cache) -> None:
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
        heads, backend = q.shape[1], self.settings.backend
        given = labels.numpy(force=True)[:, 0, 0]
        if self.bands and not np.array_equal(given, self._labels):
            raise unsupported(
                "layers that get different attention masks, as from a wrapper that masks or drops "
                "tokens or splits the batch",
                "remove the wrapper, or call gzattn.hf.disable",
            )
        if heads not in self.bands:
            self.bands[heads] = self._cut(given.copy(), heads, q.shape[2])
        stored = k, v
        if k.shape[2] != (length := self._held.shape[1]):
            if not self._static or k.shape[2] < length:
                raise history.uneven({k.shape[2], length})
            k, v = k[:, :, :length], v[:, :, :length]

        cached = self._layers[layer] if 0 <= layer < len(self._layers) else None

        def run(band: layout.Band, q: Tensor, k: Tensor, v: Tensor, mask: Mask) -> Tensor:
            skipping = self.settings.skipping
            if skipping and band.is_plain:
                means = self._progress.means_of((layer, band.first, band.rows), cached, *stored)
                skipping = Skipping(*skipping[:2], means)
            if cap:
                return capped.attend(q, k, v, mask, scale, cap, skipping)
            return api.run(q, k, v, mask, scale, backend, False, skipping)[0]

        return layout.attend(q, k, v, self.bands[heads], run).contiguous()

    def _cut(self, labels: np.ndarray, heads: int, queries: int) -> list[layout.Band]:
        if self._ids is not None and self._ids.shape != labels.shape:
            raise unsupported("a model that attends to positions other than its input tokens")
        if not self.bands:
            earlier = self._progress.labels
            if earlier is not None and not np.array_equal(earlier, labels[:, : self._past]):
                self._progress = self._progress.restarted()
            self._progress.labels = self._labels = self._held = labels
            places = None if self._pruning is None else self._pruning.places(labels.shape[1])
            self._columns = None if places is None else places.numpy()  # of the keys that are held
            if self._columns is not None:
                self._held = np.take_along_axis(labels, self._columns, 1)
        return layout.cut(self._held, queries, functools.partial(self._build, heads))

    def _build(self, heads: int, found: list[layout.Found], length: int, queries: int) -> Mask:
        sequences = [(row, self._sequence(row, columns)) for row, columns in found]
        if queries < length or self._columns is not None:
            rows = [(self._follower(row, heads), sequence) for row, sequence in sequences]
            return step_mask(rows, self._config, heads, length, queries)
        score = self._scoring()
        documents = [
            [Document(n, score(ids) if ids is not None and self._config.scored else None, ids)]
            for n, ids in ((sequence.length, sequence.ids) for _, sequence in sequences)
        ]
        return mask_from_documents(documents, self._config, heads, length)

    def _sequence(self, row: int, columns: layout.Real) -> Sequence:
        """`columns` are those of its real tokens among the keys that are held."""
        held = None
        if self._columns is not None:
            size, real = self._config.block_size, np.flatnonzero(self._labels[row])
            held, columns = real.searchsorted(self._columns[row, columns][::size]) // size, real
        length = columns.stop if isinstance(columns, slice) else len(columns)
        return Sequence(length, None if self._ids is None else self._ids[row, columns], held)

    def _scoring(self) -> functools.partial:
        known, found = self._progress.earlier_scores, self._progress.scores
        return functools.partial(self.settings.scorer.score, known=known, found=found)

    def _follower(self, row: int, heads: int) -> Follower:
        followers = self._progress.followers
        if (row, heads) not in followers:
            followers[row, heads] = Follower(self._config, self._scoring())
        return followers[row, heads]

    def finish(self, cache: Cache | None) -> None:
        length = self._labels.shape[1]
        # Checkpointed layers leave the cache untouched.
        if cache is None or history.cached_length(cache) != length:
            return
        if self._ids is not None:
            history.remember(cache, self._past, self._ids)
        size = self._config.block_size
        if isinstance(cache, PruningCache) and self._past // size < length // size:
            spare = [self._spare(row) for row in range(len(self._held))]
            if count := min(map(len, spare)) // size * size:  # the rows must stay equally long
                kept = [np.delete(np.arange(self._held.shape[1]), own[:count]) for own in spare]
                cache.keep(torch.from_numpy(np.stack(kept)), length)
        history.leave(cache, self._progress)

    def _spare(self, row: int) -> np.ndarray:
        """The held keys that will never be read, as runs of a block's size: padding, and blocks."""
        size, real = self._config.block_size, np.flatnonzero(self._held[row])
        padding = np.flatnonzero(self._held[row] == layout.PADDING)
        sequence = self._sequence(row, real)
        needed = self._follower(row, next(iter(self.bands))).needed(sequence)
        blocks = np.arange(-(-len(real) // size)) if sequence.held is None else sequence.held
        unneeded = np.isin(blocks, list(needed), invert=True).repeat(size)[: len(real)]
        return np.concatenate([padding[: len(padding) // size * size], real[unneeded]])
