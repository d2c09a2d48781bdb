"""What the paper's studies share: their plan, their results, and the frame of their report."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import ClassVar

from gzattn.lab.studies.paper.measure import EdgeRecord, RunRecord, train_and_score
from gzattn.lab.studies.paper.plan import Run, Scale, Variant, budgets, resolve_scale
from gzattn.lab.studies.report import cells, stats
from gzattn.lab.studies.report.document import Heading, Part, Table
from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.studies.runner import Job
from gzattn.lab.studies.study import Study, describe
from gzattn.masks import METHODS
from gzattn.masks.scorers import SCORERS


class PaperStudy(Study[Scale]):
    """A subclass gives its `subject`, its `methods` or `variants`, and its `section`."""

    folder, prose = "results", "studies/paper/prose.txt"
    kinds: ClassVar[Mapping[str, type]] = {"edges": EdgeRecord, "curve": RunRecord}
    resolve = staticmethod(resolve_scale)
    subject: ClassVar[str]
    methods: ClassVar[tuple[str, ...]] = ()

    def variants(self) -> list[Variant]:
        return [self.variant(method) for method in self.methods]

    def section(self) -> Iterator[Part]:
        raise NotImplementedError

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

    def of(self, variant: Variant) -> dict[int, RunRecord]:
        return {r.seed: r for r in self.records.values() if getattr(r, "variant", None) == variant}

    def measure(self, variant: Variant, read: Callable[[RunRecord], float | None]) -> Estimate:
        values = {seed: read(record) for seed, record in sorted(self.of(variant).items())}
        return Estimate({seed: value for seed, value in values.items() if value is not None})

    def bpb(self, variant: Variant) -> Estimate:
        return self.measure(variant, lambda record: record.final.bpb)

    def gap(self, first: Variant, second: Variant) -> Estimate:
        return self.bpb(first) - self.bpb(second)

    def future_price(self, variant: Variant) -> float:
        return max((r.final.future_price_bpb for r in self.of(variant).values()), default=0)

    def steps_to(self, variant: Variant, target: float) -> Estimate:
        return self.measure(variant, lambda record: stats.steps_to(record.curve, target))

    def machines(self, variants: Iterable[Variant]) -> list[str]:
        records = (record for variant in variants for record in self.of(variant).values())
        return sorted({record.machine for record in records if record.machine})

    def per_second(self, first: Variant, second: Variant) -> tuple[Estimate, Estimate]:
        """first / second in training time, and first - second in score when the faster ends.

        A seed counts only if both of its runs had the same kind of hardware throughout.
        """
        ratios, gaps, others = {}, {}, self.of(second)
        for seed, record in sorted(self.of(first).items()):
            if seed in others and record.machine and record.machine == others[seed].machine:
                curves = record.curve, others[seed].curve
                times = [curve.seconds[-1] for curve in curves]
                ratios[seed] = times[0] / times[1]
                ours, theirs = (stats.bpb_after(curve, min(times)) for curve in curves)
                if ours is not None and theirs is not None:
                    gaps[seed] = ours - theirs
        return Estimate(ratios), Estimate(gaps)

    def papers(self, what: str = "") -> str:
        """The heading of whatever is quoted from the paper."""
        mark = "" if self.scale.name == "paper" else " (another scale)"
        return f"Paper's {what}".strip() + mark

    def sections(self) -> Iterator[Part]:
        yield from self.say("introduction").split("\n\n")
        for study in self.members():
            yield Heading(study.name, f"{study.name}: {study.subject}")
            if missing := study.missing():
                yield f"Incomplete. Still missing: {', '.join(missing)}."
            yield from study.section()

    def setup(self) -> Iterator[Part]:
        records = [self.records[run.name] for run in self.runs() if run.name in self.records]
        compressors = defaultdict(set)
        for record in records:
            if record.compressor:
                compressors[record.variant.scorer].add(record.compressor)
        for scorer, names in compressors.items():
            if len(names) > 1:
                yield f"Warning: the runs' {scorer} scorers differ ({', '.join(sorted(names))})."
        yield "Settings: " + ", ".join(f"{k} {v}" for k, v in self.scale.terms[0].items()) + "."
        yield describe("Training", self.data.train)
        yield describe("Validation", self.data.validation)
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
