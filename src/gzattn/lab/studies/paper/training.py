"""The paper's experiments on trained models: main, ablation, scaling and learned."""

from collections.abc import Iterable

from gzattn.lab.studies.paper import quoted as paper
from gzattn.lab.studies.paper.plan import Pair, Variant
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report import cells
from gzattn.lab.studies.report.document import Cell, Part
from gzattn.lab.studies.report.stats import Estimate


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


class Ablation(PaperStudy, name="ablation"):
    subject = "what each component adds"
    methods = ("bigbird", "local", "literal", "gzip")

    def levels(self) -> list[Estimate]:
        """The scores on the seeds that all have, so that the steps add up."""
        scores = [self.bpb(variant) for variant in self.variants()]
        return [score.shared_with(*scores) for score in scores]


class Scaling(PaperStudy, name="scaling"):
    subject = "the gap at two lengths"
    methods = ("bigbird", "gzip")

    def pairs(self) -> dict[int, Pair]:
        return {n: (Variant("bigbird", n), Variant("gzip", n)) for n in self.scale.lengths}

    def variants(self) -> list[Variant]:
        return [variant for pair in self.pairs().values() for variant in pair]


class Learned(PaperStudy, name="learned"):
    subject = "a learned mask against gzip"
    methods = ("gzip", "sbm")

    def section(self) -> Iterable[Part]:
        paired = self.gap(*self.variants()).by_seed  # sbm may have fewer seeds
        runs = (record for variant in self.variants() for record in self.of(variant).values())
        kept = {record.name: record for record in runs if record.seed in paired or not paired}
        return PaperStudy.section(Learned(self.scale, self.seeds, records=kept))
