"""gzattn train"""

import shlex
import sys
from typing import Any

from gzattn.cli.console import printable
from gzattn.cli.flags import flags
from gzattn.cli.paths import Source, UserPath
from gzattn.cli.progress import Status
from gzattn.lm import training
from gzattn.lm.data.stdin import warn_if_piped
from gzattn.lm.training.hardware import keep_freed_memory
from gzattn.lm.training.settings_file import read_settings


@flags(training.Settings, but=["data"], presets=True)
def train(
    *data: Source,
    out: UserPath,
    config: UserPath | None = None,
    resume: bool = False,
    overwrite: bool = False,
    allow_changes: bool = False,
    stop_at: int | None = None,
    max_minutes: float | None = None,
    fit_minutes: float | None = None,
    device: str = "auto",
    **settings: Any,
) -> None:
    """Train a byte-level language model.

    Flags override the settings file, which overrides the preset.

    Parameters
    ----------
    data
        Files, folders, globs or - for a pipe. Without any, text from Python's standard library.
    out
        The run's folder.
    config
        A TOML file of settings, named as these flags are.
    resume
        Continue the run in --out, with its own settings and data.
    overwrite
        Replace the run in --out.
    allow_changes
        Resume even with other data or optimisation settings.
    stop_at
        Pause after this step; --resume continues.
    max_minutes
        Pause after training this long; --resume continues.
    fit_minutes
        Shorten the schedule, as the run goes, so that it is complete after this long.
    device
        auto, cpu, cuda, cuda:N or mps.
    """

    class Display(Status, training.Observer):
        recent: float | None = None  # a running mean: single steps are noisy

        def step(self, metrics: training.Metrics, steps: int) -> None:
            self.recent = 0.9 * (self.recent or metrics.train_bpb) + 0.1 * metrics.train_bpb
            where = f"step {metrics.step:,}/{steps:,}"
            self.show("training", metrics.step, steps, f"{where}  {self.recent:.3f} bits/byte")
            if metrics.validation_bpb is not None:
                self.note(f"{where}: validation {metrics.validation_bpb:.3f} bits/byte")

    keep_freed_memory()
    given = (read_settings(config) if config else {}) | settings | ({"data": data} if data else {})
    warn_if_piped([*given.get("data", ()), *given.get("validation", ())], resume)
    hint = f"continue with `gzattn train --out {shlex.quote(str(out))} --resume`"
    with Display() as display:
        try:
            saved = training.train(
                out,
                resume=resume,
                overwrite=overwrite,
                allow_changes=allow_changes,
                stop_at=stop_at,
                max_minutes=max_minutes,
                fit_minutes=fit_minutes,
                device=device,
                observer=display,
                **given,
            )
        except training.Interrupted as stop:
            display.note(f"{stop}: {hint}")
            sys.exit(128 + stop.signum)
        if saved.step < saved.settings.steps:
            display.note(f"paused: {hint}")
    if display.speaks:
        result = f"{out}: step {saved.step:,} of {saved.settings.steps:,}, {saved.bytes:,} bytes"
        for metrics in training.read_metrics(out)[-1:]:
            if metrics.validation_bpb is not None:
                result += f", {metrics.validation_bpb:.3f} bits per byte on a validation sample"
        print(printable(result))
