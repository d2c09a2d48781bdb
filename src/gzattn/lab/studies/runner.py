"""Carrying out a study's jobs, so that a command can be repeated until all are done."""

import importlib.metadata
import itertools
import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gzattn.errors import GzattnError
from gzattn.files import write_file
from gzattn.lab import machine
from gzattn.lab.studies.records import Curve, Data, Split, write_record
from gzattn.lab.studies.scales import difference, validation_steps
from gzattn.lm import training
from gzattn.lm.data import Corpus, ReadOptions, open_corpus, open_splits
from gzattn.lm.data.overlap import repeated
from gzattn.lm.model import ByteLM
from gzattn.lm.training import Observer, Settings, checkpoint
from gzattn.lm.training.hardware import pick_precision
from gzattn.lm.training.world import World

RUNS = "runs"
_HARDWARE = "hardware.txt"


class Job(NamedTuple):
    """One cell of a study's plan, which gives one result file."""

    name: str
    measure: Callable[["Runner"], Any]  # gives the record
    settings: dict[str, Any] | None = None  # that it trains with; without, the leader works alone
    windows: float | None = None  # that it scores, if --dry-run is to list it
    check: Callable[["Runner"], object] | None = None  # names a lack now, not hours from now


class Paused(Exception):
    """The time ran out."""


@dataclass
class Runner:
    """Under torchrun every process has one, and makes the same calls.

    The leader reads the clock and the disk for all, because their views of both differ.
    """

    out: Path
    sources: dict[str, Any]  # `data` and `validation`
    world: World
    device: str
    observer: Observer
    deadline: float  # by time.monotonic

    def open(self, settings: Mapping[str, Any], test: Sequence[str]) -> None:
        """Read the data, as the settings that all runs share would."""
        shared = Settings.resolve(**settings, **self.sources)
        options, packing = shared.part(ReadOptions), self.observer.packing
        self.splits = open_splits(shared.data, options, shared.validation, packing)
        self.data = Data(Split.of(self.splits.train), Split.of(self.splits.validation))
        self.precision = pick_precision(shared.precision, self.world.device)
        for note in self.splits.notes:
            self.observer.note(note)
        if not test:
            return
        self.test = open_corpus(test, options, packing)
        for note in self.test.notes:
            self.observer.note(note)
        for role, other in self._by_role():
            if len(both := repeated(self.test, other)):
                raise GzattnError(
                    f"the test document {self.test.name(both[0])} is also in the {role} data, "
                    "whole or in large part: remove it from one side"
                )

    def _by_role(self) -> list[tuple[str, Corpus]]:
        return [("training", self.splits.train), ("validation", self.splits.validation)]

    def check_enough(self, train: int, validation: int, scale: str) -> None:
        """Shorter windows would be filed under a length that they do not have."""
        for (name, corpus), needed in zip(self._by_role(), (train, validation), strict=True):
            if corpus.size < needed:
                raise GzattnError(
                    f"the {name} data has {corpus.size:,} bytes, less than one window of "
                    f"{needed:,}: give more{'' if scale == 'smoke' else ', or use --scale smoke'}"
                )

    def complete(self, job: Job, folder: Path, heading: str) -> None:
        """Write the job's result into `folder`, unless another command got there first."""
        if self.world.lead((folder / f"{job.name}.json").exists):
            return
        self._minutes_left()
        self.observer.note(f"{heading}: {job.name}")
        record = job.measure(self) if job.settings else self.world.lead(lambda: job.measure(self))
        self.world.lead(lambda: write_record(folder, record))

    def _minutes_left(self) -> float:
        if (seconds := self.world.lead(lambda: self.deadline - time.monotonic())) <= 0:
            raise Paused
        return seconds / 60

    def train(self, name: str, given: dict[str, Any]) -> dict[str, Any]:
        """Begin or resume a run. Gives the fields that the record of every trained run has."""
        folder, settings = self.out / RUNS / name, Settings.resolve(**given)
        kind, minutes = machine.hardware_kind(self.world, self.precision), self._minutes_left()
        reached, kinds = self.world.lead(lambda: self._prepare(folder, settings, kind))
        try:
            header = training.train(
                folder,
                resume=reached is not None,
                overwrite=reached is None,  # all that can be left is the log of a lost checkpoint
                max_minutes=minutes,
                device=self.device,
                observer=_StepsOnly(self.observer),
                **given | self.sources,
            )
        except GzattnError as error:
            raise GzattnError(f"in run {name}, {error}") from error
        if header.step < settings.steps:
            raise Paused
        return {
            "data": self.data,
            "curve": self.world.lead(lambda: _curve(folder, validation_steps(given))),
            "parameters": sum(parameter.numel() for parameter in self.load(name).parameters()),
            "hardware": kinds,
            "software": {own: importlib.metadata.version(own) for own in ("gzattn", "torch")},
        }

    def load(self, name: str, **mask: Any) -> ByteLM:
        return training.load(self.out / RUNS / name, **mask).to(self.world.device)

    def announce(self, name: str, bpb: float, *others: float) -> None:
        """A run's final score, which like its `others` must be finite."""
        if not math.isfinite(bpb + sum(others)):
            raise GzattnError(f"run {name} diverged: use a lower lr and another --out")
        self.observer.note(f"{name}: {bpb:.4f} bits per byte")

    def _prepare(self, folder: Path, settings: Settings, kind: str) -> tuple[int | None, list[str]]:
        """The step of the run's checkpoint, if any, and the kinds of hardware that train it."""
        reached, kinds, log = None, [], folder / _HARDWARE
        if (folder / checkpoint.CHECKPOINT).exists():
            header = checkpoint.read_header(folder)
            same_data = header.digests == self.data.digests
            if cause := difference(header.settings.flat(), settings.flat(), same_data):
                raise GzattnError(
                    f"{folder} was begun with {cause}: repeat the first command, "
                    "or remove that folder to start the run again"
                )
            reached = header.step
        if reached:
            kinds = log.read_text("utf-8").splitlines() if log.exists() else ["unknown", kind]
        if reached != settings.steps:
            kinds = list(dict.fromkeys([*kinds, kind]))
            write_file(log, "\n".join(kinds).encode())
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
