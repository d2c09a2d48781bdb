"""Bits per byte: the summed loss over the summed bytes. No window spans two documents."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from gzattn.errors import GzattnError, warn
from gzattn.lm.data import Corpus, ReadOptions, open_corpus
from gzattn.lm.data.held_out import packed
from gzattn.lm.data.overlap import repeated
from gzattn.lm.data.sources import counted
from gzattn.lm.data.splits import shares_training_files
from gzattn.lm.model import ByteLM, ModelConfig
from gzattn.lm.model.reading import PIECE
from gzattn.lm.training import checkpoint, exports, hardware, passes, run_text
from gzattn.lm.training.batches import IGNORED
from gzattn.lm.training.loading import read_model
from gzattn.lm.training.settings import Settings, link_settings
from gzattn.lm.training.world import World, join
from gzattn.masks.limits import MAX_LENGTH, check_int
from gzattn.schema import MAX_INT, Options, setting

Progress = Callable[[int, int], None]

_SPACE = torch.tensor([bytes([byte]).isspace() for byte in range(256)])


@dataclass(frozen=True)
class Scoring(Options):
    whole: bool | None = setting(None, "Read each document in one pass; the default where it can.")
    chunks: int | None = setting(
        None, "Score only this many windows, a fixed sample. The paper uses 30.", ge=1, le=2**31 - 1
    )
    stride: int | None = setting(None, "Slide the window by this many bytes, for more context.")
    seq_len: int | None = setting(None, "Bytes per window, if not the run's.", ge=1, le=MAX_LENGTH)
    words: int | None = setting(None, "Words for the perplexity, if not ours.", ge=1, le=MAX_INT)
    precision: str = setting("fp32", "fp32, bf16, or auto for the faster one.")

    def window(self, config: ModelConfig) -> tuple[int, int]:
        """Its length and its stride. Windows score only their new bytes."""
        if self.whole and (self.seq_len, self.stride, self.chunks) != (None, None, None):
            raise GzattnError("--whole has no windows: leave out --seq-len, --stride and --chunks")
        length = self.seq_len or config.seq_len
        stride = length if self.stride is None else self.stride
        check_int("stride", stride, 1, length)
        if config.positions == "learned" and length > config.seq_len:
            raise GzattnError(
                f"this model learned {config.seq_len} positions: use a --seq-len of at most that"
            )
        if self.chunks and (stride != length or self.words):
            raise GzattnError("--chunks scores separate windows: leave out --stride and --words")
        return (PIECE, PIECE) if self.whole else (length, stride)


class DocumentScore(NamedTuple):
    name: str
    bytes: int
    bpb: float


@dataclass(frozen=True)
class Evaluation:
    bpb: float
    bytes: int
    stderr: float | None  # None for a single window
    stderr_over: str  # "documents" or, where there is but one, "windows"
    words: int
    word_perplexity: float | None  # None without words, or past the range of a float
    windows: int
    method: str
    seq_len: int
    stride: int
    precision: str
    reads_future: bool
    future_price_bpb: float  # one bit for each flag of a mask that reads the future
    documents: list[DocumentScore]
    whole: bool  # then the windows are the pieces in which documents were read
    link_settings: dict[str, int | None]  # those that are off by default; None where they are off
    # If asked for: float32 bits for each byte of the documents, end to end. NaN where not scored.
    losses: np.ndarray | None = field(default=None, compare=False, repr=False)


def _standard_error(count: float, spread: float, size: float) -> float | None:
    """Of a ratio of sums over `count` units, where `spread` sums (bits - bpb * bytes) ** 2."""
    return math.sqrt(max(spread, 0) * count / (count - 1)) / size if count > 1 else None


def score(
    model: ByteLM,
    corpus: Corpus,
    *,
    world: World | None = None,
    progress: Progress | None = None,
    losses: bool = False,
    **scoring: Any,
) -> Evaluation:
    """Score every byte once, as the options of `Scoring` say. All of `world` get the result."""
    options, world = Scoring(**scoring), world or World(0, 1, next(model.parameters()).device)
    whole, (length, stride) = bool(options.whole), options.window(model.config)
    precision = hardware.pick_precision(options.precision, world.device)
    if whole:
        total, predictions = passes.whole(model, corpus, world, precision)
    else:
        total, predictions = passes.in_windows(model, corpus, world, length, stride, options.chunks)

    by_document = torch.zeros(len(corpus), 2, dtype=torch.float64)  # bits, bytes
    products = torch.zeros(2, 2, dtype=torch.float64)  # of the windows' (bits, bytes)
    words = flags = done = 0
    by_byte = np.full(corpus.size, np.nan, np.float32) if losses else None
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.closing(predictions))
        stack.enter_context(torch.no_grad())
        stack.enter_context(hardware.autocast(precision, world.device))
        remedy = "score with a lower --reach" if whole else "score with a lower --seq-len"
        stack.enter_context(hardware.explain_oom(remedy))
        stack.callback(model.train, model.training)
        model.eval()
        for numbers, starts, batch, logits, future_flags in predictions:
            targets = batch.targets.to(world.device).flatten()
            nats = F.cross_entropy(logits.float().flatten(0, 1), targets, reduction="none")
            nats, scored = nats.cpu().double().view_as(batch.ids), batch.targets != IGNORED
            bits = nats.sum(1) / math.log(2)
            if by_byte is not None:
                rows, columns = scored.numpy().nonzero()
                firsts = corpus.offsets[numbers].astype(np.int64) + starts
                by_byte[firsts[rows] + columns] = nats[scored].numpy() / math.log(2)
            sums = torch.stack([bits, scored.sum(1).double()], dim=1)  # [windows, 2]
            by_document.index_add_(0, torch.tensor(numbers), sums)
            windows = sums if world.context is None else world.sum(sums, world.context)
            products += windows.T @ sums  # over the shards, that adds up to windows.T @ windows
            words += int((scored & _SPACE[batch.ids] & ~_SPACE[batch.targets.clamp(0)]).sum())
            flags, done = flags + future_flags, done + len(numbers)
            if progress is not None:
                progress(min(done * world.replicas, total), total)

    by_document, products = world.sum(by_document), world.sum(products)
    words, flags = map(int, world.sum([words, flags]))
    all_bits, all_bytes = by_document.sum(0).tolist()
    bpb = all_bits / all_bytes
    documents = [
        DocumentScore(corpus.name(index), int(count), total_bits / count)
        for index, (total_bits, count) in enumerate(by_document.tolist())
        if count
    ]
    several = len(documents) > 1  # windows of one book are alike, so books are the better unit
    if several:
        products = by_document.T @ by_document
    residual = torch.tensor([1, -bpb], dtype=torch.float64)
    spread = float(residual @ products @ residual)
    words = options.words or words
    return Evaluation(
        bpb=bpb,
        bytes=int(all_bytes),
        stderr=_standard_error(len(documents) if several else total, spread, all_bytes),
        stderr_over="documents" if several else "windows",
        words=words,
        word_perplexity=2 ** (all_bits / words) if all_bits < 1000 * words else None,
        windows=total,
        method=model.config.method,
        seq_len=length,
        stride=stride,
        precision=precision,
        reads_future=not model.config.method_class.causal,
        future_price_bpb=flags / world.shards / all_bytes,
        documents=documents,
        whole=whole,
        link_settings=_optional_link_settings(model.config),
        losses=None if by_byte is None else functools.reduce(np.fmax, world.gather(by_byte)),
    )


def _optional_link_settings(config: ModelConfig) -> dict[str, int | None]:
    used = set(config.method_class.settings)
    if not (config.link_heads or config.uses_votes):
        used.discard("fade")  # it changes the priors, which only those have
    optional = (name for name in link_settings() if not config.specs()[name].default)
    return {name: getattr(config, name) or None if name in used else None for name in optional}


def evaluate(
    run: str | os.PathLike[str],
    data: Sequence[str | os.PathLike[str]] = (),
    *,
    reading: dict[str, Any] | None = None,
    mask: dict[str, Any] | None = None,
    device: str = "auto",
    note: Callable[[str], None] | None = None,
    packing: Progress | None = None,
    **scoring: Any,
) -> Evaluation:
    """Score a run on `data`, or without it on the run's validation split. Shards under torchrun.

    `reading` holds fields of ReadOptions. `mask` replaces some of the run's mask settings, say
    {"method": "local"}. `scoring` goes to `score`. Unless it says otherwise, documents are read
    whole where the model can.
    """
    world = join(device)
    model, header = read_model(run, **(mask or {}))
    reading, options = reading or {}, Scoring(**Scoring.among(scoring))
    if data:
        corpus, notes = _named_text(header, [os.fspath(path) for path in data], reading, packing)
    elif exports.locate(run):
        raise GzattnError(f"{run} is an export, which has no validation data: name text to score")
    else:
        corpus, notes = _validation_text(run, header, reading, packing)
    if {options.whole, options.seq_len, options.stride, options.chunks} == {None}:
        precision = hardware.pick_precision(options.precision, world.device)
        cause = passes.why_not_whole(model.config, corpus, world, precision)
        scoring["whole"] = not cause
        if cause and model.config.method_class.linked:
            notes.append(f"scoring in windows, since it cannot read the documents whole ({cause})")
    if note is not None:
        for line in notes:
            note(line)
    result = score(model.to(world.device).fuse(), corpus, world=world, **scoring)
    if not math.isfinite(result.bpb):
        raise GzattnError(f"the loss of {run} is not finite on this data: its training diverged")
    return result


def _named_text(
    header: checkpoint.Header, data: list[str], reading: dict[str, Any], packing: Progress | None
) -> tuple[Corpus, list[str]]:
    stored = header.settings
    options = ReadOptions.from_flat({"raw": stored.raw and not reading.get("encoding")} | reading)
    train = packed(header.train_digest)  # first, since packing the data may replace that pack
    corpus, which = open_corpus(data, options, packing), ""
    if train is not None:
        if shared := repeated(corpus, train).tolist():
            which = f" in {counted(len(shared), 'document')}, such as {corpus.name(shared[0])}"
    else:
        same_files = shares_training_files(stored.data, data, stored.part(ReadOptions), options)
        shared = same_files or corpus.digest == header.train_digest
    if shared:
        warn(
            f"this includes the run's training data{which}, so the score flatters the model: "
            "name other text"
        )
    return corpus, list(corpus.notes)


def _validation_text(
    run: str | os.PathLike[str],
    header: checkpoint.Header,
    reading: dict[str, Any],
    packing: Progress | None,
) -> tuple[Corpus, list[str]]:
    if reading.get("raw") or reading.get("encoding"):  # each excludes the other
        reading = {"raw": False, "encoding": ""} | reading
    settings = Settings.from_flat(header.settings.flat() | reading)
    settings = run_text.with_own_copies(settings, checkpoint.locate(run).parent)
    splits = run_text.open_text(settings, packing, header)
    if splits.validation.digest != header.validation_digest:
        warn("the validation data has changed since this run was trained")
    return splits.validation, list(splits.notes)
