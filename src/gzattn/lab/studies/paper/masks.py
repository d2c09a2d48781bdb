"""The paper's looks at the masks themselves: context and edges."""

import statistics
from typing import ClassVar

from matplotlib.axes import Axes

from gzattn.lab.studies.paper import quoted as paper
from gzattn.lab.studies.paper.measure import EdgeRecord, count_edges
from gzattn.lab.studies.paper.plan import Variant, budgets
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report import figures
from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.studies.runner import Job, Runner
from gzattn.masks import METHODS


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

    @figures.drawing
    def histogram(self, record: EdgeRecord, of_edges: bool, *, axes: Axes) -> None:
        """Of the sequences by their edges under gzip, or else by their literal share."""
        style: dict = {"color": METHODS["gzip"].colour, "edgecolor": "white"}
        # Edges come in clumps, one per number of literal blocks, so finer bins show gaps.
        literal = range(min(record.literal_blocks), max(record.literal_blocks) + 2)
        if of_edges:
            axes.hist(record.edges["gzip"], min(len(literal), 12), **style)
        else:
            axes.hist(record.shares, [(n - 0.5) / record.blocks for n in literal], **style)
        quoted = paper.EDGES if of_edges else paper.LITERAL_SHARE
        if record.seq_len == paper.SEQ_LEN:  # at another length the counts have nothing in common
            span = quoted["minimum"], quoted["maximum"]
            axes.axvspan(*span, color="#e8e8e8", zorder=0, label=self.papers("range"))
            if "mean" in quoted:
                axes.axvline(quoted["mean"], color="black", ls="--", label=self.papers("mean"))
        unit = "edges in a sequence" if of_edges else "share of a sequence's blocks"
        axes.set(xlabel=unit, ylabel="sequences")
