"""The tables and figures, one section for each question."""

from collections.abc import Iterator

import numpy as np

from gzattn.lab.studies.links.plan import FULL, LOCAL, LZ, SHORT
from gzattn.lab.studies.links.results import FADED, MIXED, Results
from gzattn.lab.studies.report import cells, figures
from gzattn.lab.studies.report.document import Cell, Heading, Part, Table
from gzattn.lab.studies.report.stats import Estimate, per_byte
from gzattn.lab.studies.study import describe
from gzattn.masks import METHODS

_TITLES = {SHORT: "Short runs", FULL: "Full runs"}


def report(results: Results) -> Iterator[Part]:
    yield from results.say("introduction").split("\n\n")
    for name, subject, section in (
        (SHORT, "does lz beat its control and its rivals?", short),
        (FULL, "does the gap last?", full),
        ("reach", "how far back does text help?", reach),
        ("test", "against compressors, on the test documents", test),
    ):
        yield Heading(name, f"{name}: {subject}")
        yield from section(results)


def setup(results: Results) -> Iterator[Part]:
    for name, series in results.scale.series.items():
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


def _judged(difference: Estimate, rival: str) -> list[Cell | str]:
    return cells.judged(difference, cells.verdict(difference, "lz is better", f"{rival} is better"))


def _gaps(results: Results, name: str) -> dict[str, Estimate]:
    ours, rivals = results.bpb(name, LZ), results.scale.series[name].methods[1:]
    gaps = {rival: ours - results.bpb(name, rival) for rival in rivals}
    return gaps | {LOCAL + MIXED: ours - results.bpb(name, LOCAL, mixed=True)}


def _comparisons(results: Results, name: str) -> Iterator[Part]:
    methods = results.scale.series[name].methods
    yield results.say("series", name=name)
    rows: list[list[Cell | str]] = [
        [
            method,
            *(cells.estimate(results.bpb(name, method, mixed)) for mixed in (False, True)),
            cells.seeds(results.bpb(name, method)),
            cells.number(results.cost(name, method)),
        ]
        for method in methods
    ]
    columns = ["Method", "Bits per byte", MIXED.strip().capitalize(), "Seeds"]
    note = "The match model is tuned on this same text, which flatters it a little."
    yield Table(f"{name}-scores", "Final scores", [*columns, "Step time over lz's"], rows, note)

    columns = ["lz minus", *cells.COMPARED]
    rows = [[rival, *_judged(gap, rival)] for rival, gap in _gaps(results, name).items()]
    yield Table(f"{name}-steps", "At equal steps", columns, rows)

    last, rows = results.scale.series[name].settings["steps"], []
    for rival in methods[1:]:
        ended = results.at_step(name, LZ, last) - results.at_step(name, rival, last)
        timed = _judged(results.at_equal_time(name, rival), rival)
        rows.append([rival, cells.estimate(ended, "+.4f"), *timed])
    columns = ["lz minus", "At equal steps", "At equal time", *cells.COMPARED[1:]]
    yield Table(f"{name}-time", "At equal time", columns, rows, results.say("time"))


def short(results: Results) -> Iterator[Part]:
    yield from _comparisons(results, SHORT)
    panels = figures.panels(["Learning curves", "lz minus each rival, at equal steps"])
    for method in results.scale.short.methods:
        if curves := [record.curve for record in results.of(SHORT, method)]:
            figures.band(panels[0], [curve.steps for curve in curves], curves, method)
    figures.label_curves(panels[0], "step")
    figures.forest(panels[1], list(_gaps(results, SHORT).items()))
    caption = "Means over seeds with their range, and paired differences with their intervals."
    yield figures.picture("links-short", caption, panels)


