"""The runs of the study `links`, and the questions that its report puts to their results."""

from collections import defaultdict

import numpy as np

from gzattn.lab.studies.links import records
from gzattn.lab.studies.links.plan import FULL, LZ, SHORT, Design, Run
from gzattn.lab.studies.links.records import HeldOutRecord, PaceRecord, RunRecord, Scores
from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.studies.study import Study

MIXED = " with the match model"
FADED = f"{LZ} (fading)"


def bpb(scores: Scores, mixed: bool = False) -> float:
    return sum(scores.mixed_bits if mixed else scores.bits) / sum(scores.bytes)


class Results(Study[Design]):
    def plan(self) -> list[Run]:
        """The short runs seed by seed, and then the full ones whose seed is among `seeds`."""
        seeds = list(dict.fromkeys(self.seeds))
        chosen = {SHORT: seeds, FULL: [seed for seed in self.scale.full.seeds if seed in seeds]}
        return [
            Run(name, seed, method)
            for name, series in self.scale.series.items()
            for seed in chosen[name]
            for method in series.methods
        ]

    @property
    def runs(self) -> list[RunRecord]:
        return [record for record in self.records.values() if isinstance(record, RunRecord)]

    @property
    def pace(self) -> PaceRecord | None:
        return self.records.get(records.PACE)

    @property
    def tested(self) -> list[HeldOutRecord | records.CompressorRecord]:
        names = [run.test_name for run in self.plan() if run.series == FULL]
        return [
            self.records[name] for name in (*names, records.COMPRESSORS) if name in self.records
        ]

    def of(self, series: str, method: str) -> list[RunRecord]:
        return [r for r in self.runs if (r.run.series, r.run.method) == (series, method)]

    def bpb(self, series: str, method: str, mixed: bool = False) -> Estimate:
        if method == FADED:
            runs = self.of(series, LZ)
            return Estimate({r.seed: bpb(r.faded.validation, mixed) for r in runs if r.faded})
        return Estimate({r.seed: bpb(r.validation, mixed) for r in self.of(series, method)})

    def at_step(self, series: str, method: str, step: float) -> Estimate:
        """Read off the curve; nothing before its first point."""
        curves = {record.seed: record.curve for record in self.of(series, method)}
        return Estimate(
            {
                seed: float(np.interp(step, curve.steps, curve.validation_bpb))
                for seed, curve in curves.items()
                if step >= curve.steps[0]
            }
        )

    def cost(self, series: str, method: str) -> float | None:
        """The time of its step over that of `lz`."""
        seconds = self.pace.step_seconds[series] if self.pace else {}
        return seconds[method] / seconds[LZ] if seconds else None

    def at_equal_time(self, series: str, rival: str) -> Estimate:
        """`lz` minus the rival, when the faster of the two ends."""
        if (cost := self.cost(series, rival)) is None:
            return Estimate({})
        last = self.scale.series[series].settings["steps"]
        ours = self.at_step(series, LZ, last * min(cost, 1))
        return ours - self.at_step(series, rival, last / max(cost, 1))

    def by_reach(self, series: str) -> dict[int, Estimate]:
        scores: dict[int, dict[int, float]] = defaultdict(dict)
        for record in self.of(series, LZ):
            for reach, score in record.reach.items():
                scores[reach][record.seed] = score
        return {reach: Estimate(scores[reach]) for reach in sorted(scores)}

    def test_bits(self) -> tuple[list[int], dict[str, list[float]]]:
        """The test documents' sizes, and their bits under each model and compressor."""
        sizes: list[int] = []
        bits: dict[str, list[float]] = {}
        for record in self.tested:
            if isinstance(record, HeldOutRecord):
                sizes = record.scores.bytes
                for name, scores in ((record.run.method, record.scores), (FADED, record.faded)):
                    if scores:
                        bits |= {name: scores.bits, name + MIXED: scores.mixed_bits}
            else:
                sizes = record.bytes
                bits |= {name: [*map(float, own)] for name, own in record.compressed_bits.items()}
        return sizes, bits
