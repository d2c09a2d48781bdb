"""What a cache must hold beside its keys, and finding out whether that still fits them.

The token ids are stored as one more cache layer, so whatever reorders, repeats, crops or copies the
whole cache does the same to them. All else is `Progress`, which can be derived again. It counts
only while the cache's tensors are the very ones that the last call left, unchanged, or that
the cache's own methods made of those.
"""

import contextlib
import itertools
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers.cache_utils import Cache, CacheLayerMixin, DynamicLayer, StaticLayer

import gzattn
from gzattn._compile import mark_static_address
from gzattn.errors import GzattnError
from gzattn.hf.caches import GrowingLayer, PruningCache, PruningLayer, marks_of
from gzattn.hf.scores import Scores
from gzattn.hf.stamps import Stamp

_MARK_TOLERANCE = 0.1  # a cast to a narrower type is no other token
_PROGRESS = "gzattn_progress"
_UNSEEN = Stamp()


class TokenLayer(GrowingLayer):
    """`keys` holds the ids as [batch, 1, length, 1]. `values` holds each token's mark in the first
    layer, which tells whether the two still go together."""

    supports_early_init = False

    def __init__(self, is_compileable: bool) -> None:
        super().__init__()
        self.is_compileable = is_compileable  # a cache counts as static only if every layer does


# These hold their keys as attention gets them, which a quantised layer does not.
_PLAIN = (DynamicLayer, GrowingLayer, PruningLayer, StaticLayer, TokenLayer)


@dataclass(eq=False)
class Progress:
    settings: uuid.UUID
    earlier_scores: Scores = field(default_factory=dict)
    scores: Scores = field(default_factory=dict)
    caches: dict[int, gzattn.Cache] = field(default_factory=dict)  # by the number of heads
    seen: dict[int, Stamp] = field(default_factory=dict)  # by layer, when it was last summarised
    labels: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    stamp: Stamp | None = None  # of all layers, as the last call left them

    def restarted(self) -> "Progress":
        return Progress(self.settings, self.scores or self.earlier_scores)

    def only_appended(self, number: int, layer: Any) -> bool:
        """Whether one append is all that changed the layer. A hook may rewrite it within a call."""
        seen, tensors = self.seen.get(number, _UNSEEN), (layer.keys, layer.values)
        self.seen[number] = Stamp(tensors)
        appended = type(layer) is GrowingLayer and seen.equals(layer.previous)
        return appended or seen.fits(tensors, writes=int(type(layer) is StaticLayer))

    def __reduce__(self) -> tuple[Any, ...]:
        return Progress, (self.settings, self.scores or self.earlier_scores)


def owner(layers: list[Any], number: int, k: Tensor, v: Tensor) -> int | None:
    """The cache layer that holds these very keys and values, which may be an earlier layer's."""
    for own in itertools.chain([number] * (0 <= number < len(layers)), range(len(layers))):
        layer = layers[own]
        if type(layer) in _PLAIN and _same(k, layer.keys) and _same(v, layer.values):
            return own
    return None


def _same(x: Tensor, held: Tensor | None) -> bool:
    return x is held or (held is not None and _place(x) == _place(held))


def _place(x: Tensor) -> tuple[object, ...]:
    return x.data_ptr(), x.shape, x.stride()


def find_cache(*values: object) -> Cache | None:
    # By type, because the argument is named `cache` or `past_key_values`.
    return next((value for value in values if isinstance(value, Cache)), None)


def _is_full(layer: Any) -> bool:
    """Whether it holds every token. The first test is the quick one."""
    of_keys = type(layer) in _PLAIN or isinstance(layer, CacheLayerMixin)
    return of_keys and not getattr(layer, "is_sliding", False)


def _full_layers(cache: Cache) -> list[Any]:
    """The ids are among them."""
    return list(filter(_is_full, cache.layers))


def _split(layers: list[Any]) -> tuple[list[Any], Any]:
    """The model's layers, and that of the ids or None."""
    tokens = next((layer for layer in layers if type(layer) is TokenLayer), None)
    return [layer for layer in layers if layer is not tokens], tokens


