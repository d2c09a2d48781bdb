"""A scorer maps a block's bytes to a number; higher means harder to compress."""

import functools
import hashlib
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gzattn.errors import GzattnError, import_extra
from gzattn.masks.deflate import fingerprint, gzip_compressor

Scorer = Callable[[bytes], float]


@dataclass(frozen=True)
class NamedScorer:
    make: Callable[[], Scorer]  # a factory, because a zstd context must not be shared by threads
    span: int = 0  # the range of a score that is no size in bytes, and so has no ratio
    identify: Callable[[], str] | None = None  # in place of a fingerprint of its scores


def _zstd() -> Scorer:
    compressor = import_extra("zstandard", "the zstd scorer").ZstdCompressor(level=3)
    return lambda block: len(compressor.compress(block))


def _brotli() -> Scorer:
    # From quality 5 on brotli models context; 10 and 11 cost a millisecond per block.
    compress = functools.partial(import_extra("brotli", "the brotli scorer").compress, quality=5)
    return lambda block: len(compress(block))


def _hash(block: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(block, digest_size=4).digest(), "little")


SCORERS = {
    "gzip": NamedScorer(lambda: gzip_compressor().size, identify=lambda: gzip_compressor().name),
    "zstd": NamedScorer(_zstd),
    "brotli": NamedScorer(_brotli),
    "hash": NamedScorer(lambda: _hash, span=2**32),
}


def score_span(scorer: str | Scorer) -> int:
    return 0 if callable(scorer) else SCORERS[scorer].span


def identity(scorer: str) -> str:
    """Names a scorer by its behaviour, not its version: equal names give equal masks."""
    named = SCORERS[scorer]
    return named.identify() if named.identify else f"{scorer}-{fingerprint(named.make())}"


def score_blocks(blocks: Iterable[bytes], scorer: str | Scorer) -> np.ndarray:
    """One score per block: int64 where that is exact under the patterns' sums, else float64."""
    score = scorer if callable(scorer) else SCORERS[scorer].make()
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
