"""The paper's looks at the masks themselves: context and edges."""

import statistics
from typing import ClassVar

from gzattn.lab.studies.paper.measure import EdgeRecord, count_edges
from gzattn.lab.studies.paper.plan import Variant, budgets
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.studies.runner import Job, Runner


class Context(PaperStudy, name="context"):
    subject = "the use of context"
    methods = ("dense", "longformer", "bigbird", "local", "gzip")

    def budgets(self) -> list[int]:
        return budgets(self.scale, self.scale.seq_len)

    def within(self, variant: Variant, budget: int) -> Estimate:
        return self.measure(variant, lambda record: record.context.get(str(budget)))


class Edges(PaperStudy, name="edges"):
    subject = "the size of the mask"
    STATISTICS: ClassVar = {
        "minimum": min,
        "maximum": max,
        "mean": statistics.fmean,
        "median": statistics.median,
        "standard deviation": statistics.pstdev,
    }

    def jobs(self) -> list[Job]:
        def check(runner: Runner) -> None:
            runner.check_enough(max(self.scale.lengths), 0, self.scale.base)

        def count(runner: Runner) -> EdgeRecord:
            return count_edges(runner.splits.train, self.scale, runner.data)

        return [Job(EdgeRecord.name, count, windows=0, check=check)]
