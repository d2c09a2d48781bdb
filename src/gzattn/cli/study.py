"""gzattn study"""

import math
import sys
import time
from typing import Annotated, Any

from cyclopts import Parameter

from gzattn.cli.console import note
from gzattn.cli.flags import flags
from gzattn.cli.paths import UserPath
from gzattn.cli.progress import Status
from gzattn.cli.study_choice import choose
from gzattn.errors import GzattnError
from gzattn.lab.studies.runs import Workshop
from gzattn.lm import training
from gzattn.lm.training.hardware import keep_freed_memory
from gzattn.lm.training.settings import Sources
from gzattn.lm.training.settings_file import read_settings
from gzattn.lm.training.world import join, launch_rank
from gzattn.masks.limits import check_int

_SEVERAL = Parameter(consume_multiple=True)
_HINT = "repeat the command to continue"


class _Display(Status, training.Observer):
    def step(self, metrics: training.Metrics, steps: int) -> None:
        self.show("training", metrics.step, steps, f"step {metrics.step:,}/{steps:,}")


@flags(Sources, but=["data"], presets=True)
def study(
    name: str,
    /,
    *,
    scale: str = "cpu",
    data: Annotated[list[str] | None, _SEVERAL] = None,
    test: Annotated[list[str] | None, _SEVERAL] = None,
    out: UserPath | None = None,
    dry_run: bool = False,
    report_only: bool = False,
    seeds: Annotated[list[int] | None, _SEVERAL] = None,
    max_minutes: float | None = None,
    config: UserPath | None = None,
    device: str = "auto",
    **settings: Any,
) -> None:
    """Run the study of lz, or the paper's experiments, and write a report.

    Studies in one folder share their runs. Repeat a command to continue it.

    Parameters
    ----------
    name
        links, for lz. For the paper's masks: main, ablation, scaling, learned, context, edges,
        controls, or all for those seven.
    scale
        cpu (hours on a laptop), paper (the paper's set-up) or smoke (seconds, as a check).
    data
        Files, folders or globs, as for train.
    test
        For links: documents to score once, at the end, beside four compressors.
    out
        The folder for results, checkpoints and reports.
    dry_run
        List the runs and their cost, and train nothing.
    report_only
        Write the report from the result files in --out, at whatever scale they have.
    seeds
        Run these seeds instead of the scale's. The report covers all that are in --out.
    max_minutes
        Pause after this long, and report what is done.
    config
        A TOML file of train's settings, on top of the scale's, for every run.
    device
        auto, cpu, cuda, cuda:N or mps.
    """
    if dry_run and report_only:
        raise GzattnError("--dry-run writes nothing and --report-only writes a report: choose one")
    if out is not None and out.exists() and not out.is_dir():
        raise GzattnError(f"{out} is a file: name a folder with --out")
    if max_minutes is not None and not max_minutes > 0:
        raise GzattnError(f"--max-minutes must be above 0, not {max_minutes}")
    for seed in seeds or ():
        check_int("each of --seeds", seed, 0, 2**63 - 1)
    validation = settings.pop("validation", ())
    changes = (read_settings(config) if config else {}) | settings
    chosen = choose(name, scale, changes, seeds, test or ())
    if dry_run:
        listing = chosen.listing(chosen.done(out) if out else set())
        if launch_rank() == 0:
            print(listing)
        return
    if out is None:
        raise GzattnError("a study needs a folder for its results: name one with --out")
    if not report_only:
        if not data:
            raise GzattnError("a study needs text: name it with --data, or use --report-only")
        sources = {"data": data, "validation": validation}
        deadline = time.monotonic() + 60 * (max_minutes or math.inf)
        keep_freed_memory()
        with _Display() as display:
            try:
                whole = chosen.run(Workshop(out, sources, join(device), device, display, deadline))
            except training.Interrupted as stop:
                display.note(f"{stop}: {_HINT}")
                sys.exit(128 + stop.signum)
            if not whole:
                display.note(f"paused: {_HINT}")
                if not chosen.done(out):
                    return
    if launch_rank() == 0:
        encoding = sys.stdout.encoding or "utf-8"
        print(chosen.report(out).encode(encoding, "replace").decode(encoding), end="")
        note(f"wrote {out / name}.html, .md and .json")
