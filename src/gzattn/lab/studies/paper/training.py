"""The paper's experiments on trained models: main, ablation, scaling and learned."""

from collections.abc import Iterable

from gzattn.lab.studies.paper import quoted as paper
from gzattn.lab.studies.paper.plan import Pair, Variant
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report import cells, figures
from gzattn.lab.studies.report.document import Cell, Part
from gzattn.lab.studies.report.stats import Estimate, exact
from gzattn.masks import METHODS

_FINAL = paper.FINAL[paper.SEQ_LEN]


class Main(PaperStudy, name="main"):
    subject = "the seven methods"
    methods = ("gzip", "literal", "local", "bigbird", "longformer", "dense", "sbm")

    def pairs(self) -> list[Pair]:
        gzip, *rivals = self.variants()
        return [(gzip, rival) for rival in rivals]

    def reached(self, variant: Variant, target: float) -> Cell:
        steps, runs = self.steps_to(variant, target), len(self.of(variant))
        cell = cells.estimate(steps, ",.0f", "never" if runs else cells.MISSING)
        if 0 < len(steps) < runs:
            return Cell(f"{steps.mean:,.0f} ({len(steps)} of {runs} seeds)", cell.value)
        return cell

    def quoted_steps(self, method: str) -> Cell:
        values = [None if n == "never" else n for n in paper.STEPS_TO.get(method, ())]
        return Cell(" / ".join(f"{n:,}" if n else "never" for n in values) or "-", values)

    def draw_bars(self) -> bytes:
        panels = figures.panels(["Ours", self.papers()], height=3.2)
        ours = [(v.label, METHODS[v.method].colour, self.bpb(v)) for v in self.variants()]
        figures.bars(panels[0], ours, 3)
        figures.bars(panels[1], [(m, colour, exact(_FINAL[m])) for m, colour, _ in ours], 2)
        return figures.png(panels)


class Ablation(PaperStudy, name="ablation"):
    subject = "what each component adds"
    methods = ("bigbird", "local", "literal", "gzip")
    CHANGES = ("no globals or random edges", "literal edges, no window", "window added again")

    def levels(self) -> tuple[list[Estimate], list[Estimate]]:
        """Our scores, on the seeds that all have so that the steps add up, and the paper's."""
        scores = [self.bpb(variant) for variant in self.variants()]
        return [s.shared_with(*scores) for s in scores], [exact(_FINAL[m]) for m in self.methods]

    def draw_waterfall(self) -> bytes:
        panels = figures.panels(["Ours", self.papers()])
        for axes, levels, digits in zip(panels, self.levels(), (4, 2), strict=True):
            figures.waterfall(axes, ["bigbird", *self.CHANGES, "gzip"], levels, digits)
        return figures.png(panels)


class Scaling(PaperStudy, name="scaling"):
    subject = "the gap at two lengths"
    methods = ("bigbird", "gzip")

    def pairs(self) -> dict[int, Pair]:
        return {n: (Variant("bigbird", n), Variant("gzip", n)) for n in self.scale.lengths}

    def variants(self) -> list[Variant]:
        return [variant for pair in self.pairs().values() for variant in pair]

    def draw_gaps(self) -> bytes:
        titles = ["Ours: scores", "Ours: gap", self.papers("scores"), self.papers("gap")]
        panels = figures.panels(titles, height=2.5)
        ours = {(v.method, v.seq_len): self.bpb(v) for v in self.variants()}
        theirs = {(m, n): exact(paper.FINAL[n][m]) for n in paper.FINAL for m in self.methods}
        for at, digits, scores in ((0, 4, ours), (2, 2, theirs)):
            values = [(f"{m} at {n}", METHODS[m].colour, value) for (m, n), value in scores.items()]
            figures.bars(panels[at], values, digits)
            gaps = {n: scores["bigbird", n] - scores["gzip", n] for _, n in scores}
            values = [(str(n), figures.SKY, gap) for n, gap in gaps.items()]
            figures.bars(panels[at + 1], values, digits, "bigbird minus gzip, in bits per byte")
        return figures.png(panels)

    def draw_lengths(self) -> bytes:
        ours = {f"Ours at {n}": pair for n, pair in self.pairs().items()}
        return self.draw_beside(ours, {self.papers(f"at {n}"): n for n in paper.CURVES}, 3.2)


class Learned(PaperStudy, name="learned"):
    subject = "a learned mask against gzip"
    methods = ("gzip", "sbm")

    def section(self) -> Iterable[Part]:
        paired = self.gap(*self.variants()).by_seed  # sbm may have fewer seeds
        runs = (record for variant in self.variants() for record in self.of(variant).values())
        kept = {record.name: record for record in runs if record.seed in paired or not paired}
        return PaperStudy.section(Learned(self.scale, self.seeds, records=kept))
