"""gzattn study"""

import math
import sys
import time
from dataclasses import dataclass
from typing import Annotated, Any

from gzattn.cli.console import note
from gzattn.cli.flags import SEVERAL, flags
from gzattn.cli.paths import UserPath
from gzattn.cli.progress import Status
from gzattn.errors import GzattnError
from gzattn.lab.studies.runner import Paused, Runner
from gzattn.lm.training.hardware import keep_freed_memory
from gzattn.lm.training.settings import Sources
from gzattn.lm.training.settings_file import read_settings
from gzattn.lm.training.world import OnDevice, finish, join, launch_rank
from gzattn.masks.limits import check_int
from gzattn.schema import MAX_INT, setting


@dataclass(frozen=True)
class _Options(OnDevice):
    scale: str = setting("cpu", "cpu (hours on a laptop), paper (its set-up) or smoke (seconds).")
    dry_run: bool = setting(False, "List the runs and their cost, and train nothing.")
    report_only: bool = setting(False, "Report on the result files in --out, at their own scale.")
    max_minutes: float | None = setting(None, "Pause after this long, and report so far.", gt=0)


@flags(_Options, Sources, but=["data"], presets=True)
def study(
    name: str,
    /,
    *,
    data: Annotated[list[str] | None, SEVERAL] = None,
    test: Annotated[list[str] | None, SEVERAL] = None,
    out: UserPath | None = None,
    seeds: Annotated[list[int] | None, SEVERAL] = None,
    config: UserPath | None = None,
    **settings: Any,
) -> None:
    """Run the study of lz, or the paper's experiments, and write a report.

    Studies in one folder share their runs. Repeat a command to continue it.

    Parameters
    ----------
    name
        links, for lz. For the paper's masks: main, ablation, scaling, learned, context, edges,
        controls, or all for those seven.
    data
        Files, folders or globs, as for train.
    test
        For links: documents to score once, at the end, beside four compressors.
    out
        The folder for results, checkpoints and reports.
    seeds
        Run these seeds instead of the scale's. The report covers all that are in --out.
    config
        A TOML file of train's settings, on top of the scale's, for every run.
    """
    from gzattn.lab.studies import catalog, cost  # they load matplotlib

    options = _Options.take(settings)
    if options.dry_run and options.report_only:
        raise GzattnError("--dry-run writes nothing and --report-only writes a report: choose one")
    if out is not None and out.exists() and not out.is_dir():
        raise GzattnError(f"{out} is a file: name a folder with --out")
    for seed in seeds or ():
        check_int("each of --seeds", seed, 0, MAX_INT)
    validation = settings.pop("validation", ())
    changes = (read_settings(config) if config else {}) | settings
    kind = catalog.find(name)
    sizes = kind.resolve(options.scale, changes)
    if test and not kind.takes_test:
        raise GzattnError(f"the study {name} scores no test documents: leave out --test")
    chosen = kind(sizes, seeds or sizes.seeds, test or ())
    if options.dry_run:
        listing = cost.listing(chosen.jobs(), sizes, chosen.done(out) if out else set())
        if launch_rank() == 0:
            print(listing)
        return
    if out is None:
        raise GzattnError("a study needs a folder for its results: name one with --out")
    reported = True
    if not options.report_only:
        if not data:
            raise GzattnError("a study needs text: name it with --data, or use --report-only")
        sources = {"data": data, "validation": validation}
        device, deadline = options.device, time.monotonic() + 60 * (options.max_minutes or math.inf)
        keep_freed_memory()
        with Status("repeat the command to continue") as status:
            try:
                chosen.run(Runner(out, sources, join(device), device, status, deadline))
            except Paused:
                status.note(f"paused: {status.hint}")
                reported = bool(chosen.done(out))
        finish()
    if reported and launch_rank() == 0:
        encoding = sys.stdout.encoding or "utf-8"
        print(kind.read(out).report(out).encode(encoding, "replace").decode(encoding), end="")
        note(f"wrote {out / name}.html, .md and .json")
