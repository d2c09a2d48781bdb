"""Scoring whole documents by a model or by a compressor, and timing the methods' steps."""

import bz2
import contextlib
import functools
import gzip
import itertools
import lzma
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch

from gzattn.errors import GzattnWarning, import_extra
from gzattn.lab.bench.timing import Call, race
from gzattn.lab.studies.links import mixing
from gzattn.lab.studies.links.mixing import Evidence
from gzattn.lab.studies.links.records import Scores
from gzattn.lm.data import Corpus
from gzattn.lm.model import ByteLM
from gzattn.lm.training import Settings, batches, hardware, passes
from gzattn.lm.training.trainer import Trainer
from gzattn.lm.training.world import World

_PPMD_ORDERS, _PPMD_MEMORY = (4, 5, 6, 8, 12, 16, 32), 2**28
_ROUNDS = 9


def documents(corpus: Corpus, each: float = math.inf, total: float = math.inf) -> list[Corpus]:
    """The first `each` bytes of every document, until there are `total` bytes."""
    chosen: list[Corpus] = []
    for start, stop in itertools.pairwise(corpus.offsets.tolist()):
        if total <= 0:
            break
        chosen.append(corpus.split(start)[1].split(int(min(stop - start, each)))[0])
        total -= chosen[-1].size
    return chosen


@torch.no_grad()
def read(model: ByteLM, document: Corpus, precision: str) -> Evidence:
    """In one pass if the method can stream, and else in windows that overlap by half."""
    config, world = model.config, World(0, 1, model.embedding.device)
    if config.method_class.streams:
        with warnings.catch_warnings():  # the study scores with and without, to compare the two
            warnings.filterwarnings("ignore", ".*fade", GzattnWarning)
            _, predictions = passes.whole(model, document, world, precision)
    else:
        stride = -(-config.seq_len // 2)
        _, predictions = passes.in_windows(model, document, world, config.seq_len, stride, None)
    votes = mixing.votes(batches.read_document(document, 0, 0, document.size), config)
    pieces, done = [], 0
    with contextlib.closing(predictions), hardware.autocast(precision, world.device):
        for _, _, batch, logits, _ in predictions:
            scored = batch.targets != batches.IGNORED
            logs, target = logits.float().cpu()[scored].log_softmax(1), batch.targets[scored]
            voted = votes.byte[done : done + len(target)].long()
            pieces.append((target, logs.gather(1, target[:, None])[:, 0], logs.gather(1, voted)))
            done += len(target)
    target, log_target, log_voted = map(torch.cat, zip(*pieces, strict=True))
    return Evidence(target, log_target, log_voted, *votes)


def bits(nats: torch.Tensor) -> float:
    return round(nats.double().sum().item() / math.log(2), 2)


def scores(evidence: Iterable[Evidence], weights: Sequence[float]) -> Scores:
    rows = [
        (len(own.target), bits(-own.log_target), bits(mixing.mixed_nats(own, weights)))
        for own in evidence
    ]
    return Scores(*map(list, zip(*rows, strict=True)))


def tuned_scores(evidence: Sequence[Evidence]) -> tuple[Scores, list[float]]:
    """With the match model's weights, which are tuned on this same evidence."""
    weights = mixing.tune(evidence)
    return scores(evidence, weights), weights


def ppmd(order: int) -> Callable[[bytes], bytes]:
    compress = import_extra("pyppmd", "--test").compress
    return functools.partial(compress, max_order=order, mem_size=_PPMD_MEMORY)


def compressed_bits(tested: Sequence[Corpus], tuning: Sequence[Corpus]) -> dict[str, list[int]]:
    """Each document alone, at each compressor's best level. `tuning` chooses PPMd's order."""

    def sizes(compress: Callable[[bytes], bytes], texts: Sequence[Corpus]) -> list[int]:
        return [8 * len(compress(text.read(0, text.size))) for text in texts]

    order = min(_PPMD_ORDERS, key=lambda order: sum(sizes(ppmd(order), tuning)))
    compressors: dict[str, Callable[[bytes], bytes]] = {
        "gzip": gzip.compress,
        "bzip2": bz2.compress,
        "xz": functools.partial(lzma.compress, preset=9 | lzma.PRESET_EXTREME),
        f"PPMd of order {order}": ppmd(order),
    }
    return {name: sizes(compress, tested) for name, compress in compressors.items()}


def step_seconds(
    arms: Mapping[str, Mapping[str, Any]], corpus: Corpus, world: World, precision: str
) -> dict[str, float]:
    """Timed in turn, masks included, so the ratios hold wherever and whenever the runs trained."""

    def stepper(given: Mapping[str, Any]) -> Call:
        settings = Settings.resolve(**given)
        trainer, steps = Trainer(settings, corpus, world, precision), itertools.count(1)

        def step() -> None:
            number = next(steps)
            for micro_batches in trainer.batches(range(number, number + 1)):
                trainer.step(1, micro_batches)

        return step

    with hardware.fork_rng(world.device):
        seconds = race({name: stepper(own) for name, own in arms.items()}, _ROUNDS, world.device)
    return {name: round(time, 6) for name, time in seconds.items()}
