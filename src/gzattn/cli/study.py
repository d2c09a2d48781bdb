"""gzattn study"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from gzattn.cli.flags import flags
from gzattn.cli.paths import UserPath
from gzattn.errors import GzattnError
from gzattn.lm.training.settings import Sources

if TYPE_CHECKING:
    from gzattn.lab.studies.plan import Run
    from gzattn.lab.studies.scales import Scale

_SEVERAL = Parameter(consume_multiple=True)


@flags(Sources, but=["data"], presets=True)
def study(
    name: str,
    /,
    *,
    scale: str = "cpu",
    data: Annotated[list[str] | None, _SEVERAL] = None,
    out: UserPath | None = None,
    dry_run: bool = False,
    report_only: bool = False,
    seeds: Annotated[list[int] | None, _SEVERAL] = None,
    max_minutes: float | None = None,
    config: UserPath | None = None,
    device: str = "auto",
    **settings: Any,
) -> None:
    """Run the paper's experiments and their controls, and write a report.

    Studies in one folder share their runs. Repeat a command to continue it.

    Parameters
    ----------
    name
        main, ablation, scaling, learned, context, edges, controls, or all.
    scale
        cpu (hours on a laptop), paper (the paper's set-up) or smoke (seconds, as a check).
    data
        Files, folders or globs, as for train.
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
    from gzattn.lab.studies.plan import chosen_studies, plan
    from gzattn.lab.studies.scales import resolve_scale
    from gzattn.lm.training.settings_file import read_settings
    from gzattn.masks.limits import check_int

    studies = chosen_studies(name)
    if dry_run and report_only:
        raise GzattnError("--dry-run writes nothing and --report-only writes a report: choose one")
    if out is not None and out.exists() and not out.is_dir():
        raise GzattnError(f"{out} is a file: name a folder with --out")
    if max_minutes is not None and not max_minutes > 0:
        raise GzattnError(f"--max-minutes must be above 0, not {max_minutes}")
    for seed in seeds or ():
        check_int("each of --seeds", seed, 0, 2**63 - 1)
    validation = settings.pop("validation", ())
    changes = read_settings(config) if config else {}
    sizes = resolve_scale(scale, changes | settings)
    runs = plan(studies, sizes, seeds or sizes.seeds)
    if dry_run:
        _list_runs(runs, "edges" in studies, sizes, out)
        return
    if out is None:
        raise GzattnError("a study needs a folder for its results: name one with --out")
    if not report_only:
        if not data:
            raise GzattnError("a study needs text: name it with --data, or use --report-only")
        sources: dict[str, Sequence[str]] = {"data": data, "validation": validation}
        if not _train(runs, "edges" in studies, sizes, sources, out, device, max_minutes):
            return
    _report(name, out)


def _train(
    runs: "list[Run]",
    edges: bool,
    scale: "Scale",
    sources: dict[str, Sequence[str]],
    out: Path,
    device: str,
    max_minutes: float | None,
) -> bool:
    """Whether there is anything to report."""
    from gzattn.cli.progress import Status
    from gzattn.lab.studies.records import read_records
    from gzattn.lab.studies.runner import run_studies
    from gzattn.lm import training
    from gzattn.lm.training.hardware import keep_freed_memory

    keep_freed_memory()

    class Display(Status, training.Observer):
        def step(self, metrics: training.Metrics, steps: int) -> None:
            self.show("training", metrics.step, steps, f"step {metrics.step:,}/{steps:,}")

    hint = "repeat the command to continue"
    with Display() as display:
        try:
            if run_studies(runs, edges, scale, sources, out, device, max_minutes, display):
                return True
        except training.Interrupted as stop:
            display.note(f"{stop}: {hint}")
            sys.exit(128 + stop.signum)
        display.note(f"paused: {hint}")
    return bool(read_records(out))


def _report(name: str, out: Path) -> None:
    from gzattn.cli.console import note
    from gzattn.lab.studies.report.write import write_report
    from gzattn.lm.training.world import launch_rank

    if launch_rank() == 0:
        encoding = sys.stdout.encoding or "utf-8"
        print(write_report(name, out).encode(encoding, "replace").decode(encoding), end="")
        note(f"wrote {out / name}.html, .md and .json")


def _list_runs(runs: "list[Run]", edges: bool, scale: "Scale", out: Path | None) -> None:
    from gzattn.lab.studies.records import comparable_records
    from gzattn.lab.studies.report.cost import listing
    from gzattn.lm.training.world import launch_rank

    done = {record.name for record in comparable_records(out, scale, None)} if out else set()
    if launch_rank() == 0:
        print(listing(runs, edges, scale, done))
