"""Progress on standard error: a bar in a terminal, and now and then a line in a log."""

import datetime
import sys
import time
import warnings
from typing import Self

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from gzattn.cli.console import console, note, printable
from gzattn.errors import GzattnWarning
from gzattn.lm.training import Interrupted, Metrics, Observer
from gzattn.lm.training.world import launch_rank

_LOG_SECONDS = 15


class Status(Observer):
    """Shows one task at a time. Under torchrun only the first process speaks."""

    def __init__(self, hint: str = "") -> None:
        """`hint` says how to go on after training was stopped."""
        self.leader, self.hint = launch_rank() == 0, hint
        terminal = console(stderr=True)
        self._live = self.leader and terminal.is_interactive
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=None),
            TaskProgressColumn(),
            TextColumn("{task.fields[detail]}", markup=False),
            console=terminal,
            transient=True,
            refresh_per_second=2,
            redirect_stdout=False,
            disable=not self._live,
        )
        self._row = self._bar.add_task("", detail="", visible=False)
        self._task = ""
        self._done = self._first = 0
        self._began = self._logged = time.monotonic()

    def __enter__(self) -> Self:
        if not self.leader:
            warnings.simplefilter("ignore", GzattnWarning)
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._live:
            self._bar.stop()
        if isinstance(error, Interrupted):
            self.note(f"{error}: {self.hint}")
            sys.exit(128 + error.signum)

    def note(self, message: str) -> None:
        if self._live:
            self._bar.console.print(printable(message), soft_wrap=True)
        elif self.leader:
            note(message)

    def packing(self, done: int, total: int) -> None:
        self.show("reading", done, total)

    def step(self, metrics: Metrics, steps: int) -> None:
        self.show("training", metrics.step, steps, f"step {metrics.step:,}/{steps:,}")

    def show(self, task: str, done: int, total: int, detail: str = "") -> None:
        now = time.monotonic()
        if task != self._task or done < self._done:
            self._task, self._first, self._began, self._logged = task, done, now, now
        self._done = done
        if done > self._first:
            left = (now - self._began) * max(total - done, 0) / (done - self._first)
            detail = f"{detail}  {datetime.timedelta(seconds=round(left))} left".strip()
        if self._live:
            self._bar.update(
                self._row,
                description=task,
                completed=done,
                total=total,
                detail=detail,
                visible=True,
            )
        elif now - self._logged >= _LOG_SECONDS:
            self._logged = now
            self.note(f"{task} {done / max(total, 1):.0%}  {detail}")
