"""The result files of one folder, checked to be comparable, and the questions put to them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from gzattn.errors import GzattnError
from gzattn.lab.studies.plan import Run, Variant, plan
from gzattn.lab.studies.records import (
    EDGES,
    RESULTS,
    Data,
    EdgeRecord,
    RunRecord,
    comparable_records,
)
from gzattn.lab.studies.report import stats
from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.studies.scales import Scale


@dataclass(frozen=True)
class Results:
    scale: Scale
    data: Data
    runs: dict[Run, RunRecord]
    edges: EdgeRecord | None

    @classmethod
    def read(cls, out: Path) -> "Results":
        """From the files alone: they, and not today's SCALES, say what the scale was."""
        records = comparable_records(out, None, None)
        if not records:
            raise GzattnError(f"{out / RESULTS} holds no results: run a study with this --out")
        runs = {Run(r.variant, r.seed): r for r in records if isinstance(r, RunRecord)}
        edges = next((r for r in records if isinstance(r, EdgeRecord)), None)
        return cls(records[0].scale, records[0].data, runs, edges)

    def expected(self, studies: Iterable[str]) -> list[Run]:
        """For the scale's seeds, and for any other that has been begun."""
        seeds = {*self.scale.seeds, *(run.seed for run in self.runs)}
        return plan(studies, self.scale, sorted(seeds))

    def missing(self, *studies: str) -> list[str]:
        names = [run.name for run in self.expected(studies) if run not in self.runs]
        return [EDGES, *names] if EDGES in studies and self.edges is None else names

    def variant(self, method: str, positions: str = "learned", scorer: str = "gzip") -> Variant:
        return Variant(method, self.scale.seq_len, positions, scorer)

    def of(self, variant: Variant) -> dict[int, RunRecord]:
        return {run.seed: record for run, record in self.runs.items() if run.variant == variant}

    def measure(self, variant: Variant, read: Callable[[RunRecord], float | None]) -> Estimate:
        values = {seed: read(record) for seed, record in sorted(self.of(variant).items())}
        return Estimate({seed: value for seed, value in values.items() if value is not None})

    def bpb(self, variant: Variant) -> Estimate:
        return self.measure(variant, lambda record: record.final.bpb)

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
