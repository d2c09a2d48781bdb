"""Keeping the ids of cached tokens inside the cache.

They are stored as one more cache layer. Whatever reorders, repeats, crops, resets or copies the
keys then does the same to the ids, and the model itself holds no state between calls.
"""

import uuid

import torch
from transformers.cache_utils import Cache, DynamicLayer

from gzattn.errors import GzattnError
from gzattn.hf.scores import Scores


class TokenLayer(DynamicLayer):
    """`keys` holds the ids as [batch, 1, length, 1]; `values` is as long, but empty."""

    supports_early_init = False

    def __init__(self, is_compileable: bool) -> None:
        super().__init__()
        self.is_compileable = is_compileable  # a cache counts as static only if every layer does
        self.scores: dict[uuid.UUID, Scores] = {}


def find_cache(*values: object) -> Cache | None:
    # By type, because the argument is named `cache` or `past_key_values`.
    return next((value for value in values if isinstance(value, Cache)), None)


def _token_layer(cache: Cache) -> TokenLayer | None:
    return next((layer for layer in reversed(cache.layers) if isinstance(layer, TokenLayer)), None)


def recall(cache: Cache, ids: torch.Tensor, scorer: uuid.UUID) -> tuple[torch.Tensor, Scores]:
    """The cached ids followed by `ids`, and the scores that this scorer gave them last time."""
    if cache.offloading:
        raise GzattnError("gzattn cannot keep token ids in an offloaded cache: turn offloading off")
    past = int(cache.get_seq_length())
    if past == 0:
        return ids, {}
    layer = _token_layer(cache)
    if layer is None or layer.keys is None or layer.get_seq_length() < past:
        raise GzattnError(
            "the cache holds tokens whose ids gzattn has not seen, so it cannot score them: "
            "start from an empty cache and fill it after gzattn.hf.enable"
        )
    if len(layer.keys) != len(ids):
        raise GzattnError(
            f"the cache holds {len(layer.keys)} sequences but the input has {len(ids)}: "
            "match them with the cache's batch_repeat_interleave or batch_select_indices"
        )
    earlier = layer.keys[:, 0, :past, 0].to(ids.device)
    return torch.cat([earlier, ids], dim=1), layer.scores.get(scorer, {})


def remember(cache: Cache, ids: torch.Tensor, scorer: uuid.UUID, scores: Scores) -> None:
    """Call after the forward pass: only then has a cache that grows on demand all its layers."""
    if not cache.layers:  # checkpointed layers leave the cache untouched
        return
    layer = _token_layer(cache)
    if layer is None:
        layer = TokenLayer(cache.is_compileable)
        cache.layers.append(layer)
    layer.reset()
    column = ids[:, None, :, None]
    layer.update(column, column[..., :0])
    layer.scores = {scorer: scores}
