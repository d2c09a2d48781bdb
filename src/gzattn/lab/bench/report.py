"""Benchmark rows as a table and as a plot over length."""

import io
from collections.abc import Sequence
from pathlib import Path

from gzattn.files import write_file
from gzattn.lab.bench.timing import PEAK, Row

_LAYOUT = "{:>9}  {:<17} {:<13}{:>11}{:>10}{:>9}{:>7}{:>9}{:>11}"
HEADER = _LAYOUT.format(
    "length", "task", "contender", "ms", "vs dense", "GFLOP/s", "GB/s", "of peak", "memory MB"
)


def line(row: Row) -> str:
    def cell(value: float | None, form: str, unit: float = 1) -> str:
        return "" if value is None else form.format(value / unit)

    return _LAYOUT.format(
        f"{row.length:,}",
        row.task,
        row.contender,
        cell(None if row.contender == PEAK else row.seconds, "{:,.2f}", 1e-3),
        cell(row.speedup, "{:.2f}x"),
        cell(row.gflops, "{:.1f}"),
        cell(row.gigabytes_per_second, "{:.1f}"),
        cell(row.share_of_peak, "{:.0%}"),
        cell(row.memory_bytes, "{:,.1f}", 1e6),
    ).rstrip()


def plot(rows: Sequence[Row], title: str, out: Path) -> None:
    """One column per task: time above, and the ratio to dense SDPA below."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if row.contender != PEAK]
    tasks = list(dict.fromkeys(row.task for row in rows))
    figure = Figure(figsize=(max(5 * len(tasks), 7), 6.5), layout="constrained")
    columns = figure.subplots(2, len(tasks), sharex=True, sharey="row", squeeze=False).T
    for task, (times, ratios) in zip(tasks, columns, strict=True):
        for index, name in enumerate(dict.fromkeys(row.contender for row in rows)):
            own = [row for row in rows if (row.task, row.contender) == (task, name)]
            own.sort(key=lambda row: row.length)
            lengths = [row.length for row in own]
            style = {"color": f"C{index}", "marker": "o", "markersize": 4}
            if own:
                times.plot(lengths, [row.seconds * 1e3 for row in own], label=name, **style)
                ratios.plot(lengths, [row.speedup for row in own], **style)
        times.set(title=task, yscale="log")
        compared = any(row.speedup for row in rows)  # an empty axis cannot be logarithmic
        ratios.set(xlabel="length", yscale="log" if compared else "linear")
        ratios.set_xscale("log", base=2)
        ratios.xaxis.set_major_formatter("{x:,.0f}")
        for axes in (times, ratios):
            axes.yaxis.set_major_formatter("{x:g}")
            axes.grid(alpha=0.3)
    columns[0][0].set_ylabel("milliseconds")
    columns[0][1].set_ylabel("times faster than dense SDPA")
    columns[0][0].legend()
    figure.suptitle(title, fontsize=9, wrap=True)
    drawn = io.BytesIO()
    figure.savefig(drawn, format=out.suffix[1:].lower(), dpi=100)
    write_file(out, drawn.getvalue())
