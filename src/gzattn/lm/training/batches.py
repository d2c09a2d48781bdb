"""Which bytes a step sees, and getting them ready, masks included, before it needs them."""

import bisect
import hashlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from gzattn.attention import parallel
from gzattn.lm.data import Corpus
from gzattn.lm.model import START, ByteLM
from gzattn.masks import Mask
from gzattn.masks.inputs import Documents
from gzattn.masks.layout import sent

A = TypeVar("A")
B = TypeVar("B")

IGNORED = -100  # a target that the loss skips
_LEAST_CONTEXT = 256
PREFETCH = 2  # items made before they are asked for


def mix(*parts: object) -> int:
    """63 random bits that depend on `parts` alone, whatever the platform or library version."""
    digest = hashlib.blake2b(" ".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def shuffled(index: int, count: int, key: int) -> int:
    """Entry `index` of a permutation of range(count), in constant memory.

    A Feistel network permutes the next power of four; values past `count` go through it again.
    """
    half = ((count - 1).bit_length() + 1) // 2
    low = (1 << half) - 1
    while True:
        left, right = index >> half, index & low
        for round_ in range(6):
            left, right = right, left ^ (mix(key, round_, right) & low)
        index = left << half | right
        if index < count:
            return index


class TrainingWindows:
    """The documents, each after START, laid end to end and cut into windows in a seeded order."""

    def __init__(self, corpus: Corpus, seq_len: int, seed: int) -> None:
        self._corpus, self._seed = corpus, seed
        targets = corpus.size + len(corpus) - 1
        self.length = min(seq_len, targets)
        self.per_epoch, self._spare = divmod(targets, self.length)

    def __getitem__(self, number: int) -> bytes:
        """The run's `number`th window: `length` inputs, and one more byte for the last target."""
        return b"".join(self._parts(number))

    def documents(self, number: int) -> np.ndarray:
        """For each input of that window, which of its documents it belongs to."""
        sizes = list(map(len, self._parts(number)))
        return np.arange(len(sizes)).repeat(sizes)[:-1]

    def context(self, number: int, most: int) -> bytes:
        """The text before that window in its first document, cut to a log-uniform length.

        A model that always had all of it would not learn how to begin a text.
        """
        least, (document, start) = min(_LEAST_CONTEXT, most), self._start(number)
        size = int(least * (most / least) ** (mix("context", self._seed, number) / 2**63))
        return read_document(self._corpus, document, max(start - size, 0), start) if start else b""

    def _start(self, number: int) -> tuple[int, int]:
        """The window's first document, and its place in START + that document."""
        epoch, index = divmod(number, self.per_epoch)
        window = shuffled(index, self.per_epoch, mix("order", self._seed, epoch))
        shift = mix("shift", self._seed, epoch) % (self._spare + 1)  # so no end is always left out
        start = shift + window * self.length
        offsets = self._corpus.offsets  # document d's START is at offsets[d] + d
        d = bisect.bisect_right(range(len(self._corpus)), start, key=lambda d: offsets[d] + d) - 1
        return d, start - int(offsets[d]) - d

    def _parts(self, number: int) -> list[bytes]:
        (d, start), count, parts = self._start(number), self.length + 1, []
        while count:
            parts.append(read_document(self._corpus, d, start, start + count))
            d, start, count = d + 1, 0, count - len(parts[-1])
        return parts


def read_document(corpus: Corpus, document: int, start: int, stop: int) -> bytes:
    """(START + the document)[start:stop]"""
    first, end = (int(offset) for offset in corpus.offsets[document : document + 2])
    text = corpus.read(first + max(start - 1, 0), min(first + stop - 1, end))
    return text if start else START + text


@dataclass(frozen=True)
class Batch:
    ids: torch.Tensor  # [sequences, length], padded on the right
    targets: torch.Tensor  # the same shape: the next byte, or IGNORED
    mask: Mask | None

    def on(self, device: torch.device) -> "Batch":
        """For the model, without waiting for the device. As uint8, the ids need no range check."""
        ids, targets = (sent(x, device, non_blocking=True) for x in (self.ids.byte(), self.targets))
        return Batch(ids, targets, self.mask and self.mask.to(device, non_blocking=True))

    def shard(self, group: Any) -> "Batch":
        """The positions for which a model gives this rank of `group` the logits."""
        own = parallel.shard(self.ids.shape[1], group)
        return Batch(self.ids[:, own], self.targets[:, own], self.mask)


def make_batch(
    model: ByteLM,
    windows: Sequence[bytes],
    documents: Documents = None,
    shards: int = 1,
    context: Sequence[bytes] | None = None,
) -> Batch:
    """With padding, if that is needed to give each of `shards` a position."""
    lengths = [len(window) - 1 for window in windows]
    ids = np.zeros((len(windows), max(*lengths, shards)), dtype=np.int64)
    targets = np.full_like(ids, IGNORED)
    for row, window in enumerate(windows):
        text = np.frombuffer(window, dtype=np.uint8)
        ids[row, : lengths[row]], targets[row, : lengths[row]] = text[:-1], text[1:]
    inputs = torch.from_numpy(ids)
    mask = model.build_mask(inputs, lengths, documents, context)
    return Batch(inputs, torch.from_numpy(targets), mask)


def prefetched(make: Callable[[A], B], items: Iterable[A]) -> Generator[B, None, None]:
    """map(make, items), a little ahead in another thread. Compressors release the GIL."""
    with ThreadPoolExecutor(1, thread_name_prefix="gzattn-batches") as pool:
        pending: deque[Future[B]] = deque()
        for item in items:
            pending.append(pool.submit(make, item))
            if len(pending) > PREFETCH:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
