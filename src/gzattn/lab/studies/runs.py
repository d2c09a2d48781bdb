"""Training a study's runs in its folder, so that a command can be repeated until all are done."""

import importlib.metadata
import itertools
import math
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gzattn.errors import GzattnError
from gzattn.lab.studies import measure
from gzattn.lab.studies.records import Curve, Data, Split, replace_file
from gzattn.lab.studies.scales import difference, other_data, validation_steps
from gzattn.lm import training
from gzattn.lm.data import ReadOptions, Splits, open_splits
from gzattn.lm.training import Observer, Settings, checkpoint
from gzattn.lm.training.hardware import pick_precision
from gzattn.lm.training.world import World

RUNS = "runs"
_HARDWARE = "hardware.txt"

T = TypeVar("T")


class Trained(NamedTuple):
    folder: Path
    precision: str
    compressor: str | None
    curve: Curve
    hardware: list[str]


@dataclass
class Workshop:
    """Under torchrun every process has one, and makes the same calls."""

    out: Path
    sources: dict[str, Any]  # `data` and `validation`
    world: World
    device: str
    observer: Observer
    deadline: float  # by time.monotonic
    splits: Splits = field(init=False)
    data: Data = field(init=False)

    def open(self, settings: Mapping[str, Any]) -> None:
        """Read the data, as the settings that all runs share would."""
        shared = Settings.resolve(**settings, **self.sources)
        options, packing = shared.part(ReadOptions), self.observer.packing
        self.splits = open_splits(shared.data, options, shared.validation, packing)
        self.data = Data(Split.of(self.splits.train), Split.of(self.splits.validation))
        for note in self.splits.notes:
            self.observer.note(note)

    def check_enough(self, train: int, validation: int, scale: str) -> None:
        """Shorter windows would be filed under a length that they do not have."""
        for name, corpus, needed in (
            ("training", self.splits.train, train),
            ("validation", self.splits.validation, validation),
        ):
            if corpus.size < needed:
                raise GzattnError(
                    f"the {name} data has {corpus.size:,} bytes, less than one window of "
                    f"{needed:,}: give more{'' if scale == 'smoke' else ', or use --scale smoke'}"
                )

    def decide(self, question: Callable[[], T]) -> T:
        """The leader's answer, in every process: their clocks and views of the disk differ."""
        answers: list[Any] = self.world.gather(self.world.lead(question))
        return answers[0]

    def minutes_left(self) -> float:
        return self.decide(lambda: self.deadline - time.monotonic()) / 60

    def train(self, name: str, given: dict[str, Any], minutes: float) -> Trained | None:
        """Begin or resume a run. None if the time ran out before its last step."""
        folder, settings = self.out / RUNS / name, Settings.resolve(**given)
        precision = pick_precision(settings.precision, self.world.device)
        kind = measure.hardware_kind(self.world, precision)
        reached, kinds = self.decide(lambda: self._prepare(folder, settings, kind))
        try:
            header = training.train(
                folder,
                resume=reached is not None,
                overwrite=reached is None,  # all that can be left is the log of a lost checkpoint
                max_minutes=None if math.isinf(minutes) else minutes,
                device=self.device,
                observer=_StepsOnly(self.observer),
                **given | self.sources,
            )
        except GzattnError as error:
            raise GzattnError(f"in run {name}, {error}") from error
        if header.step < settings.steps:
            return None
        curve = self.decide(lambda: _curve(folder, validation_steps(given)))
        return Trained(folder, precision, header.compressor, curve, kinds)

    def _prepare(self, folder: Path, settings: Settings, kind: str) -> tuple[int | None, list[str]]:
        """The step of the run's checkpoint, if any, and the kinds of hardware that train it."""
        reached, kinds, log = None, [], folder / _HARDWARE
        if (folder / checkpoint.CHECKPOINT).exists():
            header = checkpoint.read_header(folder)
            cause = difference(header.settings.flat(), settings.flat())
            if not cause and (header.train_digest, header.validation_digest) != self.data.digests:
                cause = other_data(header.settings.flat(), settings.flat())
            if cause:
                raise GzattnError(
                    f"{folder} was begun with {cause}: repeat the first command, "
                    "or remove that folder to start the run again"
                )
            reached = header.step
        if reached:
            kinds = log.read_text("utf-8").splitlines() if log.exists() else ["unknown", kind]
        if reached != settings.steps:
            kinds = list(dict.fromkeys([*kinds, kind]))
            replace_file(log, "\n".join(kinds).encode())
        return reached, kinds


class _StepsOnly(Observer):
    """Training's notes on the data would be the same for every run."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def step(self, metrics: training.Metrics, steps: int) -> None:
        self._observer.step(metrics, steps)


def _curve(folder: Path, steps: list[int]) -> Curve:
    """The scheduled validations alone: a pause adds one of its own, which other runs lack."""
    log = training.read_metrics(folder)
    spans = [log[start:stop] for start, stop in itertools.pairwise([0, *steps])]
    scores = [bpb for span in spans if span and (bpb := span[-1].validation_bpb) is not None]
    if [m.step for m in log] != list(range(1, steps[-1] + 1)) or len(scores) < len(steps):
        raise GzattnError(f"the metrics in {folder} have gaps: remove it to start the run again")
    return Curve(
        steps=steps,
        seconds=[round(span[-1].seconds, 4) for span in spans],
        train_bpb=[round(statistics.fmean(m.train_bpb for m in span), 6) for span in spans],
        validation_bpb=[round(bpb, 6) for bpb in scores],
    )


def software() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("gzattn", "torch")}
