"""One byte through the whole model in one call to the C++ kernel.

For a small model PyTorch takes longer to dispatch a step's hundred operations than to run them.
"""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from gzattn import _native
from gzattn.attention import native
from gzattn.lm.model import fused
from gzattn.lm.model.cache import KVCache
from gzattn.lm.model.config import VOCABULARY
from gzattn.lm.model.network import Block, Network

_LAYERS = ("attention_norm", "qkv", "out", "ffn_norm", "up", "down")
_REPLACED = ("embed", "rotary_table", "unembed")  # methods whose work a step does without them


def _weights(model: Network) -> list[Tensor]:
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


def fits(model: Network) -> bool:
    return bool(_weights(model))


class Stepper:
    """For a cache that has read at least one byte in the ordinary way."""

    def __init__(self, model: Network, cache: KVCache) -> None:
        self._weights = _weights(model)  # keeps their memory, should the model move
        self._cache, config = cache, model.config
        sizes = (config.dim, config.ffn, VOCABULARY)
        addresses = [p.data_ptr() for p in self._weights]
        self._step = _native.kernel.Step(*sizes, model.norm.eps, addresses)
        every = nn.modules.module
        self._hooks = [every._global_forward_hooks, every._global_forward_pre_hooks]
        for module in model.modules():
            self._hooks += [module._forward_hooks, module._forward_pre_hooks]

    @property
    def hooked(self) -> bool:
        """Whether a step would pass over a hook. They may come and go between two bytes."""
        return any(self._hooks)

    def __call__(self, x: Tensor, turns: Tensor | None) -> Tensor:
        """Logits [256] from the embedded byte [dim] and its turns [heads, head_dim / 2, 2]."""
        logits = x.new_empty(VOCABULARY)
        addresses = (x.data_ptr(), 0 if turns is None else turns.data_ptr(), logits.data_ptr())
        isa, threads = native.instruction_set(), torch.get_num_threads()
        self._step.run(isa, threads, self._cache.described(), addresses)
        return logits
