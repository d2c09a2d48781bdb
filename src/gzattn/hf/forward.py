"""One call of the model: what it takes from the cache, hands to its layers, and leaves behind."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import Cache, PreTrainedConfig, PreTrainedModel

from gzattn._compile import version
from gzattn.attention.cache.batch import Batch, Streams
from gzattn.attention.cache.bucket import CacheConfig
from gzattn.attention.clusters.pages import Pages
from gzattn.errors import GzattnError, warn
from gzattn.hf import layers, tokens
from gzattn.hf.handles import HasHandle
from gzattn.hf.layers import StoreLayer
from gzattn.hf.pruning import PruningCache
from gzattn.hf.support import unsupported
from gzattn.masks import MaskConfig
from gzattn.masks.build import check_pairs
from gzattn.masks.limits import MAX_LENGTH, check_int, may_pass_edges

UNFILLED = -1  # the label of a static cache's positions after the queries
_FEW_QUERIES = 32  # for which dense attention is quicker than making all pages


def reads_ids(mask: MaskConfig) -> bool:
    return mask.scored or mask.method_class.linked


class Memo:
    """What a cache remembers of its last call. A copy remembers only the model."""

    streams: Streams | None = None
    decoder: Callable[[], PreTrainedModel | None] | None = None

    @staticmethod
    def of(cache: Cache) -> "Memo":
        return vars(cache).setdefault("gzattn_memo", Memo())

    def note(self, decoder: PreTrainedModel) -> None:
        self.decoder = weakref.ref(decoder)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Memo":
        other = Memo()
        other.decoder = self.decoder
        return other

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


class Context:
    """What a call hands down to its layers."""

    def __init__(self, config: PreTrainedConfig, kept: tuple[int, ...], is_eager: bool) -> None:
        """`kept` are the layers that keep their own attention."""
        self._config, self.kept, self.is_eager = config, kept, is_eager
        self.length = 0  # cached and new positions
        self.forward: ForwardPass | None = None  # a call within the dense start needs none
        self.layers: dict[int, StoreLayer] = {}

    def take(self, cache: Cache) -> None:
        """Until the call ends, the cache's layers give their private tensors to the model."""
        assert self.forward is not None
        if not cache.layers or layers.adoptable(cache, self.kept):
            layers.adopt(cache, self._config, self.kept)
        self.layers = {n: x for n, x in enumerate(cache.layers) if isinstance(x, StoreLayer)}
        if self.forward.config.dtype and not self.layers:
            raise unsupported("cache_dtype in an offloaded or quantised cache", "leave one out")
        for layer in self.layers.values():
            layer.config = self.forward.config

    def layer_of(self, number: int, k: Tensor, v: Tensor) -> StoreLayer | None:
        """The one that holds these very keys and values, which may be an earlier layer's."""
        if number in self.layers and self.layers[number].store.holds(k, v):
            return self.layers[number]
        return next((x for x in self.layers.values() if x.store.holds(k, v)), None)


