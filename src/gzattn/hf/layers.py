"""Cache layers whose keys and values lie in a `Store`, beside the pages that are made from them.

A stock layer becomes one of these in place, for whoever holds it. Any method that is not written
here goes through `keys` and `values`, which gives up the pages and so is always right.
"""

from typing import Any

import torch
from torch import Tensor
from transformers import Cache, PreTrainedConfig
from transformers.cache_utils import (
    CacheLayerMixin,
    DynamicLayer,
    LinearAttentionAndFullAttentionLayer,
    LinearAttentionAndStaticFullAttentionLayer,
    LinearAttentionLayer,
    StaticLayer,
)

from gzattn.attention.cache.bucket import CacheConfig
from gzattn.attention.cache.store import Store
from gzattn.errors import GzattnError
from gzattn.hf.handles import HasHandle

_MARK_FEATURES = 8
_MARK_TOLERANCE = 0.1  # a cast to a narrower type is no other token


def _held(which: int) -> Any:
    return property(lambda x: x.store.lend(which), lambda x, new: x.store.replace(which, new))


class StoreLayer(CacheLayerMixin, HasHandle):
    store: Store
    config: CacheConfig | None  # of the switched call in progress
    keys, values = _held(0), _held(1)

    @classmethod
    def adopt(cls, layer: Any) -> None:
        held = vars(layer).pop("keys"), vars(layer).pop("values")
        layer.__class__ = cls
        layer.store, layer.config = Store(isinstance(layer, StaticLayer)), None
        layer.keys, layer.values = held
        layer.register()

    def _converted(self, k: Tensor, v: Tensor) -> list[Tensor]:
        if not self.is_initialized:
            self.lazy_initialization(k, v)
        return self.store.convert(k, v, self.config.dtype if self.config else None)

    def crop(self, tokens_to_remove: int) -> None:
        if tokens_to_remove > 0:
            raise GzattnError(f"crop takes a negative count to remove, not {tokens_to_remove}")
        if isinstance(self, LinearAttentionLayer):
            LinearAttentionLayer.crop(self, tokens_to_remove)
        if tokens_to_remove and (length := int(self.get_seq_length())):
            self.store.crop(length := max(length + int(tokens_to_remove), 0))
            if isinstance(self, StaticLayer):
                self.cumulative_length.fill_(length)

    def reorder_cache(self, beam_idx: Any) -> None:
        if isinstance(self, LinearAttentionLayer):
            LinearAttentionLayer.reorder_cache(self, beam_idx)
        self.batch_select_indices(beam_idx)

    def batch_select_indices(self, indices: Any) -> None:
        if self.get_seq_length():
            self.store.select(indices)

    def batch_repeat_interleave(self, repeats: int) -> None:
        if self.get_seq_length():
            self.store.select(torch.arange(len(self.store.read()[0])).repeat_interleave(repeats))

    def __copy__(self) -> "StoreLayer":
        """It shares the tensors, as the copy of a stock layer does."""
        other = object.__new__(type(self))
        other.__setstate__(vars(self) | {"store": Store(self.store.fixed)})
        other.keys, other.values = self.keys, self.values
        return other


class GrowingLayer(StoreLayer, DynamicLayer):
    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        new = self._converted(key_states, value_states)
        return tuple(self.store.append(*new)) if self.config else super().update(*new)

    def get_seq_length(self) -> int:
        return self.store.length if self.is_initialized else 0


class FixedLayer(StoreLayer, StaticLayer):
    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        k, v = self._converted(key_states, value_states)
        positions = torch.arange(k.shape[2], device=k.device) + self.cumulative_length
        self.cumulative_length.add_(k.shape[2])
        held = self.store.write(k, v, positions)
        return tuple(held) if self.config else (self.keys, self.values)


class GrowingHybridLayer(GrowingLayer, LinearAttentionAndFullAttentionLayer):  # type: ignore[misc]
    pass


class FixedHybridLayer(FixedLayer, LinearAttentionAndStaticFullAttentionLayer):  # type: ignore
    pass


# Other layers, subclasses too, may hold their keys in ways of their own.
OURS: dict[type, type[StoreLayer]] = {
    DynamicLayer: GrowingLayer,
    StaticLayer: FixedLayer,
    LinearAttentionAndFullAttentionLayer: GrowingHybridLayer,
    LinearAttentionAndStaticFullAttentionLayer: FixedHybridLayer,
}


def adoptable(cache: Cache, kept: tuple[int, ...]) -> list[Any]:
    """An offloaded cache fills its tensors on another stream, and keeps them."""
    layers = [] if cache.offloading else cache.layers
    return [layer for n, layer in enumerate(layers) if type(layer) in OURS and n not in kept]


@torch.compiler.disable
def adopt(cache: Cache, config: PreTrainedConfig, kept: tuple[int, ...]) -> None:
    """All layers but those that keep their own attention."""
    if cache.layer_class_to_replicate is DynamicLayer and not cache.offloading:
        cache.layers += [DynamicLayer() for _ in range(len(cache), config.num_hidden_layers)]
    for layer in adoptable(cache, kept):
        OURS[type(layer)].adopt(layer)


def _is_full(layer: Any) -> bool:
    """Whether it holds every token. The first test is the quick one."""
    of_keys = type(layer) is GrowingLayer or isinstance(layer, CacheLayerMixin)
    return of_keys and not getattr(layer, "is_sliding", False)


def full_layers(cache: Cache) -> list[Any]:
    return list(filter(_is_full, cache.layers))


def _first_full(cache: Cache) -> Any:
    return next((layer for layer in cache.layers if _is_full(layer)), None)


def cached_length(cache: Cache) -> int:
    return 0 if (first := _first_full(cache)) is None else int(first.get_seq_length())


def is_static(cache: Cache) -> bool:
    return isinstance(_first_full(cache), StaticLayer)


def marks_of(layer: Any) -> Tensor:
    """[batch, 1, positions, features]. A token's *mark* is enough of its value to recognise it."""
    values = layer.store.read()[1] if isinstance(layer, StoreLayer) else layer.values
    return values[:, :1, :, :_MARK_FEATURES].detach().float()


def marks_differ(marks: Tensor, wanted: Tensor) -> bool:
    return marks.shape != wanted.shape or bool(
        ((marks.to(wanted) - wanted).norm(dim=3) > _MARK_TOLERANCE * wanted.norm(dim=3)).any()
    )
