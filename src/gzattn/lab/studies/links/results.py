"""The questions that the report of the study `links` puts to its results."""

import numpy as np

from gzattn.lab.studies.links import records
from gzattn.lab.studies.links.plan import FULL, LOCAL, LZ, SHORT, Design, Run, Variant
from gzattn.lab.studies.links.records import HeldOutRecord, PaceRecord, RunRecord
from gzattn.lab.studies.report import cells
from gzattn.lab.studies.report.document import Cell
from gzattn.lab.studies.report.stats import Estimate, per_byte
from gzattn.lab.studies.study import Study

_MIXED, _FADED = " with the match model", f"{LZ} (fading)"


class Results(Study[Design]):
    def variants(self, series: str) -> list[Variant]:
        """`lz`, and then its rivals."""
        return [Variant(series, method) for method in self.scale.series[series].methods]

    def plan(self) -> list[Run]:
        """The short runs seed by seed, and then the full ones whose seed is among `seeds`."""
        seeds = list(dict.fromkeys(self.seeds))
        chosen = {SHORT: seeds, FULL: [seed for seed in self.scale.full.seeds if seed in seeds]}
        return [
            Run(series, seed, variant.method)
            for series in chosen
            for seed in chosen[series]
            for variant in self.variants(series)
        ]

    @property
    def runs(self) -> list[RunRecord]:
        return [record for record in self.records.values() if isinstance(record, RunRecord)]

    @property
    def pace(self) -> PaceRecord | None:
        return self.records.get(records.PACE)

    @property
    def tested(self) -> list[HeldOutRecord | records.CompressorRecord]:
        names = [*(run.test_name for run in self.plan() if run.series == FULL), records.COMPRESSORS]
        return [self.records[name] for name in names if name in self.records]

    def bpb(self, variant: Variant, mixed: bool = False) -> Estimate:
        return self.measure(variant, lambda record: record.validation.bpb(mixed))

    def gaps(self, series: str) -> dict[str, Estimate]:
        """`lz` minus each rival."""
        ours, *rivals = self.variants(series)
        scores = {rival.method: self.bpb(rival) for rival in rivals}
        scores[LOCAL + _MIXED] = self.bpb(Variant(series, LOCAL), mixed=True)
        return {name: self.bpb(ours) - score for name, score in scores.items()}

    def full_rivals(self) -> list[Variant]:
        return [rival for rival in self.variants(FULL)[1:] if self.gaps(FULL)[rival.method]]

    def gap_at(self, rival: Variant, step: float, cost: float = 1) -> Estimate:
        """`lz` minus a rival whose steps cost that much more, when the faster is at `step`."""
        ours = self.at_step(Variant(rival.series, LZ), step * min(cost, 1))
        return ours - self.at_step(rival, step / max(cost, 1))

    def cost(self, variant: Variant) -> float | None:
        """The time of its step over that of `lz`."""
        seconds = self.pace.step_seconds[variant.series] if self.pace else {}
        return seconds[variant.method] / seconds[LZ] if seconds else None

    def at_equal_time(self, rival: Variant) -> Estimate:
        last, cost = self.scale.series[rival.series].settings["steps"], self.cost(rival)
        return self.gap_at(rival, last, cost) if cost else Estimate({})

    def by_reach(self, series: str) -> dict[str, Estimate]:
        """The scores of `lz` by how far its links may point, and last with fading if it has any."""
        ours = Variant(series, LZ)
        runs = self.of(ours)
        scores = {
            f"{size:,}": Estimate({s: r.reach[size] for s, r in runs.items() if size in r.reach})
            for size in sorted({size for record in runs.values() for size in record.reach})
        }
        faded = self.measure(ours, lambda record: record.faded and record.faded.validation.bpb())
        return scores | {"whole": self.bpb(ours)} | ({"whole, fading": faded} if faded else {})

    def test_bits(self) -> tuple[list[int], dict[str, list[float]]]:
        """The test documents' sizes, and their bits under each model and compressor."""
        sizes: list[int] = []
        bits: dict[str, list[float]] = {}
        for record in self.tested:
            if isinstance(record, HeldOutRecord):
                sizes = record.scores.bytes
                for name, scores in ((record.run.method, record.scores), (_FADED, record.faded)):
                    if scores:
                        bits |= {name: scores.bits, name + _MIXED: scores.mixed_bits}
            else:
                sizes = record.bytes
                bits |= {name: [*map(float, own)] for name, own in record.compressed_bits.items()}
        return sizes, bits

    def test_gap(self, rival: str) -> Cell:
        sizes, bits = self.test_bits()
        if LZ not in bits or rival == LZ:
            return cells.number(None)
        return cells.interval(*per_byte(np.subtract(bits[LZ], bits[rival]), sizes), "+.4f")
