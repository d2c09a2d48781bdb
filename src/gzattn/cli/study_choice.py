"""What the command asks of a study, for the paper's family and for `links` alike."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lab.studies.links import plan as links
from gzattn.lab.studies.links import records as link_records
from gzattn.lab.studies.links.runner import run_links
from gzattn.lab.studies.plan import chosen_studies, plan
from gzattn.lab.studies.records import EDGES, comparable_records
from gzattn.lab.studies.report import cost
from gzattn.lab.studies.runner import run_studies
from gzattn.lab.studies.runs import Workshop
from gzattn.lab.studies.scales import resolve_scale


@dataclass(frozen=True)
class Chosen:
    done: Callable[[Path], Collection[str]]  # the names of a folder's results
    listing: Callable[[Collection[str]], str]  # of the runs and their cost, given those names
    run: Callable[[Workshop], bool]  # False if time ran out
    report: Callable[[Path], str]


def choose(
    name: str,
    scale: str,
    changes: Mapping[str, Any],
    seeds: Sequence[int] | None,
    test: Sequence[str],
) -> Chosen:
    def report(out: Path) -> str:
        from gzattn.lab.studies.report import write  # these load matplotlib
        from gzattn.lab.studies.report.links.write import write_report

        return write_report(out) if name == links.NAME else write.write_report(name, out)

    if name == links.NAME:
        design = links.resolve_design(scale, changes)
        own = links.plan(design, seeds or design.short.seeds)
        return Chosen(
            lambda out: link_records.comparable_records(out, design).keys(),
            lambda done: cost.links_listing(own, design, done),
            lambda shop: run_links(shop, own, design, test),
            report,
        )
    studies, sizes = chosen_studies(name), resolve_scale(scale, changes)
    if test:
        raise GzattnError(f"only the study {links.NAME} scores test documents: leave out --test")
    runs, edges = plan(studies, sizes, seeds or sizes.seeds), EDGES in studies
    return Chosen(
        lambda out: {record.name for record in comparable_records(out, sizes, None)},
        lambda done: cost.listing(runs, edges, sizes, done),
        lambda shop: run_studies(shop, runs, edges, sizes, "reading_rules" not in changes),
        report,
    )
