"""The paper's experiments on trained models: main, ablation, scaling and learned."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

from gzattn.lab.studies.paper import comparisons as compare
from gzattn.lab.studies.paper import quoted as paper
from gzattn.lab.studies.paper.comparisons import SCORES, TARGETS
from gzattn.lab.studies.paper.plan import Variant
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report import cells, figures
from gzattn.lab.studies.report.cells import COMPARED, estimate, number
from gzattn.lab.studies.report.document import Cell, Part, Table
from gzattn.masks import METHODS

_FINAL = paper.FINAL[paper.SEQ_LEN]
_BANDS = "Lines are means over seeds, and bands span the lowest to the highest seed."
_CHANGES = ("no globals or random edges", "literal edges, no window", "window added again")


class Main(PaperStudy, name="main"):
    subject = "the seven methods"
    methods = ("gzip", "literal", "local", "bigbird", "longformer", "dense", "sbm")

    def section(self) -> Iterator[Part]:
        methods, gzip = self.variants(), self.variant("gzip")
        yield Table(
            "main",
            "Final scores",
            ["Method", *SCORES, self.papers("bits per byte")],
            [[v.label, *compare.scores(self, v), number(_FINAL[v.method])] for v in methods],
            "Means over different seeds are not comparable: use the paired differences below.",
        )
        panels = figures.panels(["Ours", self.papers()], height=3.2)
        ours = [(v.label, METHODS[v.method].colour, self.bpb(v)) for v in methods]
        figures.bars(panels[0], ours, 3, figures.BPB)
        theirs = [(label, colour, figures.quoted(_FINAL[label])) for label, colour, _ in ours]
        figures.bars(panels[1], theirs, 2, figures.BPB)
        yield figures.picture("main-bars", "Final scores, with intervals over seeds.", panels)

        pairs = [(gzip, v) for v in methods if v != gzip]
        title = "gzip against each method, at equal"
        yield _differences(self, "main-differences", f"{title} steps", pairs)
        yield _curves("main-curves", self, methods)
        yield _convergence(self, methods)
        yield compare.per_second(self, "main-per-second", f"{title} time", pairs)
        yield compare.time_curves("main-time", self, methods, "Learning curves")
        yield _trajectories("main-trajectories", self, methods)


def _quoted_gap(first: str, second: str, final: Mapping[str, float] = _FINAL) -> Cell:
    return number(round(final[first] - final[second], 2) if final else None, "+.2f")


def _differences(study: PaperStudy, name: str, title: str, pairs: Sequence[compare.Pair]) -> Table:
    rows = [
        [compare.pair_label(a, b), *compare.compared(study, a, b), _quoted_gap(a.method, b.method)]
        for a, b in pairs
    ]
    return Table(name, title, ["Bits per byte of", *COMPARED, study.papers("difference")], rows)


def _curves(name: str, study: PaperStudy, methods: Sequence[Variant]) -> Part:
    panels = figures.panels(["Ours", study.papers()])
    compare.curves(panels[0], study, methods)
    quoted = paper.CURVES[paper.SEQ_LEN]
    compare.quoted_curves(panels[1], {v.method: quoted[v.method] for v in methods})
    return figures.picture(name, f"Learning curves over steps. {_BANDS}", panels)


def _convergence(study: PaperStudy, methods: Sequence[Variant]) -> Table:
    def steps(variant: Variant, target: float) -> Cell:
        reached, runs = study.steps_to(variant, target), len(study.of(variant))
        cell = estimate(reached, ",.0f", "never" if runs else cells.MISSING)
        if 0 < len(reached) < runs:
            return Cell(f"{reached.mean:,.0f} ({len(reached)} of {runs} seeds)", cell.value)
        return cell

    def quoted(method: str) -> Cell:
        values = [None if n == "never" else n for n in paper.STEPS_TO.get(method, ())]
        return Cell(" / ".join(f"{n:,}" if n else "never" for n in values) or "-", values)

    rows: list[list[Cell | str]] = [
        [
            v.label,
            *(steps(v, target) for target in TARGETS),
            compare.speed_up(study, v, study.variant("bigbird")),
            quoted(v.method),
            number(paper.SPEED_UP[paper.SEQ_LEN].get(v.method), ".1f"),
        ]
        for v in methods
    ]
    columns = ["Method", *(f"To {target}" for target in TARGETS), "Speed-up over bigbird"]
    columns += [study.papers("steps to 3.0 / 2.5 / 2.0"), study.papers("speed-up to 2.5")]
    return Table("convergence", "Steps to reach a score", columns, rows, study.say("convergence"))


def _trajectories(name: str, study: PaperStudy, methods: Sequence[Variant]) -> Table:
    def at(variant: Variant, step: int) -> Cell:
        value = study.measure(variant, lambda r: r.curve.validation_bpb[r.curve.steps.index(step)])
        return number(value.mean if value else None, ".3f", cells.MISSING)

    steps = {step for v in methods for r in study.of(v).values() for step in r.curve.steps}
    rows = [[number(step, ",d"), *(at(v, step) for v in methods)] for step in sorted(steps)]
    columns = ["Step", *(f"{v.label} at {v.seq_len}" for v in methods)]
    return Table(name, "Validation scores during training, as means over seeds", columns, rows)


class Ablation(PaperStudy, name="ablation"):
    subject = "what each component adds"
    methods = ("bigbird", "local", "literal", "gzip")

    def section(self) -> Iterator[Part]:
        chain = self.variants()
        scores = [self.bpb(variant) for variant in chain]
        levels = [score.shared_with(*scores) for score in scores]  # so that the steps add up
        quoted = [figures.quoted(_FINAL[method]) for method in self.methods]
        total, quoted_total = levels[-1] - levels[0], quoted[-1] - quoted[0]

        def row(label: str, after: int, before: int) -> list[Cell | str]:
            step, theirs = levels[after] - levels[before], quoted[after] - quoted[before]
            solid = total and total.mean and not total.inside_noise
            return [
                label,
                estimate(levels[after]),
                *cells.judged(step, compare.winner(self, step, chain[after], chain[before])),
                number(step.mean / total.mean if solid else None, ".0%"),
                number(round(theirs.mean, 2), "+.2f"),
                number(round(theirs.mean / quoted_total.mean, 2), ".0%"),
            ]

        blank = number(None)
        rows: list[list[Cell | str]]
        rows = [["bigbird", estimate(levels[0]), blank, cells.seeds(levels[0]), "-", *[blank] * 3]]
        rows += [
            row(f"{self.methods[n]}: {change}", n, n - 1) for n, change in enumerate(_CHANGES, 1)
        ]
        rows.append(row("in all: gzip minus bigbird", -1, 0))
        columns = ["Configuration", "Bits per byte", *COMPARED, "Share"]
        columns += [self.papers("difference"), self.papers("share")]
        yield Table("ablation", "From bigbird to gzip", columns, rows, self.say("ablation"))

        panels = figures.panels(["Ours", self.papers()])
        labels = ["bigbird", *_CHANGES, "gzip"]
        figures.waterfall(panels[0], labels, levels, 4)
        figures.waterfall(panels[1], labels, quoted, 2)
        caption = f"Each step with its paired interval; a grey one is {cells.NOISE}."
        yield figures.picture("ablation-waterfall", caption, panels)


class Scaling(PaperStudy, name="scaling"):
    subject = "the gap at two lengths"
    methods = ("bigbird", "gzip")

    def variants(self) -> list[Variant]:
        return [Variant(method, n) for n in self.scale.lengths for method in self.methods]

    def section(self) -> Iterator[Part]:
        lengths = self.scale.lengths
        pairs = {n: (Variant("bigbird", n), Variant("gzip", n)) for n in lengths}
        gaps = {n: self.gap(*pair) for n, pair in pairs.items()}
        rows = [
            [
                number(n, "d"),
                *(estimate(self.bpb(variant)) for variant in pair),
                *compare.compared(self, *pair),
                compare.speed_up(self, pair[1], pair[0]),
                _quoted_gap(*self.methods, paper.FINAL.get(n, {})),
                number(paper.SPEED_UP.get(n, {}).get("gzip"), ".1f"),
            ]
            for n, pair in pairs.items()
        ]
        columns = ["Context", *self.methods, "Gap", *COMPARED[1:], "Speed-up in steps"]
        columns += [self.papers("gap"), self.papers("speed-up")]
        yield Table(
            "scaling", "bigbird and gzip at each length", columns, rows, self.say("scaling")
        )

        theirs = {n: final["bigbird"] - final["gzip"] for n, final in paper.FINAL.items()}
        growth = gaps[lengths[-1]] - gaps[lengths[0]]
        outcome = cells.verdict(growth, "length favours bigbird", "length favours gzip")
        row = [f"{lengths[0]} to {lengths[-1]}", *cells.judged(growth, outcome)]
        row.append(number(round(theirs[8192] - theirs[4096], 2), "+.2f"))
        columns = ["Context", *COMPARED, self.papers("difference, 4096 to 8192")]
        yield Table("scaling-growth", "Does the gap grow with the context?", columns, [row])

        titles = ["Ours: scores", "Ours: gap", self.papers("scores"), self.papers("gap")]
        panels = figures.panels(titles, height=2.5)
        ours = {(v.method, n): self.bpb(v) for n, pair in pairs.items() for v in pair}
        quoted = {(m, n): figures.quoted(paper.FINAL[n][m]) for n in theirs for m in self.methods}
        quoted_gaps = {n: figures.quoted(value) for n, value in theirs.items()}
        for at, digits, scores, differences in ((0, 4, ours, gaps), (2, 2, quoted, quoted_gaps)):
            values = [(f"{m} at {n}", METHODS[m].colour, value) for (m, n), value in scores.items()]
            figures.bars(panels[at], values, digits, figures.BPB)
            values = [(str(n), figures.SKY, v) for n, v in differences.items()]
            figures.bars(panels[at + 1], values, digits, "bigbird minus gzip, in bits per byte")
        yield figures.picture("scaling-gap", "Scores and gaps, with intervals over seeds.", panels)

        titles = [*(f"Ours at {n}" for n in lengths), *(self.papers(f"at {n}") for n in theirs)]
        panels = figures.panels(titles, height=3.2)
        for axes, pair in zip(panels, pairs.values(), strict=False):
            compare.curves(axes, self, pair)
        for axes, curves in zip(panels[len(lengths) :], paper.CURVES.values(), strict=True):
            compare.quoted_curves(axes, {method: curves[method] for method in self.methods})
        yield figures.picture("scaling-curves", f"Learning curves at each length. {_BANDS}", panels)
        yield _trajectories("scaling-trajectories", self, [*itertools.chain(*pairs.values())])


class Learned(PaperStudy, name="learned"):
    subject = "a learned mask against gzip"
    methods = ("gzip", "sbm")

    def section(self) -> Iterator[Part]:
        gzip, sbm = methods = self.variants()
        study = self
        if paired := self.gap(sbm, gzip).by_seed:  # sbm may have fewer seeds
            runs = {r.name: r for v in methods for r in self.of(v).values() if r.seed in paired}
            study = dataclasses.replace(self, records=runs)
        sizes = [study.measure(v, lambda record: record.parameters) for v in (sbm, gzip)]
        extra = number(
            round(sizes[0].mean - sizes[1].mean) if all(sizes) else None, ",d", cells.MISSING
        )
        rows: list[list[Cell | str]] = [
            [v.label, added, estimate(study.bpb(v)), cells.seeds(study.bpb(v)), *theirs]
            for v, added, theirs in (
                (sbm, extra, (paper.SBM_PARAMETERS, number(_FINAL["sbm"]))),
                (gzip, number(0, "d"), ("0", number(_FINAL["gzip"]))),
            )
        ]
        columns = ["Method", "Extra parameters", *SCORES[:2], study.papers("extra parameters")]
        yield Table("learned", "Final scores", [*columns, study.papers("bits per byte")], rows)
        title = "The learned mask against gzip"
        yield _differences(study, "learned-difference", title, [(sbm, gzip)])
        yield _curves("learned-curves", study, methods)