def _tensors(layers: list[Any]) -> list[Tensor]:
    return [x for layer in layers for x in (layer.keys, layer.values) if x is not None]


def cached_length(cache: Cache) -> int:
    first: Any = next(filter(_is_full, cache.layers), None)
    return 0 if first is None else int(first.get_seq_length())


def is_static(cache: Cache) -> bool:
    first: Any = next(filter(_is_full, cache.layers), None)
    return first is not None and (isinstance(first, StaticLayer) or first.get_max_length() > 0)


def resume(cache: Cache, past: int, settings: uuid.UUID, needs_ids: bool) -> Progress:
    """Checks the cache, and readies it for a call."""
    layers = _full_layers(cache)
    progress: Progress | None = vars(cache).get(_PROGRESS)
    if progress is None or progress.settings != settings:
        progress = Progress(settings)
    if not _untouched(progress, layers, past):
        _check(cache, layers, past, needs_ids)
        progress = progress.restarted()
    progress.stamp = None  # until the call has succeeded
    for layer in layers:
        if type(layer) is DynamicLayer and not cache.offloading:
            layer.__class__ = GrowingLayer  # in place, for whoever holds the layer
    return progress


def _untouched(progress: Progress, layers: list[Any], past: int) -> bool:
    return (
        progress.stamp is not None
        and progress.labels.shape[1] == past
        and progress.stamp.fits(_tensors(layers))
        and all(layer.get_seq_length() == past for layer in layers if type(layer) is StaticLayer)
    )


def uneven(lengths: set[int]) -> GzattnError:
    return GzattnError(
        f"the cache's layers hold unequal numbers of tokens, {sorted(lengths)}, and gzattn cannot "
        "tell their positions: evict from all layers alike, or call gzattn.hf.disable"
    )


def _check(cache: Cache, layers: list[Any], past: int, needs_ids: bool) -> None:
    layers, tokens = _split(layers)
    lengths = {int(layer.get_seq_length()) for layer in layers} - {0} | {past}
    if len(lengths) > 1:
        raise uneven(lengths)
    if isinstance(cache, PruningCache) and cache.columns is not None:
        count = cache.columns.shape[1]
        if past < cache.pruned_at or _differ(marks_of(layers[0].values[:, :, :count]), cache.marks):
            raise GzattnError(
                "the layers of a PruningCache were evicted, reordered or rewritten, so it no "
                "longer knows which tokens they hold: use its own methods, or the default cache"
            )
    if not needs_ids:
        return
    if cache.offloading:
        raise GzattnError(
            "gzattn cannot keep token ids in an offloaded cache: turn offloading off, or use "
            'method="auto", which reads no ids'
        )
    if not past:
        return
    if tokens is None or tokens.get_seq_length() < past:
        raise GzattnError(
            "the cache holds tokens whose ids gzattn has not seen, as under prefix tuning or when "
            "it was rebuilt, evicted during a call or filled before gzattn.hf.enable: start from "
            'an empty cache, or use a method that reads no ids, such as "local" with summaries=True'
        )
    if tokens.keys.dtype != torch.int64:
        raise GzattnError(
            "the token ids that gzattn keeps in the cache's last layer were cast to "
            f"{tokens.keys.dtype}, which may have rounded them: cast only floating-point tensors"
        )
    marks, wanted = _marks(layers[0], 0, len(tokens.keys), past), tokens.values[:, :, :past].float()
    marks = marks[..., : wanted.shape[3]]  # an older cache has none
    if isinstance(cache, PruningCache) and (places := cache.places(past)) is not None:
        wanted = wanted.take_along_dim(places[:, None, :, None].to(wanted.device), 2)
    if _differ(marks, wanted):
        raise GzattnError(
            "the cache was evicted, reordered or rewritten apart from the token ids that gzattn "
            "keeps in its last layer: use the cache's own methods, or treat all its layers alike"
        )


