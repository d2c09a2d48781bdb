"""Making the results that a folder still lacks. Under torchrun every process calls this."""

import importlib.metadata
import itertools
import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from gzattn.errors import GzattnError
from gzattn.lab.studies import measure
from gzattn.lab.studies.plan import Run
from gzattn.lab.studies.records import (
    EDGES,
    Curve,
    Data,
    Final,
    RunRecord,
    Split,
    comparable_records,
    read_records,
    record_path,
    replace_file,
    write_record,
)
from gzattn.lab.studies.scales import Scale, difference, other_data
from gzattn.lm import training
from gzattn.lm.data import ReadOptions, Splits, open_splits
from gzattn.lm.training import Observer, Settings, checkpoint
from gzattn.lm.training.hardware import pick_precision
from gzattn.lm.training.world import World, join
from gzattn.masks.scorers import SCORERS

RUNS = "runs"
_HARDWARE = "hardware.txt"

T = TypeVar("T")


def run_studies(
    runs: Sequence[Run],
    edges: bool,
    scale: Scale,
    sources: dict[str, Any],
    out: Path,
    device: str,
    max_minutes: float | None,
    observer: Observer,
    keep_rules: bool,
) -> bool:
    """Whether all is done; if not, time ran out. `sources` has `data` and `validation`.

    With `keep_rules`, a folder that was begun keeps its reading rules, whatever `scale` has.
    """
    deadline = time.monotonic() + 60 * (max_minutes or math.inf)
    world = join(device)
    if keep_rules and (rules := world.gather(world.lead(lambda: _reading_rules(out)))[0]):
        scale = replace(scale, settings=scale.settings | {"reading_rules": rules})
    shared = Settings.resolve(**scale.settings, **sources)
    splits = open_splits(shared.data, shared.part(ReadOptions), shared.validation, observer.packing)
    for note in splits.notes:
        observer.note(note)
    _check_enough(splits, [run.variant.seq_len for run in runs], scale, edges)
    data = Data(Split.of(splits.train), Split.of(splits.validation))
    study = _Study(scale, sources, out, splits, data, world, device, observer)

    done = study.decide(lambda: {record.name for record in comparable_records(out, scale, data)})
    waiting = [run for run in runs if run.name not in done]
    for scorer in sorted({run.variant.scorer for run in waiting}):
        SCORERS[scorer].make()  # a missing package is named now, not hours from now
    if len(waiting) < len(runs):
        observer.note(f"{len(runs) - len(waiting)} of {len(runs)} runs are done already")
    if edges and EDGES not in done:
        world.lead(lambda: write_record(out, measure.count_edges(splits.train, scale, data)))
    for number, run in enumerate(waiting, len(runs) - len(waiting) + 1):
        minutes = study.decide(lambda: deadline - time.monotonic()) / 60
        if minutes <= 0:
            return False
        observer.note(f"run {number} of {len(runs)}: {run.name}")
        if not study.complete(run, minutes):
            return False
    return True


def _reading_rules(out: Path) -> int | None:
    """Those of the folder's results, or else of its checkpoints. If they differ, the latest."""
    stored = [
        r.scale.settings.get("reading_rules", Settings.reading_rules) for r in read_records(out)
    ]
    begun = (path.parent for path in (out / RUNS).glob(f"*/{checkpoint.CHECKPOINT}"))
    headers = map(checkpoint.read_header, begun)
    return max(stored or [header.settings.reading_rules for header in headers], default=None)


def _check_enough(splits: Splits, lengths: list[int], scale: Scale, edges: bool) -> None:
    """Shorter windows would be filed under a length that they do not have."""
    for name, corpus, needed in (
        ("training", splits.train, max([0, *lengths, *(scale.lengths if edges else [])])),
        ("validation", splits.validation, max([0, *lengths])),
    ):
        if corpus.size < needed:
            raise GzattnError(
                f"the {name} data has {corpus.size:,} bytes, less than one window of {needed:,}: "
                f"give more{'' if scale.base == 'smoke' else ', or use --scale smoke'}"
            )


@dataclass(frozen=True)
class _Study:
    scale: Scale
    sources: dict[str, Any]
    out: Path
    splits: Splits
    data: Data
    world: World
    device: str
    observer: Observer

    def decide(self, question: Callable[[], T]) -> T:
        """The leader's answer, in every process: their clocks and views of the disk differ."""
        answers: list[Any] = self.world.gather(self.world.lead(question))
        return answers[0]

    def complete(self, run: Run, minutes: float) -> bool:
        """Train, score and write the result file; False if the time ran out first."""
        if self.decide(record_path(self.out, run.name).exists):  # another command got there first
            return True
        folder, given = self.out / RUNS / run.name, run.settings(self.scale)
        settings = Settings.resolve(**given)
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
            raise GzattnError(f"in run {run.name}, {error}") from error
        if header.step < settings.steps:
            return False

        model = training.load(folder).to(self.world.device)
        validation, world = self.splits.validation, self.world
        final = training.score(
            model, validation, chunks=self.scale.final_chunks, precision=precision, world=world
        )
        context, density = measure.context_scores(model, validation, self.scale, precision, world)
        if not math.isfinite(final.bpb + sum(context.values())):
            raise GzattnError(f"run {run.name} diverged: use a lower lr and another --out")
        stderr = None if final.stderr is None else round(final.stderr, 6)
        record = RunRecord(
            variant=run.variant,
            seed=run.seed,
            final=Final(round(final.bpb, 6), stderr, final.bytes, round(final.future_price_bpb, 6)),
            curve=self.decide(lambda: _curve(folder, self.scale.validation_steps)),
            context=context,
            density=density,
            parameters=sum(parameter.numel() for parameter in model.parameters()),
            settings=given,
            compressor=header.compressor,
            hardware=kinds,
            software={name: importlib.metadata.version(name) for name in ("gzattn", "torch")},
            scale=self.scale,
            data=self.data,
        )
        world.lead(lambda: write_record(self.out, record))
        self.observer.note(f"{run.name}: {final.bpb:.4f} bits per byte")
        return True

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
