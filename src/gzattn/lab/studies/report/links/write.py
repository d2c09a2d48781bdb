"""From a folder's result files to its report."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from gzattn.lab.studies.links.plan import NAME
from gzattn.lab.studies.report.document import Heading, Part
from gzattn.lab.studies.report.links import sections
from gzattn.lab.studies.report.links.results import Results
from gzattn.lab.studies.report.write import SMOKE, describe, publish

_SECTIONS = {
    "short": ("does lz beat its control and its rivals?", sections.short),
    "full": ("does the gap last?", sections.full),
    "reach": ("how far back does text help?", sections.reach),
    "test": ("against compressors, on the test documents", sections.test),
}


def write_report(out: Path) -> str:
    results = Results.read(out)
    parts: list[Part] = list(_introduction(results))
    for name, (subject, section) in _SECTIONS.items():
        parts += [Heading(name, f"{name}: {subject}"), *section(results)]
    parts += [Heading("setup", "setup: settings, data and hardware"), *_setup(results)]
    summary = {
        "missing": results.missing(),
        "design": dataclasses.asdict(results.design),
        "data": dataclasses.asdict(results.data),
    }
    return publish(out, NAME, results.design.scale, parts, summary)


def _introduction(results: Results) -> Iterator[str]:
    if missing := results.missing():
        yield f"Incomplete. Still missing: {', '.join(missing)}."
    if results.design.scale == "smoke":
        yield SMOKE
    yield (
        "This study is ours, and the paper has nothing like it. Scores are bits per byte, and "
        "lower is better. Methods that can stream read each document in one pass. The others read "
        "windows of the training length that overlap by half. The match model gets the links of "
        "lz, and raises the bytes that they point at in a finished model's output."
    )
    yield (
        "A difference is paired: both runs of a seed share their initial weights and data order. "
        "± is half a 95% Student's t interval over seeds, unless a table says otherwise."
    )


def _setup(results: Results) -> Iterator[str]:
    for name, series in results.design.series.items():
        settings = ", ".join(f"{key} {value}" for key, value in series.terms.items())
        yield f"Settings of the {name} runs: {settings}."
    yield describe("Training", results.data.train)
    yield describe("Validation", results.data.validation)
    for record in results.tested[:1]:
        yield describe("Test", record.test)
    if kinds := sorted({kind for record in results.runs for kind in record.hardware}):
        hours = sum(record.curve.seconds[-1] for record in results.runs) / 3600
        yield f"Training took {hours:.1f} hours, summed over the runs, on {'; '.join(kinds)}."
    if results.pace:
        yield f"The methods' steps were timed in turn on {results.pace.hardware}."
