"""One byte through the whole model in one call to the C++ kernel.

For a small model PyTorch takes longer to dispatch a step's hundred operations than to run them.
"""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gzattn import _native
from gzattn._compile import forward_hooks
from gzattn.attention import Cache, native
from gzattn.lm.model import fused
from gzattn.lm.model.config import VOCABULARY
from gzattn.lm.model.network import Block, Network

_BYTES = list(np.arange(VOCABULARY, dtype=np.uint8)[:, None])
_LAYERS = ("attention_norm", "qkv", "out", "ffn_norm", "up", "down")
_REPLACED = ("embed", "rotary_table", "unembed", "predict")  # a step does their work without them


def weights_of(model: Network) -> list[Tensor]:
    """In the order of the kernel's Step, or none if only PyTorch can run this model.

    That is so if it has an adapter, a pruned layer or a replaced method.
    """
    dim, ffn = model.config.dim, model.config.ffn
    shapes = [(dim,), (3 * dim, dim), (dim, dim), (dim,), (ffn, dim), (dim, ffn)]
    layers: list[Any] = [getattr(block, name, None) for block in model.blocks for name in _LAYERS]
    wanted: list[tuple[Any, tuple[int, ...]]] = []
    for layer, shape in zip([*layers, model.norm], itertools.cycle(shapes)):
        if type(layer) not in (nn.Linear, nn.LayerNorm):
            return []
        if type(layer) is nn.LayerNorm and layer.eps != getattr(model.norm, "eps", None):
            return []
        wanted += [(layer.weight, shape), (layer.bias, shape[:1])]
    wanted.append((model.embedding, (VOCABULARY, dim)))
    plain = all(
        type(p) is nn.Parameter and p.shape == shape and p.is_contiguous() and fused.fits(p)
        for p, shape in wanted
    )
    altered = (
        any(type(block) is not Block for block in model.blocks)
        or any("forward" in vars(module) for module in model.modules())
        or any(getattr(model, name) != getattr(Network, name).__get__(model) for name in _REPLACED)
    )
    return [p.detach() for p, _ in wanted] if plain and not altered else []


class Stepper:
    """For a cache that has read at least one byte in the ordinary way."""

    def __init__(self, model: Network, cache: Cache, weights: list[Tensor]) -> None:
        self._weights = weights  # keeps their memory, should the model move
        self._model, self._cache, config = model, cache, model.config
        sizes = {"dim": config.dim, "ffn": config.ffn, "vocabulary": VOCABULARY}
        self._step = _native.kernel.Step(**sizes, eps=model.norm.eps, weights=weights)
        self.hooks = forward_hooks(model)  # which it would skip; they may come and go between bytes

    def __call__(self, byte: int, x: Tensor, rotary: Tensor | None) -> Tensor:
        """Logits [256] from the embedded byte [dim] and `rotary` [heads, head_dim / 2, 2]."""
        model, cache, logits = self._model, self._cache, x.new_empty(VOCABULARY)
        cache._extend([_BYTES[byte]], 1)
        hidden = torch.empty_like(x) if model.config.uses_votes else None
        keys = cache._buckets[0].fused(model.bias_of(cache))
        self._step.run(
            *native.machine(), cache=keys, x=x, rotary=rotary, hidden=hidden, logits=logits
        )
        cache._waiting.clear()
        if model.votes is None or hidden is None:
            return logits
        with torch.inference_mode():
            return model.votes(logits[None, None], hidden[None, None], cache)[0, 0]
