"""The paper's experiments on trained models: main, ablation, scaling and learned."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

from gzattn.lab.studies.plan import ABLATION, SCALING, Variant, variants
from gzattn.lab.studies.report import cells, figures, paper
from gzattn.lab.studies.report.cells import COMPARED, SCORES, TARGETS, estimate, number, papers
from gzattn.lab.studies.report.document import Cell, Part, Table
from gzattn.lab.studies.report.results import Results
from gzattn.lab.studies.report.stats import Estimate
from gzattn.masks import METHODS

_FINAL = paper.FINAL[paper.SEQ_LEN]
_BANDS = "Lines are means over seeds, and bands span the lowest to the highest seed."
_CHANGES = ("no globals or random edges", "literal edges, no window", "window added again")


def main(results: Results) -> Iterator[Part]:
    methods, gzip = variants("main", results.scale), results.variant("gzip")
    yield Table(
        "main",
        "Final scores",
        ["Method", *SCORES, papers(results, "bits per byte")],
        [[v.label, *cells.scores(results, v), number(_FINAL[v.method])] for v in methods],
        "Means over different seeds are not comparable: use the paired differences below.",
    )
    made = figures.panels(["Ours", papers(results)], height=3.2)
    ours = [(v.label, METHODS[v.method].colour, results.bpb(v)) for v in methods]
    figures.bars(made[0], ours, 3, figures.BPB)
    theirs = [(label, colour, figures.quoted(_FINAL[label])) for label, colour, _ in ours]
    figures.bars(made[1], theirs, 2, figures.BPB)
    yield figures.picture("main-bars", "Final scores, with intervals over seeds.", made)

    pairs = [(gzip, v) for v in methods if v != gzip]
    title = "gzip against each method, at equal"
    yield _differences(results, "main-differences", f"{title} steps", pairs)
    yield _curves("main-curves", results, methods)
    yield _convergence(results, methods)
    yield cells.per_second(results, "main-per-second", f"{title} time", pairs)
    yield figures.time_curves("main-time", results, methods, "Learning curves")
    yield _trajectories("main-trajectories", results, methods)


def _quoted_gap(first: str, second: str, final: Mapping[str, float] = _FINAL) -> Cell:
    return number(round(final[first] - final[second], 2) if final else None, "+.2f")


def _differences(results: Results, name: str, title: str, pairs: Sequence[cells.Pair]) -> Table:
    rows = [
        [cells.pair_label(a, b), *cells.compared(results, a, b), _quoted_gap(a.method, b.method)]
        for a, b in pairs
    ]
    return Table(name, title, ["Bits per byte of", *COMPARED, papers(results, "difference")], rows)


def _curves(name: str, results: Results, methods: Sequence[Variant]) -> Part:
    made = figures.panels(["Ours", papers(results)])
    figures.curves(made[0], results, methods)
    quoted = paper.CURVES[paper.SEQ_LEN]
    figures.quoted_curves(made[1], {v.method: quoted[v.method] for v in methods})
    return figures.picture(name, f"Learning curves over steps. {_BANDS}", made)


def _convergence(results: Results, methods: Sequence[Variant]) -> Table:
    def steps(variant: Variant, target: float) -> Cell:
        reached, runs = results.steps_to(variant, target), len(results.of(variant))
        cell = estimate(reached, ",.0f", "never" if runs else cells.MISSING)
        if 0 < len(reached) < runs:
            return Cell(f"{reached.mean:,.0f} ({len(reached)} of {runs} seeds)", cell.value)
        return cell

    def quoted(method: str) -> Cell:
        values = list(paper.STEPS_TO.get(method, {}).values())
        return Cell(" / ".join(f"{n:,}" if n else "never" for n in values) or "-", values)

    rows: list[list[Cell | str]] = [
        [
            v.label,
            *(steps(v, target) for target in TARGETS),
            cells.speed_up(results, v, results.variant("bigbird")),
            quoted(v.method),
            number(paper.SPEED_UP[paper.SEQ_LEN].get(v.method), ".1f"),
        ]
        for v in methods
    ]
    columns = ["Method", *(f"To {target}" for target in TARGETS), "Speed-up over bigbird"]
    columns += [papers(results, "steps to 3.0 / 2.5 / 2.0"), papers(results, "speed-up to 2.5")]
    note = (
        "Interpolated between validations, and never earlier than the first. The speed-up is a "
        "ratio of steps, at the lowest target that both methods cross with every seed."
    )
    return Table("convergence", "Steps to reach a score", columns, rows, note)


def _trajectories(name: str, results: Results, methods: Sequence[Variant]) -> Table:
    def at(variant: Variant, step: int) -> Cell:
        curves = {seed: record.curve for seed, record in results.of(variant).items()}
        value = Estimate({s: c.validation_bpb[c.steps.index(step)] for s, c in curves.items()})
        return number(value.mean if value else None, ".3f", cells.MISSING)

    steps = {step for v in methods for r in results.of(v).values() for step in r.curve.steps}
    rows = [[number(step, ",d"), *(at(v, step) for v in methods)] for step in sorted(steps)]
    columns = ["Step", *(f"{v.label} at {v.seq_len}" for v in methods)]
    return Table(name, "Validation scores during training, as means over seeds", columns, rows)


def ablation(results: Results) -> Iterator[Part]:
    chain = variants("ablation", results.scale)
    scores = [results.bpb(variant) for variant in chain]
    levels = [score.shared_with(*scores) for score in scores]  # so that the steps add up
    quoted = [figures.quoted(_FINAL[method]) for method in ABLATION]
    total, quoted_total = levels[-1] - levels[0], quoted[-1] - quoted[0]

    def row(label: str, after: int, before: int) -> list[Cell | str]:
        step, theirs = levels[after] - levels[before], quoted[after] - quoted[before]
        solid = total and total.mean and not total.inside_noise
        return [
            label,
            estimate(levels[after]),
            *cells.judged(step, cells.winner(results, step, chain[after], chain[before])),
            number(step.mean / total.mean if solid else None, ".0%"),
            number(round(theirs.mean, 2), "+.2f"),
            number(round(theirs.mean / quoted_total.mean, 2), ".0%"),
        ]

    blank = number(None)
    rows: list[list[Cell | str]]
    rows = [["bigbird", estimate(levels[0]), blank, cells.seeds(levels[0]), "-", *[blank] * 3]]
    rows += [row(f"{ABLATION[n]}: {change}", n, n - 1) for n, change in enumerate(_CHANGES, 1)]
    rows.append(row("in all: gzip minus bigbird", -1, 0))
    columns = ["Configuration", "Bits per byte", *COMPARED, "Share"]
    columns += [papers(results, "difference"), papers(results, "share")]
    note = (
        "Each row is compared with the one above, over the seeds that all four have. Shares are "
        f"left out when the total is {cells.NOISE}. The paper credits the first step to the "
        "global blocks alone, but it removes BigBird's random edges too."
    )
    yield Table("ablation", "From bigbird to gzip", columns, rows, note)

    made = figures.panels(["Ours", papers(results)])
    labels = ["bigbird", *_CHANGES, "gzip"]
    figures.waterfall(made[0], labels, levels, 4)
    figures.waterfall(made[1], labels, quoted, 2)
    caption = f"Each step with its paired interval; a grey one is {cells.NOISE}."
    yield figures.picture("ablation-waterfall", caption, made)


def scaling(results: Results) -> Iterator[Part]:
    lengths = results.scale.lengths
    pairs = {n: (Variant("bigbird", n), Variant("gzip", n)) for n in lengths}
    gaps = {n: cells.gap(results, *pair) for n, pair in pairs.items()}
    rows = [
        [
            number(n, "d"),
            *(estimate(results.bpb(variant)) for variant in pair),
            *cells.compared(results, *pair),
            cells.speed_up(results, pair[1], pair[0]),
            _quoted_gap(*SCALING, paper.FINAL.get(n, {})),
            number(paper.SPEED_UP.get(n, {}).get("gzip"), ".1f"),
        ]
        for n, pair in pairs.items()
    ]
    columns = ["Context", *SCALING, "Gap", *COMPARED[1:], "Speed-up in steps"]
    columns += [papers(results, "gap"), papers(results, "speed-up")]
    note = (
        "The gap is bigbird minus gzip. As in the paper, both lengths take the same steps and "
        "sequences per step, so the longer one sees more bytes. Each length is scored on its own "
        "windows of the validation text, so compare the gaps of two rows and not their scores."
    )
    yield Table("scaling", "bigbird and gzip at each length", columns, rows, note)

    theirs = {n: final["bigbird"] - final["gzip"] for n, final in paper.FINAL.items()}
    growth = gaps[lengths[-1]] - gaps[lengths[0]]
    outcome = cells.verdict(growth, "length favours bigbird", "length favours gzip")
    row = [f"{lengths[0]} to {lengths[-1]}", *cells.judged(growth, outcome)]
    row.append(number(round(theirs[8192] - theirs[4096], 2), "+.2f"))
    columns = ["Context", *COMPARED, papers(results, "difference, 4096 to 8192")]
    yield Table("scaling-growth", "Does the gap grow with the context?", columns, [row])

    titles = ["Ours: scores", "Ours: gap", papers(results, "scores"), papers(results, "gap")]
    made = figures.panels(titles, height=2.5)
    ours = {(v.method, n): results.bpb(v) for n, pair in pairs.items() for v in pair}
    quoted = {(m, n): figures.quoted(paper.FINAL[n][m]) for n in theirs for m in SCALING}
    quoted_gaps = {n: figures.quoted(value) for n, value in theirs.items()}
    for at, digits, scores, differences in ((0, 4, ours, gaps), (2, 2, quoted, quoted_gaps)):
        values = [(f"{m} at {n}", METHODS[m].colour, value) for (m, n), value in scores.items()]
        figures.bars(made[at], values, digits, figures.BPB)
        values = [(str(n), figures.SKY, v) for n, v in differences.items()]
        figures.bars(made[at + 1], values, digits, "bigbird minus gzip, in bits per byte")
    yield figures.picture("scaling-gap", "Scores and gaps, with intervals over seeds.", made)

    titles = [*(f"Ours at {n}" for n in lengths), *(papers(results, f"at {n}") for n in theirs)]
    made = figures.panels(titles, height=3.2)
    for axes, pair in zip(made, pairs.values(), strict=False):
        figures.curves(axes, results, pair)
    for axes, curves in zip(made[len(lengths) :], paper.CURVES.values(), strict=True):
        figures.quoted_curves(axes, {method: curves[method] for method in SCALING})
    yield figures.picture("scaling-curves", f"Learning curves at each length. {_BANDS}", made)
    yield _trajectories("scaling-trajectories", results, [*itertools.chain(*pairs.values())])


def learned(results: Results) -> Iterator[Part]:
    gzip, sbm = methods = variants("learned", results.scale)
    if paired := cells.gap(results, sbm, gzip).by_seed:  # sbm may have fewer seeds
        runs = {run: record for run, record in results.runs.items() if run.seed in paired}
        results = dataclasses.replace(results, runs=runs)
    sizes = [results.measure(v, lambda record: record.parameters) for v in (sbm, gzip)]
    extra = number(
        round(sizes[0].mean - sizes[1].mean) if all(sizes) else None, ",d", cells.MISSING
    )
    rows: list[list[Cell | str]] = [
        [v.label, added, estimate(results.bpb(v)), cells.seeds(results.bpb(v)), *theirs]
        for v, added, theirs in (
            (sbm, extra, (paper.SBM_PARAMETERS, number(_FINAL["sbm"]))),
            (gzip, number(0, "d"), ("0", number(_FINAL["gzip"]))),
        )
    ]
    columns = ["Method", "Extra parameters", *SCORES[:2], papers(results, "extra parameters")]
    yield Table("learned", "Final scores", [*columns, papers(results, "bits per byte")], rows)
    title = "The learned mask against gzip"
    yield _differences(results, "learned-difference", title, [(sbm, gzip)])
    yield _curves("learned-curves", results, methods)
