"""From a folder's result files to its report."""

import dataclasses
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gzattn.lab.studies.plan import chosen_studies
from gzattn.lab.studies.records import Split, replace_file
from gzattn.lab.studies.report import (
    cells,
    controls_section,
    mask_sections,
    paper,
    training_sections,
)
from gzattn.lab.studies.report.document import (
    FIGURES,
    Heading,
    Part,
    Picture,
    Table,
    to_html,
    to_markdown,
)
from gzattn.lab.studies.report.results import Results
from gzattn.lm.data.sources import counted

FORMAT = 1
SMOKE = "This scale only shows that the studies run. Its scores say nothing of the methods."

_SECTIONS: dict[str, tuple[str, Callable[[Results], Iterator[Part]]]] = {
    "main": ("the seven methods", training_sections.main),
    "ablation": ("what each component adds", training_sections.ablation),
    "scaling": ("the gap at two lengths", training_sections.scaling),
    "learned": ("a learned mask against gzip", training_sections.learned),
    "context": ("the use of context", mask_sections.context),
    "edges": ("the size of the mask", mask_sections.edges),
    "controls": ("does the choice of blocks matter?", controls_section.controls),
}


def write_report(name: str, out: Path) -> str:
    results, studies = Results.read(out), chosen_studies(name)
    parts = list(_introduction(results, studies))
    for study in studies:
        subject, section = _SECTIONS[study]
        parts.append(Heading(study, f"{study}: {subject}"))
        if missing := results.missing(study):
            parts.append(f"Incomplete. Still missing: {', '.join(missing)}.")
        parts += section(results)
    parts += [Heading("setup", "setup: settings, data and hardware"), *_setup(results, studies)]

    summary = {
        "missing": results.missing(*studies),
        "scale": dataclasses.asdict(results.scale),
        "data": dataclasses.asdict(results.data),
    }
    return publish(out, name, results.scale.name, parts, summary)


def publish(out: Path, name: str, scale: str, parts: list[Part], facts: dict[str, Any]) -> str:
    """Write NAME.json, NAME.html, NAME.md and the figures. Gives the tables as Markdown."""
    tables = {part.name: part.as_json() for part in parts if isinstance(part, Table)}
    summary = {"format": FORMAT, "study": name, **facts, "tables": tables}
    title = f"gzattn study {name}, at scale {scale}"
    texts = {"json": json.dumps(summary) + "\n"}
    texts |= {"html": to_html(title, parts), "md": to_markdown(title, parts)}
    for part in parts:
        if isinstance(part, Picture):
            replace_file(out / FIGURES / f"{part.name}.png", part.png)
    for suffix, text in texts.items():
        replace_file(out / f"{name}.{suffix}", text.encode(errors="replace"))
    return to_markdown(title, [part for part in parts if not isinstance(part, Picture)])


def _introduction(results: Results, studies: tuple[str, ...]) -> Iterator[Part]:
    scale, settings = results.scale, results.scale.settings
    if missing := results.missing(*studies):
        total = len(results.expected(studies)) + ("edges" in studies)
        yield (
            f"Incomplete: {len(missing)} of {total} results are missing, and each section names "
            "its own. Means of different methods may rest on different seeds; differences never do."
        )
    if scale.name.startswith("smoke"):
        yield SMOKE
    yield (
        f"Ours: {counted(settings['layers'], 'layer')} of width {settings['dim']} with "
        f"{settings['heads']} heads, {scale.seq_len:,} bytes of context, {settings['steps']:,} "
        f"steps of {counted(settings['batch_size'], 'sequence')}, on "
        f"{results.data.train.bytes:,} bytes of training data. Positions are learned, as in the "
        "paper, unless a table says rotary. Lower scores are better."
    )
    origin = (
        "Ours have the same settings, but are another run and may use other data."
        if scale.name == "paper"
        else "They come from another scale: compare orders and signs with ours, not sizes."
    )
    yield (
        f'Columns and panels headed "Paper\'s" are quoted from {paper.CITATION} ({paper.SETUP}). '
        f"{origin}"
    )
    yield (
        "A difference is paired: both runs of a seed share their initial weights, data order and "
        "validation windows. ± is half a 95% Student's t interval over seeds, and a difference "
        f'whose interval holds zero is "{cells.NOISE}". Intervals are not widened for the number '
        "of comparisons, so about one in twenty between equal methods will name a winner. gzip and "
        "literal build their masks from bytes yet to come; the price of reading the future is the "
        "most that this can gain them, one bit per block."
    )


def _setup(results: Results, studies: tuple[str, ...]) -> Iterator[Part]:
    records = [results.runs[run] for run in results.expected(studies) if run in results.runs]
    compressors = defaultdict(set)
    for record in records:
        if record.compressor:
            compressors[record.variant.scorer].add(record.compressor)
    for scorer, names in compressors.items():
        if len(names) > 1:
            yield f"Warning: the runs' {scorer} scorers differ ({', '.join(sorted(names))})."
    yield "Settings: " + ", ".join(f"{k} {v}" for k, v in results.scale.terms.items()) + "."
    yield describe("Training", results.data.train)
    yield describe("Validation", results.data.validation)
    if not records:
        return
    kinds = list(dict.fromkeys(kind for record in records for kind in record.hardware))
    rows = [[str(number), kind] for number, kind in enumerate(kinds, 1)]
    yield Table("hardware", "Kinds of hardware", ["Number", "Hardware"], rows)
    yield Table(
        "runs",
        "Runs",
        ["Run", "Bits per byte", "Parameters", "Seconds of training", "Hardware"],
        [
            [
                record.name,
                cells.number(record.final.bpb, ".4f"),
                cells.number(record.parameters, ",d"),
                cells.number(record.curve.seconds[-1], ",.1f"),
                " and ".join(str(kinds.index(kind) + 1) for kind in record.hardware),
            ]
            for record in records
        ],
        "A run that moved between kinds of hardware is left out of every comparison of times.",
    )


def describe(role: str, split: Split) -> str:
    more = split.documents - len(split.names)
    return (
        f"{role} data: {split.bytes:,} bytes, digest {split.digest[:16]}, in "
        f"{counted(split.documents, 'document')}: {', '.join(split.names)}"
        + (f" and {more:,} more." if more else ".")
    )
