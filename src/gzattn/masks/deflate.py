"""Finding a deflate that gives classic zlib's sizes.

Some Python builds link zlib-ng, whose level 1 uses fixed Huffman codes and so moves about a third
of the literal flags. Version strings do not reveal it reliably, so we go by the sizes themselves.
"""

import ctypes
import ctypes.util
import functools
import hashlib
import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass

from gzattn.errors import warn

CLASSIC = "zlib"
_GZIP_OVER_ZLIB = 12  # the gzip container has 18 fixed bytes, the zlib container 6
_LIBRARY_NAMES = ("z", "zlib1", "zlib")  # the last two are Windows's
_CLASSIC_FINGERPRINT = "a8fefe2f13f2"

Size = Callable[[bytes], int]


@dataclass(frozen=True)
class Compressor:
    name: str  # CLASSIC, or a name made from its behaviour: equal names give equal masks
    size: Size


def fingerprint(size: Callable[[bytes], float]) -> str:
    """A digest of the sizes of fixed word-like blocks, from repetitive to varied."""
    words = [bytes(97 + c % 19 for c in hashlib.sha256(bytes([n])).digest()[: 2 + n % 6])
             for n in range(64)]  # fmt: skip
    sizes = []
    for count in range(2, 65, 2):
        picks = hashlib.shake_128(bytes([count])).digest(256)
        text = b" ".join(words[pick % count] for pick in picks)
        sizes += [size(text[:128]), size(text[:512])]
    return hashlib.sha256(repr(sizes).encode()).hexdigest()[:12]


def _python_zlib(level: int) -> Size:
    return lambda block: len(zlib.compress(block, level)) + _GZIP_OVER_ZLIB


def _system_zlib(name: str = "z") -> Size | None:
    """Level 1 of the operating system's zlib, which is often classic when Python's is not."""
    path = ctypes.util.find_library(name)
    if path is None:
        return None
    try:
        compress = ctypes.CDLL(path).compress2
    except (OSError, AttributeError):
        return None

    def size(block: bytes) -> int:
        out = ctypes.create_string_buffer(2 * len(block) + 64)
        written = ctypes.c_ulong(len(out))
        if compress(out, ctypes.byref(written), block, ctypes.c_ulong(len(block)), 1) != 0:
            raise MemoryError("the system's zlib could not compress a block")
        return written.value + _GZIP_OVER_ZLIB

    return size


@functools.cache
def gzip_compressor() -> Compressor:
    for size in itertools.chain([_python_zlib(1)], map(_system_zlib, _LIBRARY_NAMES)):
        if size is not None and fingerprint(size) == _CLASSIC_FINGERPRINT:
            return Compressor(CLASSIC, size)
    warn(
        "no classic zlib was found, so gzip scores come from this Python's deflate at level 9 and "
        "a few blocks in a hundred get another flag: install classic zlib for the exact masks"
    )
    size = _python_zlib(9)
    return Compressor(f"deflate9-{fingerprint(size)}", size)
