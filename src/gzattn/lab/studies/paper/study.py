"""What the paper's studies share: their plan, and how their results are compared and drawn."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import ClassVar

from gzattn.lab.studies.paper import quoted as paper
from gzattn.lab.studies.paper.measure import EdgeRecord, RunRecord, train_and_score
from gzattn.lab.studies.paper.plan import Run, Scale, Variant, budgets, resolve_scale
from gzattn.lab.studies.report import cells, markup, stats
from gzattn.lab.studies.report.document import Cell, Part
from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.studies.runner import Job
from gzattn.lab.studies.study import Study
from gzattn.masks import METHODS
from gzattn.masks.scorers import SCORERS


class PaperStudy(Study[Scale]):
    """A subclass gives its `subject`, its `methods` or `variants`, and a template or `section`."""

    folder, template = "results", "paper/report"
    kinds: ClassVar[Mapping[str, type]] = {"edges": EdgeRecord, "curve": RunRecord}
    resolve = staticmethod(resolve_scale)
    subject: ClassVar[str]
    methods: ClassVar[tuple[str, ...]] = ()
    TARGETS = (3.5, 3.0, 2.5, 2.0)  # bits per byte; the paper has the last three

    def variants(self) -> list[Variant]:
        return [self.variant(method) for method in self.methods]

    def section(self) -> Iterable[Part]:
        return markup.render(f"paper/{self.name}", study=self, scale=self.scale, paper=paper)

    def members(self) -> list["PaperStudy"]:
        """The studies whose sections the report has."""
        return [self]

    def runs(self) -> list[Run]:
        """Each run once, seed by seed, so that the two sides of a difference share a machine."""
        scale = self.scale
        needed = dict.fromkeys(self.variants())
        ordered = sorted(needed, key=lambda v: (v.seq_len != scale.seq_len, v.positions))
        return [
            Run(variant, seed)
            for seed in dict.fromkeys(self.seeds)
            for variant in ordered
            if not METHODS[variant.method].learned
            or scale.sbm_seeds is None
            or seed in scale.sbm_seeds
        ]

    def jobs(self) -> list[Job]:
        return [self._job(run) for run in self.runs()]

    def _job(self, run: Run) -> Job:
        scale, variant = self.scale, run.variant
        windows = scale.final_chunks
        if not METHODS[variant.method].learned:
            windows += len(budgets(scale, variant.seq_len)) * scale.context_chunks
        measure, scorer = partial(train_and_score, run, scale), SCORERS[variant.scorer]
        return Job(run.name, measure, run.settings(scale), windows, lambda _: scorer.make())

    def variant(self, method: str, positions: str = "learned", scorer: str = "gzip") -> Variant:
        return Variant(method, self.scale.seq_len, positions, scorer)

    def finished(self) -> list[RunRecord]:
        return [self.records[run.name] for run in self.runs() if run.name in self.records]

    def bpb(self, variant: Variant) -> Estimate:
        return self.measure(variant, "final.bpb")

    def gap(self, first: Variant, second: Variant) -> Estimate:
        return self.bpb(first) - self.bpb(second)

    def future_price(self, variant: Variant) -> float:
        return max((r.final.future_price_bpb for r in self.of(variant).values()), default=0)

    def steps_to(self, variant: Variant, target: float) -> Estimate:
        return self.measure(variant, lambda record: stats.steps_to(record.curve, target))

    def winner(self, difference: Estimate, first: Variant, second: Variant) -> str:
        """The verdict on first - second, and whether a look at the future could explain it."""
        labels = [v.positions if first.label == second.label else v.label for v in (first, second)]
        text = cells.verdict(difference, *(f"{label} is better" for label in labels))
        if difference.margin is not None and not difference.inside_noise:
            # The loser's price is no discount: it bounds a gain that may be nil, as under a hash.
            price = self.future_price(first if difference.mean < 0 else second)
            if abs(difference.mean) - difference.margin <= price:
                text += ", but reading the future could explain it"
        return text

    def speed_up(self, variant: Variant, baseline: Variant) -> Cell:
        """The baseline's steps over the variant's, to the lowest target that every pair reaches."""

        def steps(side: Variant, target: float) -> Estimate:
            # A target met at the first validation was crossed at a step that nobody saw.
            seen = self.measure(side, lambda r: 1 if r.curve.validation_bpb[0] > target else None)
            return self.steps_to(side, target).shared_with(seen)

        pairs = self.gap(variant, baseline)
        for target in sorted(self.TARGETS):
            ratio = steps(baseline, target) / steps(variant, target)
            if ratio and len(ratio) == len(pairs):
                cell = cells.estimate(ratio, ".2f")
                excess = Estimate({seed: value - 1 for seed, value in ratio.by_seed.items()})
                noise = f", {cells.NOISE}" if excess.inside_noise and variant != baseline else ""
                return Cell(f"{cell.text} (to {target}{noise})", cell.value | {"target": target})
        return Cell("no common target" if pairs else cells.MISSING, None)

    def per_second(self, first: Variant, second: Variant) -> tuple[Estimate, Estimate]:
        """first / second in training time, and first - second in score when the faster ends.

        A seed counts only if both of its runs had the same kind of hardware throughout.
        """
        ratios, gaps, others = {}, {}, self.of(second)
        for seed, record in self.of(first).items():
            if seed in others and record.machine and record.machine == others[seed].machine:
                curves = record.curve, others[seed].curve
                times = [curve.seconds[-1] for curve in curves]
                ratios[seed] = times[0] / times[1]
                ours, theirs = (stats.reading(curve, curve.seconds, min(times)) for curve in curves)
                if ours is not None and theirs is not None:
                    gaps[seed] = ours - theirs
        return Estimate(ratios), Estimate(gaps)

    def papers(self, what: str = "") -> str:
        """The heading of whatever is quoted from the paper."""
        mark = "" if self.scale.name == "paper" else " (another scale)"
        return f"Paper's {what}".strip() + mark

    def machines(self, variants: Sequence[Variant]) -> list[str]:
        return sorted({r.machine for v in variants for r in self.of(v).values() if r.machine})