def _differ(marks: Tensor, wanted: Tensor) -> bool:
    return marks.shape != wanted.shape or bool(
        ((marks.to(wanted) - wanted).norm(dim=3) > _MARK_TOLERANCE * wanted.norm(dim=3)).any()
    )


def _marks(layer: Any, first: int, batch: int, stop: int) -> Tensor:
    """[batch, 1, positions, features], as far as the layer holds them."""
    if type(layer) not in _PLAIN:
        return torch.zeros(batch, 1, stop - first, 0, device="cpu")
    dropped = getattr(layer, "dropped", 0)
    return marks_of(layer.values[:, :, max(first - dropped, 0) : stop - dropped])


def recall(cache: Cache, past: int, ids: np.ndarray) -> np.ndarray:
    """The cached ids followed by `ids`."""
    if not past:
        return ids
    earlier = _split(_full_layers(cache))[1].keys[:, 0, :past, 0].numpy(force=True)
    if len(earlier) != len(ids):
        raise GzattnError(
            f"the cache holds {len(earlier)} sequences but the input has {len(ids)}: "
            "match them with the cache's batch_repeat_interleave or batch_select_indices"
        )
    return np.concatenate([earlier, ids], axis=1)


def remember(cache: Cache, past: int, ids: np.ndarray) -> None:
    """Call after the forward pass: only then has a cache that grows on demand all its layers."""
    layers, tokens = _split(_full_layers(cache))
    if tokens is None:
        tokens = TokenLayer(cache.is_compileable)
        cache.layers.append(tokens)
    if not past:
        tokens.reset()
    tokens.crop(past - tokens.get_seq_length())
    marks = _marks(layers[0], past, *ids.shape)[..., : tokens.values.shape[3] if past else None]
    with torch.no_grad():
        tokens.update(torch.tensor(ids[:, None, past:, None], device=marks.device), marks)


def _unchanged(cache: Cache, progress: Progress) -> list[int]:
    """The layers whose summaries are up to date."""
    layers = dict(enumerate(cache.layers))
    plain = (n for n in progress.seen if type(layers.get(n)) in _PLAIN)
    return [n for n in plain if progress.seen[n].fits(_tensors([layers[n]]))]


def leave(cache: Cache, progress: Progress, summarised: list[int] | None = None) -> None:
    """Vouches for the cache as it is now, and for the summaries of the `summarised` layers."""
    layers = _full_layers(cache)
    plain = all(type(layer) in _PLAIN for layer in layers)
    if plain and any(map(Tensor.is_inference, _tensors(layers))):
        summarised = _unchanged(cache, progress) if summarised is None else summarised
        for layer in (layer for layer in layers if layer.keys is not None):
            with torch.inference_mode(False):  # tensors made in that mode count no changes
                layer.keys, layer.values = layer.keys.clone(), layer.values.clone()
            for x in _tensors([layer] * (type(layer) is StaticLayer)):
                mark_static_address(x)
    if summarised is not None:
        progress.seen = {n: Stamp(_tensors([cache.layers[n]])) for n in summarised}
    progress.stamp = Stamp(_tensors(layers)) if plain else None
    vars(cache)[_PROGRESS] = progress


@contextlib.contextmanager
def following(cache: Cache, select: Callable[[Tensor], Tensor]) -> Iterator[None]:
    """Around a crop or a choice of rows, which `select` makes among their numbers.

    Beams and speculative decoding do that at every step, so what is derived follows the keys.
    """
    progress: Progress | None = vars(cache).get(_PROGRESS)
    if progress is None or not _untouched(progress, _full_layers(cache), cached_length(cache)):
        yield
        return
    summarised = _unchanged(cache, progress)
    with torch.inference_mode(False), torch.no_grad():  # so that the new tensors count changes
        yield
    rows = select(torch.arange(len(progress.labels), device="cpu")).numpy()
    if rows.ndim == 1 and len(rows):
        progress.labels = progress.labels[rows, : cached_length(cache)]
        for own in progress.caches.values():
            own.select(rows)
            own.crop(np.count_nonzero(progress.labels, axis=1))
        leave(cache, progress, summarised)
