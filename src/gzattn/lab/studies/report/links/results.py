"""The result files of one folder, and the questions put to them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gzattn.errors import GzattnError
from gzattn.lab.studies.links.plan import FULL, LZ, NAME, Design, Run, plan
from gzattn.lab.studies.links.records import (
    COMPRESSORS,
    PACE,
    CompressorRecord,
    HeldOutRecord,
    PaceRecord,
    Record,
    RunRecord,
    Scores,
    comparable_records,
    held_out_name,
)
from gzattn.lab.studies.records import RESULTS, Data
from gzattn.lab.studies.report.stats import Estimate

MIXED = " with the match model"
FADED = f"{LZ} (fading)"


def bpb(scores: Scores, mixed: bool = False) -> float:
    return sum(scores.mixed_bits if mixed else scores.bits) / sum(scores.bytes)


@dataclass(frozen=True)
class Results:
    design: Design
    data: Data
    records: dict[str, Record]

    @classmethod
    def read(cls, out: Path) -> "Results":
        if not (records := comparable_records(out)):
            raise GzattnError(
                f"{out / RESULTS / NAME} holds no results: run the study with this --out"
            )
        first = next(iter(records.values()))
        return cls(first.design, first.data, records)

    @property
    def runs(self) -> list[RunRecord]:
        return [record for record in self.records.values() if isinstance(record, RunRecord)]

    @property
    def pace(self) -> PaceRecord | None:
        return record if isinstance(record := self.records.get(PACE), PaceRecord) else None

    @property
    def tested(self) -> list[HeldOutRecord | CompressorRecord]:
        full = [held_out_name(run) for run in self._expected() if run.series == FULL]
        found = map(self.records.get, [*full, COMPRESSORS])
        return [record for record in found if isinstance(record, HeldOutRecord | CompressorRecord)]

    def _expected(self) -> list[Run]:
        """For the design's seeds, and for any other that has been begun."""
        seeds = {*self.design.short.seeds, *(record.run.seed for record in self.runs)}
        return plan(self.design, sorted(seeds))

    def missing(self) -> list[str]:
        names = [PACE, *(run.name for run in self._expected())]
        if self.tested:
            names += [held_out_name(run) for run in self._expected() if run.series == FULL]
            names.append(COMPRESSORS)
        return [name for name in names if name not in self.records]

    def of(self, series: str, method: str) -> list[RunRecord]:
        return [r for r in self.runs if (r.run.series, r.run.method) == (series, method)]

    def measure(self, series: str, method: str, read: Callable[[RunRecord], float]) -> Estimate:
        return Estimate({record.run.seed: read(record) for record in self.of(series, method)})

    def bpb(self, series: str, method: str, mixed: bool = False) -> Estimate:
        if method == FADED:
            runs = self.of(series, LZ)
            return Estimate({r.run.seed: bpb(r.faded.validation, mixed) for r in runs if r.faded})
        return self.measure(series, method, lambda record: bpb(record.validation, mixed))

    def at_step(self, series: str, method: str, step: float) -> Estimate:
        """Read off the curve; nothing before its first point."""
        curves = {record.run.seed: record.curve for record in self.of(series, method)}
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
        last = self.design.series[series].settings["steps"]
        ours = self.at_step(series, LZ, last * min(cost, 1))
        return ours - self.at_step(series, rival, last / max(cost, 1))

    def by_reach(self, series: str) -> dict[int, Estimate]:
        found: dict[int, dict[int, float]] = defaultdict(dict)
        for record in self.of(series, LZ):
            for reach, score in record.reach.items():
                found[reach][record.run.seed] = score
        return {reach: Estimate(found[reach]) for reach in sorted(found)}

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
