"""As gzattn.Cache, for a model that samples its own pattern."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn.errors import GzattnError
from gzattn.lm.model.sbm import ROWS, SBMAttention, chunk_noise, edge_weights, sample_edges, widen


class SBMCache:
    """Any key may be sampled, so all are kept, with their cluster memberships."""

    def __init__(self, modules: Sequence[SBMAttention]) -> None:
        self.length = 0
        self._modules = modules
        self._stores: dict[int, list[Tensor]] = {}  # by layer: keys, values, receivers
        self._noise: dict[int, Tensor] = {}  # by layer, for the current chunk of queries

    def extend(self, data: bytes) -> None:
        if not data or (self.length and len(data) > 1):
            raise GzattnError("an sbm cache takes a non-empty prompt and then single bytes")
        self.length += len(data)

    def attention(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        module, length = self._modules[layer], self.length
        row = (length - 1) % ROWS
        with torch.autocast(q.device.type, enabled=False):
            senders, receivers = module.factors(q, k)
            new = [widen(k), widen(v), receivers]
            is_prompt = layer not in self._stores
            if is_prompt or row == 0:
                room = length + ROWS - 1 - row
                stores = self._stores.get(layer, new)
                self._stores[layer] = [F.pad(x, (0, 0, 0, room - x.shape[2])) for x in stores]
                self._noise[layer] = chunk_noise(module.eval_key, room - ROWS, q)
            if is_prompt:
                return module(q, k, v, seeded=True)
            keys, values, receivers = seen = [x[:, :, :length] for x in self._stores[layer]]
            for store, x in zip(seen, new, strict=True):
                store[:, :, -1:] = x
            noise = self._noise[layer][:, :, row : row + 1, :length]
            weights = edge_weights(widen(q), keys, sample_edges(senders, receivers, noise))
            return (weights @ values).to(v.dtype)
