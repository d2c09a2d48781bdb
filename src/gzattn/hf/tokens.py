"""The token ids of a cache, for the methods that read them.

They are one more layer, so whatever reorders, evicts or copies all layers does the same to them.
"""

from typing import Any

import numpy as np
import torch
from transformers.cache_utils import Cache, DynamicLayer

from gzattn.errors import GzattnError
from gzattn.hf.layers import OURS, StoreLayer, full_layers, marks_differ, marks_of
from gzattn.hf.pruning import PruningCache


class TokenLayer(DynamicLayer):
    """`keys` holds the ids as [batch, 1, length, 1]. `values` holds each token's mark in the first
    layer, which tells whether the two still go together."""

    supports_early_init = False

    def __init__(self, is_compileable: bool = False) -> None:
        super().__init__()
        self.is_compileable = is_compileable  # a cache counts as static only if every layer does


def _tokens(cache: Cache) -> Any:
    return next((layer for layer in cache.layers if type(layer) is TokenLayer), None)


def _marks(cache: Cache, batch: int, length: int) -> torch.Tensor:
    """As far as the first layer holds them. A quantised one has none."""
    first = full_layers(cache)[0]
    if isinstance(first, StoreLayer) or type(first) in OURS:
        return marks_of(first)[:, :, :length]
    return torch.zeros(batch, 1, length, 0, device="cpu")


def recall(cache: Cache, past: int, ids: np.ndarray) -> np.ndarray:
    """The cached ids followed by `ids`."""
    if cache.offloading:
        raise GzattnError(
            "gzattn cannot keep token ids in an offloaded cache: turn offloading off, or use "
            'method="auto", which reads no ids'
        )
    if not past:
        return ids
    if (tokens := _tokens(cache)) is None or tokens.get_seq_length() < past:
        raise GzattnError(
            "the cache holds tokens whose ids gzattn has not seen, as under prefix tuning or when "
            "it was rebuilt, evicted during a call or filled before gzattn.hf.enable: start from "
            'an empty cache, or use a method that reads no ids, such as "local" with summaries=True'
        )
    wanted = tokens.values[:, :, :past].float()
    if isinstance(cache, PruningCache) and (places := cache.places(past)) is not None:
        wanted = wanted.take_along_dim(places[:, None, :, None].to(wanted.device), 2)
    if tokens.keys.dtype != torch.int64 or marks_differ(_marks(cache, len(wanted), past), wanted):
        raise GzattnError(
            "the token ids in the cache's last layer were cast, or the others were evicted, "
            "reordered or rewritten without them: use the cache's own methods, or treat all its "
            "layers alike and cast only floating-point tensors"
        )
    if len(wanted) != len(ids):
        raise GzattnError(
            f"the cache holds {len(wanted)} sequences but the input has {len(ids)}: "
            "match them with the cache's batch_repeat_interleave or batch_select_indices"
        )
    return np.concatenate([tokens.keys[:, 0, :past, 0].numpy(force=True), ids], axis=1)


def remember(cache: Cache, past: int, ids: np.ndarray) -> None:
    """Call after the forward pass, which gives the marks."""
    if (tokens := _tokens(cache)) is None:
        cache.layers.append(tokens := TokenLayer(cache.is_compileable))
    if not past:
        tokens.reset()
    tokens.crop(past - tokens.get_seq_length())
    marks = _marks(cache, *ids.shape)[:, :, past - ids.shape[1] :]
    tokens.update(torch.tensor(ids[:, None, past:, None], device=marks.device), marks)
