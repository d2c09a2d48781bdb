"""The paper's looks at the masks themselves: context and edges."""

import statistics
from typing import ClassVar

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

    def draw_budgets(self) -> bytes:
        panels, sizes = figures.panels(["Ours", self.papers()]), self.budgets()
        for variant in self.variants():
            if all(scores := [self.within(variant, size) for size in sizes]):
                figures.line(panels[0], sizes, [score.mean for score in scores], variant.method)
            figures.line(panels[1], paper.BUDGETS, paper.CONTEXT[variant.method], variant.method)
        for axes, ticks in zip(panels, (sizes, paper.BUDGETS), strict=True):
            axes.set_xscale("log", base=2)
            axes.set_xticks(ticks, map(str, ticks))
            axes.set(xlabel="bytes of context", ylabel="bits per byte of the tail")
        return figures.png(panels)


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

    def draw_histograms(self, record: EdgeRecord) -> bytes:
        titles = ["Ours: long-range edges of gzip", "Ours: literal share"]
        edges, shares = panels = figures.panels(titles, height=3.4)
        style: dict = {"color": METHODS["gzip"].colour, "edgecolor": "white"}
        # Edges come in clumps, one per number of literal blocks, so finer bins show gaps.
        literal = range(min(record.literal_blocks), max(record.literal_blocks) + 2)
        edges.hist(record.edges["gzip"], min(len(literal), 12), **style)
        shares.hist(record.shares, [(n - 0.5) / record.blocks for n in literal], **style)
        if record.seq_len == paper.SEQ_LEN:  # at another length the counts have nothing in common
            for axes, quoted in zip(panels, (paper.EDGES, paper.LITERAL_SHARE), strict=True):
                span = quoted["minimum"], quoted["maximum"]
                axes.axvspan(*span, color="#e8e8e8", zorder=0, label=self.papers("range"))
            edges.axvline(paper.EDGES["mean"], color="black", ls="--", label=self.papers("mean"))
        edges.set(xlabel="edges in a sequence", ylabel="sequences")
        shares.set(xlabel="share of a sequence's blocks", ylabel="sequences")
        return figures.png(panels)