class ForwardPass(HasHandle):
    """The masks of one call, which its first layer builds.

    A *standing* pass serves all compiled steps over static caches, since those cannot make one.
    """

    def __init__(
        self,
        config: CacheConfig,
        ids: Tensor | None = None,
        cache: Cache | None = None,
        is_standing: bool = False,
    ) -> None:
        self.config, self.is_standing, self._cache = config, is_standing, cache
        self._ids = None if ids is None else ids.numpy(force=True)  # [batch, cached + new]
        self._past, self._streams = 0, Streams(config)
        self._planned: tuple[Batch, Tensor, int | None] | None = None  # and for which labels
        self.register()
        if cache is not None:
            self._resume(cache)

    def _resume(self, cache: Cache) -> None:
        self._past, mask = layers.cached_length(cache), self.config.mask
        if self._past and not mask.method_class.causal:
            raise unsupported(
                f"continuing from a cache under {mask.method}, which reads later tokens",
                "generate with gzip-causal or gzip-topk",
            )
        own = [x for x in layers.full_layers(cache) if type(x) is not tokens.TokenLayer]
        if len(lengths := {int(x.get_seq_length()) for x in own} - {0} | {self._past}) > 1:
            raise _uneven(lengths)
        if self._ids is not None:
            self._ids = tokens.recall(cache, self._past, self._ids)
        if (streams := Memo.of(cache).streams) and streams.config is self.config:
            self._streams = streams

    def check_size(self, mask: Any, length: int) -> None:
        """The limits of `build_mask`, for each sequence. `mask` is the call's, or the labels."""
        config, past = self.config.mask, self._past
        if length <= MAX_LENGTH and not may_pass_edges(length - past, length, config.block_size):
            return
        labels = np.ones((1 if self._ids is None else len(self._ids), length), np.int64)
        if isinstance(mask, Tensor) and mask.shape[-1] >= length:
            labels = mask.flatten(1)[:, :length].long().numpy(force=True)
        for row, own in enumerate(labels):
            for n in np.unique(own[past:][own[past:] > 0]):
                columns, scores = np.flatnonzero(own == n), None
                check_int("the length of a sequence", len(columns), 1, MAX_LENGTH)
                if config.scored and self._ids is not None:
                    scores = self.config.score(self._ids[row, columns])
                check_pairs(config, len(columns), scores)

    def attend(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        labels: Tensor,
        layer: StoreLayer | None,
        scale: float | None,
        cap: float,
        value_dim: int,
    ) -> Tensor:
        """[batch, queries, heads, dim]. `layer` is the one that holds `k` and `v`, if any does.

        Values that were narrowed come with their `value_dim`.
        """
        batch = self._batch(labels)
        length, unfilled = batch.held.shape[1], labels.shape[3] - batch.labels.shape[1]
        if k.shape[2] != length + unfilled:
            raise _uneven({k.shape[2], length + unfilled})
        past = length - q.shape[2] if self.is_standing else self._past
        pages: Sequence[Pages | None] = ()
        if rule := self.config.clustering:
            sizes = self.config.mask.block_size, rule.cluster_span
            pages = layer.store.pages(batch.runs, batch.labels, past, sizes) if layer else ()
            if not pages and past and q.shape[2] <= _FEW_QUERIES:
                pages = [None] * len(batch.runs)
                if length > self.config.dense_start:
                    warn(
                        "decoding attends densely, as no clusters can be kept for these keys: the "
                        "model derives them from its cache, the cache is offloaded or quantised, "
                        "or other code holds its tensors or reads them at every few steps"
                    )
        if unfilled:
            k, v = k[:, :, :length], v[:, :, :length]
        return batch.attend(q, k, v, pages, scale, cap, value_dim).contiguous()

    def _batch(self, labels: Tensor) -> Batch:
        # A compiled graph may reuse a tensor's memory without counting that.
        writes = None if self.is_standing or labels.is_inference() else version(labels)
        planned = self._planned
        if planned and planned[1] is labels and writes is not None and planned[2] == writes:
            return planned[0]
        own = labels.numpy(force=True)[:, 0, 0]
        own = own[:, : np.count_nonzero(own[0] != UNFILLED)]
        if planned and np.array_equal(own, planned[0].labels):
            return planned[0]
        if planned and not self.is_standing:
            raise unsupported(
                "layers that get different attention masks, as from a wrapper that masks or drops "
                "tokens or splits the batch",
                "remove the wrapper, or call gzattn.hf.disable",
            )
        if self._ids is not None and self._ids.shape != own.shape:
            raise unsupported("a model that attends to positions other than its input tokens")
        if self._cache is None and not self.is_standing:
            self.check_size(labels, own.shape[1])
        pruning = self._cache if isinstance(self._cache, PruningCache) else None
        places = None if pruning is None else pruning.places(own.shape[1])
        streams = Streams(self.config) if self.is_standing else self._streams
        own = own.copy()
        ids = own if self._ids is None else self._ids  # then they are never read
        batch = Batch(streams, own, ids, None if places is None else places.numpy())
        self._planned = batch, labels, writes
        return batch

    def finish(self, cache: Cache | None) -> None:
        if not self._planned:
            raise unsupported("a model whose layers never call its attention function")
        batch, size = self._planned[0], self.config.mask.block_size
        # Checkpointed layers leave the cache untouched.
        if cache is None or layers.cached_length(cache) != (length := batch.labels.shape[1]):
            return
        Memo.of(cache).streams = self._streams
        if self._ids is not None:
            tokens.remember(cache, self._past, self._ids)
        new_block = self._past // size < length // size
        if isinstance(cache, PruningCache) and new_block and (needed := batch.needed()) is not None:
            cache.keep(torch.from_numpy(needed), length)


def _uneven(lengths: set[int]) -> GzattnError:
    return GzattnError(
        f"the cache's layers hold unequal numbers of tokens, {sorted(lengths)}, and gzattn cannot "
        "tell their positions: evict from all layers alike, or call gzattn.hf.disable"
    )
