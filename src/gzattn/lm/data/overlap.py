"""Which documents largely repeat another corpus.

As in rsync, the large side is hashed in fixed blocks, and the small side at every position. A probe
is a stretch of a document that is long enough to hold a whole block of any copy of it.
"""

import numpy as np

from gzattn.lm.data.cache_folder import memoized
from gzattn.lm.data.corpus import Corpus

_BLOCK = 64  # bytes; shorter stretches recur by chance
_PROBE = 2 * _BLOCK - 1
_MAX_PROBES = 2**15  # spread evenly, so that memory is bounded
_CHUNK = 2**22
_FACTORS = np.cumprod(np.full(_BLOCK // 8, 0x9E3779B97F4A7C15, np.uint64))


def repeated(text: Corpus, other: Corpus) -> np.ndarray:
    """The indices of the documents of `text` of which `other` holds more than half."""
    key = "repeated", text.digest, other.digest, _BLOCK
    return np.array(memoized(key, lambda: _repeated(text, other).tolist()), int)


def _repeated(text: Corpus, other: Corpus) -> np.ndarray:
    starts = np.arange(0, text.size, max(_BLOCK, -(-text.size // _MAX_PROBES)))
    documents = text.offsets.searchsorted(starts, "right") - 1
    inside = starts + _PROBE <= text.offsets[documents + 1]
    starts, documents = starts[inside], documents[inside]
    hits = np.bincount(documents[_found(text, starts, other)], minlength=len(text))
    most = 2 * hits > np.bincount(documents, minlength=len(text))
    return np.union1d(np.flatnonzero(most), text.also_in(other))  # a short one has no probe


def _found(text: Corpus, starts: np.ndarray, other: Corpus) -> np.ndarray:
    """For the probe at each of `starts`, whether a block of `other` lies in it."""
    if not len(starts):
        return np.zeros(0, bool)
    probes = b"".join(text.read(start, start + _PROBE) for start in starts.tolist())
    shape = len(starts), _BLOCK, len(_FACTORS)  # [probe, position, word]
    hashes = np.ndarray(shape, "<u8", probes, strides=(_PROBE, 1, 8)) @ _FACTORS
    keys = np.sort(hashes, axis=None)
    seen = np.zeros(len(keys), bool)
    for start in range(0, other.size, _CHUNK):
        chunk = other.read(start, start + _CHUNK)
        words = np.ndarray((len(chunk) // _BLOCK, len(_FACTORS)), "<u8", chunk)
        blocks = np.sort(words @ _FACTORS)  # searches in order are several times as fast
        places = keys.searchsorted(blocks).clip(max=len(keys) - 1)
        seen[places[keys[places] == blocks]] = True
    return np.isin(hashes, keys[seen]).sum(1) > 0
