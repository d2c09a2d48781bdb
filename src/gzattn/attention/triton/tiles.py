"""Every configuration of the kernels. `make kernels` builds them all, without a window."""

from typing import NamedTuple

import torch

DTYPES = (torch.float16, torch.bfloat16, torch.float32)
WIDTHS = (64, 128, 256)  # a head's features are padded to one of these, in registers only
SMALL_BLOCK = 32  # blocks up to this size would leave most of a larger tile empty
FEW_QUERIES = 4  # up to so many make a decoding step


class Tiles(NamedTuple):
    rows: int  # positions that a program owns
    step: int  # those of the other side that it takes at a time
    warps: int
    stages: int  # of the loop's pipeline; each needs shared memory for a step


class Config(NamedTuple):
    dtype: torch.dtype
    width: int
    forward: Tiles
    backward: Tiles
    windowed: bool = False  # for a window in tokens, whose comparisons the others are spared


# Forward and backward, by width. Without tensor cores, every product passes through registers.
_SCALAR = {
    64: (Tiles(32, 16, 4, 1), Tiles(16, 16, 4, 1)),
    128: (Tiles(16, 16, 4, 1), Tiles(16, 16, 4, 1)),
}
_SMALL = {
    64: (Tiles(32, 32, 2, 2), Tiles(32, 32, 2, 2)),
    128: (Tiles(32, 32, 4, 2), Tiles(32, 16, 4, 2)),
    256: (Tiles(32, 16, 4, 2), Tiles(16, 16, 4, 2)),
}
_LARGE = _SMALL | {
    64: (Tiles(64, 64, 4, 3), Tiles(64, 32, 4, 3)),
    128: (Tiles(64, 32, 4, 3), Tiles(64, 16, 4, 2)),
}
_LARGE_BY_ARCHITECTURE = {  # these have more shared memory than the 99 KiB of all others
    80: _LARGE | {128: (Tiles(64, 64, 4, 3), Tiles(64, 16, 4, 3))},
    90: _LARGE | {128: (Tiles(64, 64, 4, 3), Tiles(64, 32, 4, 2))},
}


def configure(
    architecture: int, dtype: torch.dtype, dim: int, block_size: int, windowed: bool = False
) -> Config | str:
    """The configuration, or why there is none. sm86 is the architecture 86."""
    if architecture < 75:
        return f"the triton back end needs a GPU of sm75 or later, not sm{architecture}"
    if dtype not in DTYPES or (dtype == torch.bfloat16 and architecture < 80):
        return f"the triton back end does not take {dtype} on sm{architecture}"
    if dtype == torch.float32 or architecture < 80:  # Triton does not use sm75's tensor cores
        table = _SCALAR
    elif block_size <= SMALL_BLOCK:
        table = _SMALL
    else:
        table = _LARGE_BY_ARCHITECTURE.get(architecture, _LARGE)
    if dim > max(table):
        return f"the triton back end takes heads of up to {max(table)} features in {dtype} here"
    width = min(width for width in table if width >= dim)
    return Config(dtype, width, *table[width], windowed)
