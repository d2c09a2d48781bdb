"""The two ways to predict every byte of a corpus: in windows, or each document in one pass."""

import contextlib
import itertools
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from gzattn.attention import parallel
from gzattn.errors import GzattnError
from gzattn.lm.data import Corpus
from gzattn.lm.model import ByteLM, ModelConfig
from gzattn.lm.model.config import new_distances, warn_of_new_distances
from gzattn.lm.model.reading import PIECE, Reader
from gzattn.lm.training import batches, hardware
from gzattn.lm.training.batches import IGNORED, Batch
from gzattn.lm.training.world import World
from gzattn.masks import METHODS

_CHUNK_SEED = 42  # the paper's
_BATCH_BYTES = 8192


class Prediction(NamedTuple):
    documents: list[int]  # one for each row of the batch
    starts: list[int]  # where each row's targets begin in its document
    batch: Batch
    logits: torch.Tensor
    flags: int = 0  # blocks with a flag that reads the future


# How many rows all processes have together, and this one's.
Pass = tuple[int, Generator[Prediction, None, None]]


class _Window(NamedTuple):
    document: int
    start: int  # where its inputs begin in START + the document
    context: int  # leading targets that the window before has scored


def _windows(
    sizes: np.ndarray, length: int, stride: int, chunks: int | None
) -> tuple[int, Iterator[_Window]]:
    """How many windows, and which. A sample takes only full ones, if there are enough."""
    counts = np.where(sizes > 0, 1 - (-np.maximum(sizes - length, 0) // stride), 0)
    if chunks is not None and (sizes // length).sum() >= chunks:
        counts = sizes // length
    ends = counts.cumsum()
    total = int(ends[-1]) if len(ends) else 0
    numbers: Sequence[int] = range(total)
    if chunks is not None and chunks < total:
        numbers = sorted(batches.shuffled(n, total, _CHUNK_SEED) for n in range(chunks))

    def window(number: int) -> _Window:
        document = int(ends.searchsorted(number, side="right"))
        index = number - int(ends[document] - counts[document])
        return _Window(document, index * stride, length - stride if index else 0)

    return len(numbers), map(window, numbers)


def in_windows(
    model: ByteLM, corpus: Corpus, world: World, length: int, stride: int, chunks: int | None
) -> Pass:
    sizes = _sizes(corpus)
    longest = min(length, int(sizes.max()))
    hardware.check_scoring_fits(model.config, longest // world.shards, world.device)
    if model.config.method_class.linked:
        warn_of_new_distances(model.config, longest)
    total, windows = _windows(sizes, length, stride, chunks)
    return total, _in_batches(model, corpus, world, windows, longest)


def _sizes(corpus: Corpus) -> np.ndarray:
    if not corpus.size:
        raise GzattnError("there is nothing to score: name a file that holds text")
    return np.diff(corpus.offsets)


def _in_batches(
    model: ByteLM, corpus: Corpus, world: World, windows: Iterator[_Window], length: int
) -> Generator[Prediction, None, None]:
    batched = iter(lambda: list(itertools.islice(windows, max(_BATCH_BYTES // length, 1))), [])
    groups = itertools.islice(batched, world.replica, None, world.replicas)

    def prepare(group: list[_Window]) -> tuple[list[_Window], Batch, int]:
        texts = [batches.read_document(corpus, d, at, at + length + 1) for d, at, _ in group]
        batch = batches.make_batch(model, texts, shards=world.shards)
        for targets, window in zip(batch.targets, group, strict=True):
            targets[: window.context] = IGNORED
        flags = sum((len(text) - 1) // model.config.block_size for text in texts)
        return group, batch, 0 if model.config.method_class.causal else flags

    with contextlib.closing(batches.prefetched(prepare, groups)) as prepared:
        for group, batch, flags in prepared:
            logits = model(batch.ids.to(world.device), batch.mask, world.context)
            first = parallel.shard(batch.ids.shape[1], world.context).start
            places = [window.document for window in group], [w.start + first for w in group]
            yield Prediction(*places, batch.shard(world.context), logits, flags)


def why_not_whole(config: ModelConfig, corpus: Corpus, world: World, precision: str) -> str:
    """What keeps the model from reading these documents whole, or from doing it well, or ""."""
    try:
        _check_whole(config, corpus, world, precision)
    except GzattnError as error:
        return str(error)
    return new_distances(config, int(_sizes(corpus).max()))


def _check_whole(config: ModelConfig, corpus: Corpus, world: World, precision: str) -> None:
    if not config.method_class.streams:
        able = ", ".join(name for name, method in METHODS.items() if method.streams)
        raise GzattnError(
            f"{config.method} cannot stream a whole document, as {able} can: "
            "leave out --whole, and give each byte more context with --stride"
        )
    if config.positions == "learned":
        raise GzattnError(
            f"this model learned only {config.seq_len:,} positions and cannot stream a whole "
            "document: leave out --whole, or train with rotary positions"
        )
    hardware.check_stream_fits(config, int(_sizes(corpus).max()), precision, world.device)


def whole(model: ByteLM, corpus: Corpus, world: World, precision: str) -> Pass:
    _check_whole(model.config, corpus, world, precision)
    sizes = _sizes(corpus)
    warn_of_new_distances(model.config, int(sizes.max()))
    limit = PIECE // 4  # shorter documents are read in batches, as windows are
    short = np.where(sizes <= limit, sizes, 0)

    def predict() -> Generator[Prediction, None, None]:
        windows = _windows(short, limit, limit, None)[1]
        yield from _in_batches(model, corpus, world, windows, int(short.max()) or limit)
        for document in np.flatnonzero(sizes > limit)[world.rank :: world.size].tolist():
            reader = Reader(model, total=int(sizes[document]))
            for start in range(0, sizes[document], PIECE):
                text = batches.read_document(corpus, document, start, start + PIECE + 1)
                ids = torch.frombuffer(bytearray(text), dtype=torch.uint8).long()[None]
                batch = Batch(ids[:, :-1], ids[:, 1:], None)
                yield Prediction([document], [start], batch, reader.read(text[:-1])[None])

    return int((-(-sizes // PIECE)).sum()), predict()
