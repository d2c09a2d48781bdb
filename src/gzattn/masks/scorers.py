"""A scorer maps a block's bytes to a number; higher means harder to compress."""

import functools
import hashlib
import numbers
from collections.abc import Callable, Iterable

import numpy as np

from gzattn.errors import GzattnError, import_extra
from gzattn.masks.deflate import gzip_compressor

Scorer = Callable[[bytes], float]


def _zstd() -> Scorer:
    compressor = import_extra("zstandard", "the zstd scorer").ZstdCompressor(level=3)
    return lambda block: len(compressor.compress(block))


def _brotli() -> Scorer:
    # From quality 5 on brotli models context; 10 and 11 cost a millisecond per block.
    compress = functools.partial(import_extra("brotli", "the brotli scorer").compress, quality=5)
    return lambda block: len(compress(block))


def _hash(block: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(block, digest_size=4).digest(), "little")


# Factories, because a zstd context must not be shared between threads.
SCORERS: dict[str, Callable[[], Scorer]] = {
    "gzip": lambda: gzip_compressor().size,
    "zstd": _zstd,
    "brotli": _brotli,
    "hash": lambda: _hash,
}


def score_blocks(blocks: Iterable[bytes], scorer: str | Scorer) -> np.ndarray:
    """One score per block: int64 where that is exact under the patterns' sums, else float64."""
    score = scorer if callable(scorer) else SCORERS[scorer]()
    scores = [score(block) for block in blocks]
    if all(isinstance(value, numbers.Integral) and abs(value) < 2**36 for value in scores):
        return np.array(scores, dtype=np.int64)
    for index, value in enumerate(scores):
        if isinstance(value, np.floating):
            value = float(value)  # or NumPy would round the bound to the score's own type
        if not isinstance(value, numbers.Real) or not abs(value) < 1e290:
            raise GzattnError(
                f"the scorer returned {value!r:.40} for block {index}: it must be a finite number"
            )
    return np.array(scores, dtype=np.float64)


def score_text(text: bytes, block_size: int, scorer: str | Scorer) -> np.ndarray:
    """Scores of the whole blocks. A partial one has none: fixed headers would inflate its ratio."""
    starts = range(0, len(text) - block_size + 1, block_size)
    return score_blocks((text[start : start + block_size] for start in starts), scorer)
