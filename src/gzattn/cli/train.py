"""gzattn train"""

import shlex
from typing import Any

from gzattn.cli.console import printable
from gzattn.cli.flags import flags
from gzattn.cli.paths import Source, UserPath
from gzattn.cli.progress import Status
from gzattn.lm import training
from gzattn.lm.data.stdin import warn_if_piped
from gzattn.lm.training.hardware import keep_freed_memory
from gzattn.lm.training.loading import new_settings
from gzattn.lm.training.loop import RunOptions
from gzattn.lm.training.settings_file import read_settings
from gzattn.lm.training.world import finish
from gzattn.masks import MaskConfig
from gzattn.masks.config import warn_of_ignored


class _Display(Status):
    recent: float | None = None  # a running mean: single steps are noisy

    def step(self, metrics: training.Metrics, steps: int) -> None:
        self.recent = 0.9 * (self.recent or metrics.train_bpb) + 0.1 * metrics.train_bpb
        where = f"step {metrics.step:,}/{steps:,}"
        self.show("training", metrics.step, steps, f"{where}  {self.recent:.3f} bits/byte")
        if metrics.validation_bpb is not None:
            self.note(f"{where}: validation {metrics.validation_bpb:.3f} bits/byte")


@flags(RunOptions, training.Settings, but=["data"], presets=True)
def train(*data: Source, out: UserPath, config: UserPath | None = None, **settings: Any) -> None:
    """Train a byte-level language model.

    Flags override the settings file, which overrides the preset.
    A run that was paused or stopped goes on with --resume.

    Parameters
    ----------
    data
        Files, folders, globs or - for a pipe. Without any, text from Python's standard library.
    out
        The run's folder.
    config
        A TOML file of settings, named as these flags are.
    """
    keep_freed_memory()
    resume = settings.get("resume", False)
    given = (read_settings(config) if config else {}) | settings | ({"data": data} if data else {})
    warn_if_piped([*given.get("data", ()), *given.get("validation", ())])
    hint = f"continue with `gzattn train --out {shlex.quote(str(out))} --resume`"
    with _Display(hint) as display:
        if not resume:
            # A stored settings file names every setting, so there a default is no choice.
            own = new_settings(training.Settings.among(given))
            usual = training.Settings.resolve(preset=own.preset)
            mask = MaskConfig.among(given).items()
            chosen = [key for key, x in mask if key in settings or x != getattr(usual, key)]
            warn_of_ignored(own.method, chosen)
        saved = training.train(out, observer=display, **given)
        if saved.step < saved.settings.steps:
            display.note(f"paused: {hint}")
    finish()
    if display.leader:
        result = f"{out}: step {saved.step:,} of {saved.settings.steps:,}, {saved.bytes:,} bytes"
        for metrics in training.read_metrics(out)[-1:]:
            if metrics.validation_bpb is not None:
                result += f", {metrics.validation_bpb:.3f} bits per byte on a validation sample"
        print(printable(result))
