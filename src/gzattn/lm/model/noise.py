"""Cheap randomness for dropout and edge sampling.

PyTorch's CPU generator draws one number at a time on one thread. So we take only a seed from it,
which keeps resuming and activation checkpointing exact, and cut NumPy's raw words into four draws.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F

LEVELS = 2**16  # draws are uniform on the int16 values
LOWEST = -(LEVELS // 2)


def next_seed() -> int:
    """Advances PyTorch's global generator."""
    return int(torch.randint(2**62, (), device="cpu"))


def draws(key: Sequence[int], shape: Sequence[int], device: torch.device) -> torch.Tensor:
    """int16 noise that depends on the key, the shape and the kind of device alone."""
    bits = np.random.PCG64(key)
    if device.type != "cpu":
        generator = torch.Generator(device).manual_seed(bits.random_raw())
        noise = torch.empty(tuple(shape), dtype=torch.int16, device=device)
        return noise.random_(LOWEST, LOWEST + LEVELS, generator=generator)
    count = math.prod(shape)
    return torch.from_numpy(bits.random_raw(-(-count // 4)).view(np.int16)[:count].reshape(shape))


def dropout(x: torch.Tensor, rate: float) -> torch.Tensor:
    if not rate:
        return x
    if torch.compiler.is_compiling() or x.device.type != "cpu":  # these fuse their own
        return F.dropout(x, rate)
    dropped = int(rate * LEVELS)
    kept = draws([next_seed()], x.shape, x.device).ge_(LOWEST + dropped)
    return x * kept.to(x.dtype).mul_(LEVELS / (LEVELS - dropped))
