"""The paper's looks at the masks themselves: context and edges."""

import statistics
from collections.abc import Callable, Iterator, Sequence

from gzattn.lab.studies.paper import quoted as paper
from gzattn.lab.studies.paper.measure import EdgeRecord, count_edges
from gzattn.lab.studies.paper.plan import Variant, budgets
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report import cells, figures
from gzattn.lab.studies.report.cells import COMPARED, estimate, number
from gzattn.lab.studies.report.document import Cell, Part, Table
from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.studies.runner import Job, Runner
from gzattn.masks import METHODS

_STATISTICS: dict[str, Callable[[Sequence[float]], float]] = {
    "minimum": min,
    "maximum": max,
    "mean": statistics.fmean,
    "median": statistics.median,
    "standard deviation": statistics.pstdev,
}


class Context(PaperStudy, name="context"):
    subject = "the use of context"
    methods = ("dense", "longformer", "bigbird", "local", "gzip")

    def section(self) -> Iterator[Part]:
        scale, methods = self.scale, self.variants()
        sizes, tail = budgets(scale, scale.seq_len), scale.context_tail

        def at(variant: Variant, budget: int) -> Estimate:
            return self.measure(variant, lambda record: record.context.get(str(budget)))

        columns = ["Budget", *self.methods]
        rows = [[number(size, "d"), *(estimate(at(v, size)) for v in methods)] for size in sizes]
        note = self.say("context")
        yield Table("context", f"Bits per byte of the last {tail} bytes", columns, rows, note)
        rows = [
            [number(size, "d"), *(number(paper.CONTEXT[method][n]) for method in self.methods)]
            for n, size in enumerate(paper.BUDGETS)
        ]
        yield Table("context-paper", self.papers("scores of the last 512 bytes"), columns, rows)

        gains: list[list[Cell | str]] = []
        for variant in methods:
            gain, theirs = (
                at(variant, tail) - at(variant, scale.seq_len),
                paper.CONTEXT[variant.method],
            )
            outcome = cells.verdict(gain, "more context hurts", "more context helps")
            quoted = number(round(theirs[1] - theirs[-1], 2), "+.2f")
            gains.append([variant.label, *cells.judged(gain, outcome), quoted])
        columns = ["Method", "Gain", *COMPARED[1:], self.papers("gain, 512 to 8192")]
        yield Table("context-gain", f"Gain from {tail} to {scale.seq_len} bytes", columns, gains)

        panels = figures.panels(["Ours", self.papers()])
        for variant in methods:
            if all(scores := [at(variant, size) for size in sizes]):
                figures.line(panels[0], sizes, [score.mean for score in scores], variant.method)
            figures.line(panels[1], paper.BUDGETS, paper.CONTEXT[variant.method], variant.method)
        for axes, ticks in zip(panels, (sizes, paper.BUDGETS), strict=True):
            axes.set_xscale("log", base=2)
            axes.set_xticks(ticks, map(str, ticks))
            axes.set(xlabel="bytes of context", ylabel="bits per byte of the tail")
        yield figures.picture("context", "The tail's score under each budget, as means.", panels)


class Edges(PaperStudy, name="edges"):
    subject = "the size of the mask"

    def jobs(self) -> list[Job]:
        def check(runner: Runner) -> None:
            runner.check_enough(max(self.scale.lengths), 0, self.scale.base)

        def count(runner: Runner) -> EdgeRecord:
            return count_edges(runner.splits.train, self.scale, runner.data)

        return [Job(EdgeRecord.name, count, windows=0, check=check)]

    def section(self) -> Iterator[Part]:
        record = self.records.get(EdgeRecord.name)
        if record is None:
            return
        shares = [count / record.blocks for count in record.literal_blocks]
        rows: list[list[Cell | str]] = [
            [
                name,
                number(compute(shares), ".1%"),
                *(number(compute(counts), ",.0f") for counts in record.edges.values()),
                number(paper.LITERAL_SHARE.get(name), ".0%"),
                number(paper.EDGES[name], "d"),
            ]
            for name, compute in _STATISTICS.items()
        ]
        columns = ["Statistic", "Literal share", *(f"Edges of {label}" for label in record.edges)]
        columns += [self.papers("literal share"), self.papers("edges of gzip")]
        title = f"{len(shares):,} training sequences of {record.seq_len:,} bytes"
        yield Table("edges", title, columns, rows, self.say("edges"))

        panels = figures.panels(
            ["Ours: long-range edges of gzip", "Ours: literal share"], height=3.4
        )
        counts, colour = record.edges["gzip"], METHODS["gzip"].colour
        # Edges come in clumps, one per number of literal blocks, so finer bins show gaps.
        literal = range(min(record.literal_blocks), max(record.literal_blocks) + 2)
        panels[0].hist(counts, min(len(literal), 12), color=colour, edgecolor="white")
        panels[1].hist(
            shares, [(n - 0.5) / record.blocks for n in literal], color=colour, ec="white"
        )
        if record.seq_len == paper.SEQ_LEN:  # at another length the counts have nothing in common
            for axes, quoted in zip(panels, (paper.EDGES, paper.LITERAL_SHARE), strict=True):
                span = quoted["minimum"], quoted["maximum"]
                axes.axvspan(*span, color="#e8e8e8", zorder=0, label=self.papers("range"))
            panels[0].axvline(
                paper.EDGES["mean"], color="black", ls="--", label=self.papers("mean")
            )
        panels[0].set(xlabel="edges in a sequence", ylabel="sequences")
        panels[1].set(xlabel="share of a sequence's blocks", ylabel="sequences")
        yield figures.picture(
            "edges-histogram", "How the mask's size varies with the text.", panels
        )
