"""Benchmark rows as a table."""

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
