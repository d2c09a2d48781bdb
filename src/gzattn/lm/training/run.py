"""The run directory: its lock, its metrics, and writes that a crash cannot tear."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from gzattn.errors import GzattnError
from gzattn.files import replacing, sync
from gzattn.lm.model import ByteLM
from gzattn.lm.run_files import METRICS, RUN_FILES, SETTINGS, TENSORBOARD
from gzattn.lm.training import checkpoint, exports
from gzattn.lm.training.checkpoint import CHECKPOINT, Header
from gzattn.lm.training.optimizers import Optimizers
from gzattn.lm.training.settings import Settings
from gzattn.lm.training.settings_file import settings_text

_LOCK = ".lock"
_SCRATCH = ".saving"


@dataclass(frozen=True)
class Metrics:
    """One step, and one line of metrics.jsonl."""

    step: int
    bytes: int
    seconds: float  # in training steps alone, summed over resumes
    lr: float
    grad_norm: float
    train_bpb: float
    validation_bpb: float | None


def _whole_lines(path: Path) -> Iterator[tuple[Metrics, int]]:
    """Each line's metrics and size, up to the first that a crash tore."""
    if not path.exists():
        return
    with path.open("rb") as file:
        for line in file:
            try:
                metrics = Metrics(**json.loads(line))
            except (ValueError, TypeError):
                return
            if line.endswith(b"\n"):
                yield metrics, len(line)


def read_metrics(run: str | os.PathLike[str]) -> list[Metrics]:
    return [metrics for metrics, _ in _whole_lines(Path(run, METRICS))]


class RunWriter:
    """The one writer of a run directory. Only the leading process calls its methods."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._resources = contextlib.ExitStack()
        self._tensorboard: Any = None
        self._written: Settings | None = None

    def claim(self, resume: bool, overwrite: bool) -> None:
        """Take the lock, which the system releases however this process ends."""
        if self.path.exists() and not self.path.is_dir():
            raise GzattnError(f"{self.path} is a file: name a folder with --out")
        if resume and not (self.path / CHECKPOINT).exists():
            raise GzattnError(f"{self.path} holds no run to resume: start it without --resume")
        made = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._resources.enter_context(filelock.FileLock(self.path / _LOCK, timeout=0))
        except filelock.Timeout:
            raise GzattnError(
                f"another trainer is writing {self.path}: stop it, or choose another --out"
            ) from None
        if made:
            self._resources.callback(self._remove_if_unused)
        if exports.locate(self.path) and (self.path / exports.WEIGHTS).is_file():
            raise GzattnError(
                f"{self.path} holds {exports.WEIGHTS}, which a run would hide: choose another --out"
            )
        present = [name for name in RUN_FILES if (self.path / name).exists()]
        if present and not (resume or overwrite):
            raise GzattnError(
                f"{self.path} already holds a run ({present[0]}): continue it with --resume, "
                "replace it with --overwrite, or choose another --out"
            )

    def _remove_if_unused(self) -> None:
        if os.listdir(self.path) == [_LOCK]:
            shutil.rmtree(self.path, ignore_errors=True)

    def begin(self, header: Header, tensorboard: bool) -> None:
        """Bring the other files in line with the checkpoint, which may be behind them."""
        self._write_settings(header.settings)
        lines = _whole_lines(self.path / METRICS)
        kept = sum(size for metrics, size in lines if metrics.step <= header.step)
        with self._writing(METRICS), (self.path / METRICS).open("ab") as file:
            file.truncate(kept)
        if header.step == 0:
            for events in (self.path / TENSORBOARD).glob("events.out.tfevents.*"):
                events.unlink()
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter  # optional; `train` has checked

            board = SummaryWriter(self.path / TENSORBOARD, purge_step=header.step + 1)
            self._tensorboard = self._resources.enter_context(board)

    def log(self, metrics: Metrics) -> None:
        with self._writing(METRICS), (self.path / METRICS).open("ab", buffering=0) as file:
            line, size = json.dumps(vars(metrics)).encode() + b"\n", file.tell()
            if file.write(line) < len(line):
                file.truncate(size)
                raise OSError("the disk is full")
        if self._tensorboard is not None:
            with self._writing(TENSORBOARD):
                for name, value in vars(metrics).items():
                    if name != "step" and value is not None:
                        self._tensorboard.add_scalar(name, value, metrics.step)

    def save(self, header: Header, model: ByteLM, optimizer: Optimizers) -> None:
        if (self.path / METRICS).exists():  # the checkpoint must never get ahead of the metrics
            with self._writing(METRICS):
                sync(self.path / METRICS)
        with self._writing(CHECKPOINT), replacing(self.path / CHECKPOINT, _SCRATCH) as draft:
            checkpoint.write(draft, header, model, optimizer)
            if header.settings != self._written:  # a crash must not leave those of another run
                (self.path / SETTINGS).unlink(missing_ok=True)
        self._write_settings(header.settings)

    def _write_settings(self, settings: Settings) -> None:
        if settings != self._written:
            with self._writing(SETTINGS), replacing(self.path / SETTINGS, _SCRATCH) as draft:
                draft.write_bytes(settings_text(settings).encode(errors="replace"))
            self._written = settings

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            saved = (self.path / CHECKPOINT).exists()
            then = "continue from the last checkpoint with --resume" if saved else "start again"
            raise GzattnError(
                f"cannot write {self.path / name} ({error.strerror or error}): "
                f"make room or mend the cause, then {then}"
            ) from error

    def close(self) -> None:
        self._resources.close()