def full(results: Results) -> Iterator[Part]:
    yield from _comparisons(results, FULL)
    methods = results.scale.full.methods
    curves = {method: r.curve for method in methods for r in results.of(FULL, method)}
    steps = next((curve.steps for curve in curves.values()), [])
    gaps = {
        rival: np.subtract(curves[LZ].validation_bpb, curve.validation_bpb).tolist()
        for rival, curve in curves.items()
        if rival != LZ and LZ in curves
    }
    rows = [
        [cells.number(step, ",d"), *(cells.number(gap[n], "+.4f") for gap in gaps.values())]
        for n, step in enumerate(steps)
    ]
    columns = ["Step", *(f"lz minus {rival}" for rival in gaps)]
    note = "If links were only a head start, the gap to dense would close."
    yield Table("gap", "The gap over training, in windows", columns, rows, note)
    panels = figures.panels(["Learning curves", "lz minus each rival"])
    for method, curve in curves.items():
        figures.band(panels[0], [steps], [curve], method)
    for rival, gap in gaps.items():
        figures.line(panels[1], steps, gap, rival)
        panels[1].axhline(0, color="black", linewidth=0.8)
    for axes in panels:
        figures.label_curves(axes, "step")
    panels[1].set_ylabel("difference in bits per byte")
    yield figures.picture("links-full", "Every method sees the same windows here.", panels)


def reach(results: Results) -> Iterator[Part]:
    yield results.say("reach")
    panels = figures.panels(list(_TITLES.values()))
    for axes, (name, title) in zip(panels, _TITLES.items(), strict=True):
        whole = results.bpb(name, LZ)
        limited = results.by_reach(name)
        scores = {f"{size:,}": score for size, score in limited.items()} | {"whole": whole}
        faded = {"whole, fading": score} if (score := results.bpb(name, FADED)) else {}
        rows: list[list[Cell | str]] = [
            [label, cells.estimate(score), cells.estimate(score - whole, "+.4f")]
            for label, score in (scores | faded).items()
        ]
        columns = ["Reach in bytes", "Bits per byte", "Minus the whole document's"]
        yield Table(f"{name}-reach", title, columns, rows)
        if not whole:
            continue
        figures.line(axes, range(len(scores)), [s.mean for s in scores.values()], LZ)
        for score in faded.values():
            axes.plot(len(scores) - 1, score.mean, "*", color=METHODS[LZ].colour, label=FADED)
        for rival in results.scale.full.methods[1:]:
            if score := results.bpb(name, rival):
                axes.axhline(score.mean, color=METHODS[rival].colour, label=rival)
        axes.set_xticks(range(len(scores)), list(scores))
        axes.set(xlabel="reach in bytes", ylabel=figures.BPB)
    yield figures.picture("links-reach", "The score of lz against its reach.", panels)


def test(results: Results) -> Iterator[Part]:
    sizes, bits = results.test_bits()
    if not bits:
        yield "No test documents have been scored. Name them with --test once all is settled."
        return
    yield results.say("test", sizes=sizes)
    rows: list[list[Cell | str]] = []
    for name, own in bits.items():
        gap = Cell("-", None)
        if LZ in bits and name != LZ:
            mean, margin = per_byte(np.subtract(bits[LZ], own), sizes)
            shown = f"{mean:+.4f}" + ("" if margin is None else f" ± {margin:.4f}")
            gap = Cell(shown, {"mean": mean, "margin": margin})
        rows.append([name, cells.number(sum(own) / sum(sizes), ".4f"), gap])
    note = "These intervals are paired over the documents. They do not cover the seed."
    yield Table("test", "Test scores", ["Method", "Bits per byte", "lz minus it"], rows, note)
    panels = figures.panels(["Whole test documents"])
    colours = {name: method.colour for name, method in METHODS.items() if name != "gzip"}
    bars = [
        (name, colours.get(name.split()[0], "#cccccc"), figures.quoted(score))
        for score, name in sorted((sum(own) / sum(sizes), name) for name, own in bits.items())
    ]
    figures.bars(panels[0], bars, 3, "test bits per byte")
    yield figures.picture("links-test", "Compressors are in light grey.", panels)
