"""Rotary positions: each pair of adjacent features is a complex number, rotated by its position."""

import functools

import torch

BASE = 10_000.0


@functools.lru_cache(maxsize=4)
def rotary_embeddings(
    start: int,
    stop: int,
    head_dim: int,
    dtype: torch.dtype,
    device: torch.device,
    heads: int = 1,
    unrotated: int = 0,
) -> torch.Tensor:
    """Cosines and sines [stop - start, 1 or heads, head_dim / 2, 2], in fp32 or wider.

    The last `unrotated` of `heads` heads get the identity.
    """
    with torch.inference_mode(False):  # a table made for evaluation is reused in training
        # In fp32 an angle near a million is off by up to 0.03 radians.
        steps = torch.arange(0, head_dim, 2, dtype=torch.float64, device="cpu") / head_dim
        positions = torch.arange(start, stop, dtype=torch.float64, device="cpu")
        angles = positions[:, None, None] * BASE**-steps
        wide = torch.promote_types(dtype, torch.float32)
        table = torch.stack([angles.cos().to(wide), angles.sin().to(wide)], -1)
        if unrotated:
            table = table.repeat(1, heads, 1, 1)
            table[:, -unrotated:, :, 0], table[:, -unrotated:, :, 1] = 1, 0
        return table.to(device)


def rotate(x: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
    """Rotate x [batch, length, heads, head_dim] by the rows of `table`."""
    pairs = x.to(table.dtype).unflatten(-1, (-1, 2))  # there is no complex bf16
    if torch.compiler.is_compiling():  # the compiler fuses real arithmetic only
        (a, b), (cos, sin) = pairs.unbind(-1), table.unbind(-1)
        rotated = torch.stack([a * cos - b * sin, a * sin + b * cos], -1)
    else:
        rotated = torch.view_as_real(torch.view_as_complex(pairs) * torch.view_as_complex(table))
    return rotated.flatten(-2).to(x.dtype)
