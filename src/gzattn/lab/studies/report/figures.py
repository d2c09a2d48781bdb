"""The drawings. Whatever is quoted from the paper stands on grey."""

import io
import textwrap
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.studies.scales import method_label
from gzattn.masks import METHODS

BPB = "validation bits per byte"
GREY, BLUE, SKY, GREEN, RED = "#8a8a8a", "#0072b2", "#56b4e9", "#009e73", "#d55e00"
_LINES = {"gzip": "-", "hash": "--", "zstd": ":", "brotli": "-."}
_PAPER_BACKGROUND = "#f2f2f2"


def panels(titles: Sequence[str], height: float = 3.9) -> list[Axes]:
    """One panel per title; those that quote the paper are grey."""
    columns = min(2, len(titles))
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(11 if columns > 1 else 8, height * rows), layout="constrained")
    all_axes = []
    for n, title in enumerate(titles, 1):
        axes = figure.add_subplot(rows, columns, n)
        axes.set_title(textwrap.fill(title, 62), fontsize=10, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False)
        if title.startswith("Paper"):
            axes.set_facecolor(_PAPER_BACKGROUND)
        all_axes.append(axes)
    return all_axes


def png(all_axes: Sequence[Axes]) -> bytes:
    """Render the panels' figure, with one legend for all of them."""
    figure = all_axes[0].figure
    entries: dict[str, Artist] = {}
    assert isinstance(figure, Figure)
    for axes in all_axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if not axes.has_data():
            axes.set_axis_off()
            axes.text(0.5, 0.5, "no results yet", ha="center", color=GREY, transform=axes.transAxes)
    if entries:
        # A shorter handle shows the scorers' dash patterns as one solid line.
        figure.legend(
            handles=[*entries.values()], loc="outside right center", frameon=False, handlelength=4
        )
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()


def line(axes: Axes, x: ArrayLike, y: ArrayLike, method: str, scorer: str = "gzip") -> str:
    """In the method's colour, which it gives."""
    label, colour = method_label(method, scorer), METHODS[method].colour
    axes.plot(x, y, _LINES[scorer], color=colour, label=label, marker="o", markersize=2.5)
    return colour


def label_curves(axes: Axes, x: str, y: str = BPB) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=x == "step", steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.25)


def bars(axes: Axes, values: list[tuple[str, str, Estimate]], digits: int, unit: str = BPB) -> None:
    """(label, colour, value) from the top down, with intervals. What is missing keeps its place."""
    for row, (_, colour, value) in enumerate(values):
        if value:
            axes.barh(row, value.mean, 0.65, xerr=value.margin, color=colour, ecolor=GREY)
    _label_rows(axes, [(label, value) for label, _, value in values], f".{digits}f", unit)


def forest(axes: Axes, values: Sequence[tuple[str, Estimate]]) -> None:
    """Differences with their intervals and seeds; grey unless the interval excludes zero."""
    for row, (_, value) in enumerate(values):
        if value:
            colour = GREY if value.inside_noise or value.margin is None else BLUE
            axes.errorbar(value.mean, row, xerr=value.margin, fmt="o", color=colour, capsize=3)
            axes.plot([*value.by_seed.values()], [row] * len(value), "|", color="black")
    _label_rows(axes, values, "+.4f", "difference in bits per byte (below 0: the first is better)")


def _label_rows(axes: Axes, values: Sequence[tuple[str, Estimate]], spec: str, unit: str) -> None:
    if not axes.has_data():
        return
    for row, (_, value) in enumerate(values):
        text = format(value.mean, spec) if value else "missing"
        axes.text(1.01, row, text, va="center", fontsize=9, transform=axes.get_yaxis_transform())
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(values)), [label for label, _ in values])
    axes.set(ylim=(len(values) - 0.5, -0.5), xlabel=unit)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def waterfall(axes: Axes, labels: Sequence[str], levels: Sequence[Estimate], digits: int) -> None:
    """From the first level to the last, with each step's paired interval."""
    if not all(levels):
        return
    means = [level.mean for level in levels]
    for x, level in enumerate(levels[1:], 1):
        step = level - levels[x - 1]
        colour = GREY if step.inside_noise else GREEN if step.mean < 0 else RED
        axes.bar(x, step.mean, 0.6, means[x - 1], yerr=step.margin, color=colour)
        top = max(means[x - 1], means[x] + (step.margin or 0))
        _above(axes, x, top, f"{step.mean:+.{digits}f}")
    for x, mean in ((0, means[0]), (len(means), means[-1])):
        axes.hlines(mean, x - 0.3, x + 0.3, color="black", linewidth=3)
        _above(axes, x, mean, f"{mean:.{digits}f}")
    axes.hlines(means, range(len(means)), range(1, len(means) + 1), color=GREY, linewidth=0.7)
    axes.set_xticks(range(len(labels)), [textwrap.fill(label, 12) for label in labels], fontsize=9)
    axes.use_sticky_edges = False
    axes.margins(y=0.15)
    axes.set_ylabel(BPB)


def _above(axes: Axes, x: float, y: float, text: str) -> None:
    axes.annotate(text, (x, y), (0, 4), textcoords="offset points", ha="center", fontsize=9)
