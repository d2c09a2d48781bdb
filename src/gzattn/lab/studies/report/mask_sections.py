"""The paper's looks at the masks themselves: context and edges."""

import statistics
from collections.abc import Callable, Iterator, Sequence

from gzattn.lab.studies.plan import CONTEXT, Variant, budgets, variants
from gzattn.lab.studies.report import cells, figures, paper
from gzattn.lab.studies.report.cells import COMPARED, estimate, number, papers
from gzattn.lab.studies.report.document import Cell, Part, Table
from gzattn.lab.studies.report.results import Results
from gzattn.lab.studies.report.stats import Estimate
from gzattn.masks import METHODS

_STATISTICS: dict[str, Callable[[Sequence[float]], float]] = {
    "minimum": min,
    "maximum": max,
    "mean": statistics.fmean,
    "median": statistics.median,
    "standard deviation": statistics.pstdev,
}


def context(results: Results) -> Iterator[Part]:
    scale, methods = results.scale, variants("context", results.scale)
    sizes, tail = budgets(scale, scale.seq_len), scale.context_tail

    def at(variant: Variant, budget: int) -> Estimate:
        return results.measure(variant, lambda record: record.context.get(str(budget)))

    columns = ["Budget", *CONTEXT]
    rows = [[number(size, "d"), *(estimate(at(v, size)) for v in methods)] for size in sizes]
    note = (
        "Key blocks before the budget are masked, but every query keeps its own block. No model "
        "was trained under such masks, so compare within a column rather than across."
    )
    yield Table("context", f"Bits per byte of the last {tail} bytes", columns, rows, note)
    rows = [
        [number(size, "d"), *(number(paper.CONTEXT[method][n]) for method in CONTEXT)]
        for n, size in enumerate(paper.BUDGETS)
    ]
    yield Table("context-paper", papers(results, "scores of the last 512 bytes"), columns, rows)

    gains: list[list[Cell | str]] = []
    for variant in methods:
        gain, theirs = at(variant, tail) - at(variant, scale.seq_len), paper.CONTEXT[variant.method]
        outcome = cells.verdict(gain, "more context hurts", "more context helps")
        quoted = number(round(theirs[1] - theirs[-1], 2), "+.2f")
        gains.append([variant.label, *cells.judged(gain, outcome), quoted])
    columns = ["Method", "Gain", *COMPARED[1:], papers(results, "gain, 512 to 8192")]
    yield Table("context-gain", f"Gain from {tail} to {scale.seq_len} bytes", columns, gains)

    made = figures.panels(["Ours", papers(results)])
    for variant in methods:
        if all(scores := [at(variant, size) for size in sizes]):
            figures.line(made[0], sizes, [score.mean for score in scores], variant.method, "gzip")
        figures.line(made[1], paper.BUDGETS, paper.CONTEXT[variant.method], variant.method, "gzip")
    for axes, ticks in zip(made, (sizes, paper.BUDGETS), strict=True):
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, map(str, ticks))
        axes.set(xlabel="bytes of context", ylabel="bits per byte of the tail")
    yield figures.picture("context", "The tail's score under each budget, as means.", made)


def edges(results: Results) -> Iterator[Part]:
    record = results.edges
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
    columns += [papers(results, "literal share"), papers(results, "edges of gzip")]
    title = f"{len(shares):,} training sequences of {record.seq_len:,} bytes"
    note = (
        "An edge is a query block and an earlier key block outside the local window. The paper "
        f"counts over 1,000 sequences of 8,192 bytes of PG-19, and gives {paper.BIGBIRD_EDGES} "
        "edges for BigBird without saying which it counts; ours include those of global blocks."
    )
    yield Table("edges", title, columns, rows, note)

    made = figures.panels(["Ours: long-range edges of gzip", "Ours: literal share"], height=3.4)
    counts, colour = record.edges["gzip"], METHODS["gzip"].colour
    # Edges come in clumps, one per number of literal blocks, so finer bins show gaps.
    literal = range(min(record.literal_blocks), max(record.literal_blocks) + 2)
    made[0].hist(counts, min(len(literal), 12), color=colour, edgecolor="white")
    made[1].hist(shares, [(n - 0.5) / record.blocks for n in literal], color=colour, ec="white")
    if record.seq_len == paper.SEQ_LEN:  # at another length the counts have nothing in common
        for axes, quoted in zip(made, (paper.EDGES, paper.LITERAL_SHARE), strict=True):
            span = quoted["minimum"], quoted["maximum"]
            axes.axvspan(*span, color="#e8e8e8", zorder=0, label=papers(results, "range"))
        made[0].axvline(paper.EDGES["mean"], color="black", ls="--", label=papers(results, "mean"))
    made[0].set(xlabel="edges in a sequence", ylabel="sequences")
    made[1].set(xlabel="share of a sequence's blocks", ylabel="sequences")
    yield figures.picture("edges-histogram", "How the mask's size varies with the text.", made)
