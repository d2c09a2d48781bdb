"""The checksum that checkpoints, exports and saved caches hold. It may never change."""

import zlib
from collections.abc import Iterable

import torch


def crc(tensors: Iterable[tuple[str, torch.Tensor]] = (), text: str = "") -> str:
    """Of the text, and then of each tensor's name, type, shape and bytes."""
    total = zlib.crc32(text.encode())
    for name, x in tensors:
        total = zlib.crc32(f"{name} {x.dtype} {list(x.shape)}".encode(), total)
        total = zlib.crc32(x.flatten().view(torch.uint8).numpy().data, total)
    return f"{total:08x}"
