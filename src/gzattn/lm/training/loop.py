"""Training from start or checkpoint to the last step. The library prints nothing itself."""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gzattn.errors import GzattnError, import_extra, warn
from gzattn.lm.data import Corpus, Splits
from gzattn.lm.training import checkpoint, hardware, run_text
from gzattn.lm.training.batches import TrainingWindows
from gzattn.lm.training.checkpoint import Header
from gzattn.lm.training.evaluation import score
from gzattn.lm.training.loading import new_settings, opened_model
from gzattn.lm.training.pacing import Pacer
from gzattn.lm.training.resume import (
    check_same_data,
    check_steps_left,
    resumed_settings,
    trains_otherwise,
)
from gzattn.lm.training.run import Metrics, RunWriter
from gzattn.lm.training.settings import Settings, with_absolute_paths
from gzattn.lm.training.signals import Interrupted, stop_requests
from gzattn.lm.training.trainer import Trainer
from gzattn.lm.training.world import OnDevice, World, join
from gzattn.schema import MAX_INT, setting

_BYTES_PER_ROW = 250  # of data; a table with this few rows did well in two passes
_MEMORISING_PASSES = 1.5  # with fewer, a large table still did better than such a small one


@dataclasses.dataclass(frozen=True)
class RunOptions(OnDevice):
    resume: bool = setting(False, "Continue the run in --out, with its own settings and data.")
    overwrite: bool = setting(False, "Replace the run in --out.")
    allow_changes: bool = setting(False, "Resume even with other data or optimisation settings.")
    stop_at: int | None = setting(None, "Pause after this step.", ge=1, le=MAX_INT)
    max_minutes: float | None = setting(None, "Pause after training this long.", gt=0)
    fit_minutes: float | None = setting(None, "Shorten the schedule to end after this long.", gt=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resume and self.overwrite:
            raise GzattnError("--resume continues a run and --overwrite replaces it: choose one")
        if self.allow_changes and not self.resume:
            raise GzattnError("--allow-changes applies to a resumed run: add --resume")


class Observer:
    """Override these to follow a run. Only the leading process calls them."""

    def note(self, message: str) -> None:
        """A fact about the data or the set-up."""

    def packing(self, done: int, total: int) -> None:
        """Progress in reading the data."""

    def step(self, metrics: Metrics, steps: int) -> None:
        """One more step of `steps` is done, logged and, if that was due, saved."""


def train(out: str | os.PathLike[str], *, observer: Observer | None = None, **given: Any) -> Header:
    """Train into the folder `out`, and give the header of the checkpoint left there.

    `given` are RunOptions, and settings on top of a preset or, on resuming, of the run's own.
    Under torchrun every process calls this. After Ctrl-C or SIGTERM it saves and raises
    `Interrupted`.
    """
    options = RunOptions.take(given)
    resume, allow_changes = options.resume, options.allow_changes
    given, world = with_absolute_paths(given, "."), join(options.device)
    init, own = given.get("init"), Path(out).resolve()
    if init and not resume and Path(init).resolve() in (own, own / checkpoint.CHECKPOINT):
        raise GzattnError("the new run would replace the one in --init: choose another --out")
    observer = observer if observer is not None and world.leader else Observer()
    with (
        contextlib.closing(RunWriter(Path(out))) as run,
        hardware.fork_rng(world.device),
        hardware.explain_oom("lower --micro-batch, or pass --checkpoint-activations"),
    ):
        world.lead(run.claim, resume, options.overwrite)
        old = checkpoint.read_header(run.path) if resume else None
        settings = resumed_settings(old, given, allow_changes) if old else new_settings(given)
        precision = hardware.pick_precision(settings.precision, world.device)
        world = world.split(settings.context_parallel)
        _check_machine(settings, world, precision)
        compressor = checkpoint.compressor_name(settings.model)
        settings = run_text.with_own_copies(settings, run.path)
        splits = _open_data(settings, None if allow_changes else old, world, observer)
        if not (old or settings.init or "ngram_rows" in given):
            settings = _with_fitting_table(settings, splits.train, observer)
        world.lead(run_text.keep_piped, settings, run.path)
        settings = run_text.with_own_copies(settings, run.path)
        reached = (old.step, old.bytes, old.seconds) if old else (0, 0, 0.0)
        stored = header = Header(settings, *reached, *splits.digests, compressor)
        if old:
            check_same_data(old, settings, splits, allow_changes)
            checkpoint.check_compressor(old, settings.model)
            if trains_otherwise(old, header):
                check_steps_left(header, options.stop_at)
                stored = old  # a change is recorded only with the first weights that it has trained

        trainer = Trainer(settings, splits.train, world, precision)
        if old:
            checkpoint.restore(run.path, trainer.model, trainer.optimizer)
        elif settings.init:
            with opened_model(settings.init) as (_, fill):
                fill(trainer.model)
        _describe(trainer, header.step, options.fit_minutes, observer)
        with stop_requests() as signalled:
            if old is None or dataclasses.replace(old, compressor=stored.compressor) != stored:
                world.lead(run.save, stored, trainer.model, trainer.optimizer)
            world.lead(run.begin, stored, settings.tensorboard)
            if old is None:
                world.lead(run_text.drop_other_copies, settings, run.path)
            return _steps(trainer, splits.validation, run, header, observer, signalled, options)


def _check_machine(settings: Settings, world: World, precision: str) -> None:
    if settings.batch_size < world.replicas:
        takers = "processes" if world.shards == 1 else f"groups of {world.shards} processes"
        raise GzattnError(
            f"a batch of {settings.batch_size} cannot be shared by {world.replicas} {takers}: "
            f"raise --batch-size to {world.replicas} or more"
        )
    share = -(-settings.batch_size // world.replicas)
    hardware.check_training_fits(settings, share, precision, world.device)
    if settings.tensorboard:
        import_extra("tensorboard", "--tensorboard")


def _open_data(settings: Settings, old: Header | None, world: World, observer: Observer) -> Splits:
    splits = run_text.open_text(settings, observer.packing, old)
    for note in splits.notes:
        observer.note(note)
    if len(set(world.gather(splits.digests))) > 1:
        raise GzattnError("the processes read different data: give every node the same files")
    return splits


def _passes(settings: Settings, windows: TrainingWindows) -> float:
    return settings.steps * settings.batch_size / windows.per_epoch


def _most_rows(settings: Settings, windows: TrainingWindows) -> int:
    """Of n-grams. A larger table would learn the data by heart."""
    fitting = max(windows.per_epoch * windows.length // _BYTES_PER_ROW, 1)
    return fitting if _passes(settings, windows) > _MEMORISING_PASSES else settings.ngram_rows


def _with_fitting_table(settings: Settings, corpus: Corpus, observer: Observer) -> Settings:
    rows = _most_rows(settings, TrainingWindows(corpus, settings.seq_len, settings.seed))
    if rows >= settings.ngram_rows:
        return settings
    observer.note(f"the data is read more than once, so the table of n-grams has {rows:,} rows")
    return dataclasses.replace(settings, ngram_rows=rows)


def _describe(trainer: Trainer, step: int, fit_minutes: float | None, observer: Observer) -> None:
    settings, windows, world = trainer.settings, trainer.windows, trainer.world
    if windows.length < settings.model.seq_len:
        warn(
            f"the training data is shorter than the context of {settings.model.seq_len:,} bytes, "
            f"so each window has only {windows.length:,}: give more data"
        )
    if settings.ngram_rows > (most_rows := _most_rows(settings, windows)):
        smaller = "" if settings.init else f", or --ngram-rows {most_rows}"
        warn(
            f"from the second pass on, {settings.ngram_rows:,} rows of n-grams learn this data by "
            f"heart: give more data or fewer --steps{smaller}"
        )
    parameters = sum(parameter.numel() for parameter in trainer.model.parameters())
    observer.note(
        f"{parameters:,} parameters, {settings.model.method}, {settings.model.positions} positions;"
        f" {trainer.precision} on {world.device}"
        + (f" in {world.size} processes" if world.size > 1 else "")
        + (f", {world.shards} for each sequence" if world.shards > 1 else "")
    )
    plan = (
        f"{settings.steps:,} steps of {settings.batch_size} x {windows.length:,} bytes, "
        f"{_passes(settings, windows):.3g} passes over the data"
    )
    if settings.init:
        plan += f", from the weights of {settings.init}"
    if fit_minutes:
        plan += f", or as many as fit in {fit_minutes:g} min"
    if step == settings.steps:
        plan += "; all are done already, so nothing is trained"
    elif step:
        plan += f"; resuming after step {step:,}"
    observer.note(plan)


def _steps(
    trainer: Trainer,
    validation: Corpus,
    run: RunWriter,
    saved: Header,
    observer: Observer,
    signalled: Callable[[], int],
    options: RunOptions,
) -> Header:
    """From the checkpoint `saved` on. Gives the header of the last one."""
    settings, model, world = trainer.settings, trainer.model, trainer.world
    last = min(settings.steps, options.stop_at or settings.steps)
    steps = range(saved.step + 1, last + 1)
    deadline = time.monotonic() + 60 * (options.max_minutes or math.inf)
    pacer = Pacer(settings, options.fit_minutes, world) if options.fit_minutes else None
    seen, seconds, saved_at = saved.bytes, saved.seconds, time.monotonic()
    with contextlib.closing(trainer.batches(steps)) as batches:
        for step in steps:
            began = time.monotonic()
            bpb, norm = trainer.step(step, next(batches))
            now = time.monotonic()
            seen, seconds = seen + trainer.step_bytes, seconds + now - began
            _check_finite(bpb + norm, step, saved)

            # Clocks and signals differ between processes; one that wants to stop stops all.
            late, save_due, signum = world.max(
                [now >= deadline, now - saved_at >= 60 * settings.save_minutes, signalled()]
            )
            ending = late or step in (last, trainer.settings.steps)
            validates = ending or (settings.eval_every and step % settings.eval_every == 0)
            if saves := validates or save_due or signum:  # never weights that nothing has tried
                chunks, precision = settings.eval_chunks if validates else 1, trainer.precision
                tried = score(model, validation, chunks=chunks, precision=precision, world=world)
                _check_finite(tried.bpb, step, saved)
            lr = trainer.settings.lr_at(step)
            metrics = Metrics(step, seen, seconds, lr, norm, bpb, tried.bpb if validates else None)
            if pacer is not None and step < trainer.settings.steps:
                trainer.settings = pacer.plan(step, trainer.settings)
            world.lead(run.log, metrics)
            if saves:
                saved = dataclasses.replace(
                    saved, settings=trainer.settings, step=step, bytes=seen, seconds=seconds
                )
                world.lead(run.save, saved, model, trainer.optimizer)
            observer.step(metrics, trainer.settings.steps)
            saved_at = time.monotonic() if saves else saved_at
            if signum or ending:
                break
    (signum,) = world.max([signalled()])  # it may have come during the last save
    if signum:
        raise Interrupted(signum, saved.step)
    return saved


def _check_finite(value: float, step: int, saved: Header) -> None:
    if not math.isfinite(value):
        raise GzattnError(
            f"the loss or its gradient is not finite at step {step}; the checkpoint of step "
            f"{saved.step} is kept: use --resume --allow-changes with a lower --lr"
        )
