"""The drawings. A template gives their arguments, and `figure` then gives each its axes."""

import io
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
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

Drawing = Callable[..., object]  # takes `axes`


def drawing(draw: Callable[..., object]) -> Callable[..., Drawing]:
    """Puts off a call until `figure` has made the axes."""
    return lambda *args, **named: partial(draw, *args, **named)


def figure(panels: Sequence[Sequence[Any]], height: float) -> bytes:
    """A PNG with one legend. A panel is a title and its drawings; the paper's stand on grey."""
    columns, rows = min(2, len(panels)), -(-len(panels) // 2)
    figure = Figure(figsize=(11 if columns > 1 else 8, height * rows), layout="constrained")
    entries: dict[str, Artist] = {}
    for n, (title, *drawings) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, n)
        axes.set_title(textwrap.fill(title, 62), fontsize=10, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False)
        if title.startswith("Paper"):
            axes.set_facecolor(_PAPER_BACKGROUND)
        for draw in drawings:
            draw(axes=axes)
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


@drawing
def line(x: ArrayLike, y: ArrayLike, method: str, scorer: str = "gzip", *, axes: Axes) -> None:
    label, colour = method_label(method, scorer), METHODS[method].colour
    axes.plot(x, y, _LINES[scorer], color=colour, label=label, marker="o", markersize=2.5)


@drawing
def over(x: str, y: str = BPB, *, axes: Axes) -> None:
    """The labels and the grid of curves over steps or time."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=x == "step", steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.25)


@drawing
def over_budgets(sizes: Sequence[int], *, axes: Axes) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(sizes, map(str, sizes))
    axes.set(xlabel="bytes of context", ylabel="bits per byte of the tail")


@drawing
def curves(study: Any, variants: Sequence[Any], machine: str = "", *, axes: Axes) -> None:
    """Means over seeds with their range: over steps, or over the seconds of one `machine`."""
    alpha = min(0.2, 0.8 / len(variants))  # the bands pile up
    for v in variants:
        if own := [r.curve for r in study.of(v).values() if not machine or r.machine == machine]:
            x = np.mean([curve.seconds if machine else curve.steps for curve in own], axis=0)
            y = np.array([curve.validation_bpb for curve in own])  # [seeds, points]
            line(x, y.mean(0), v.method, v.scorer)(axes=axes)
            colour = METHODS[v.method].colour
            axes.fill_between(x, y.min(0), y.max(0), color=colour, alpha=alpha, linewidth=0)
    over("seconds of training" if machine else "step")(axes=axes)


@drawing
def bars(
    values: Mapping[str, Estimate],
    digits: int,
    unit: str = BPB,
    grey: Collection[str] = (),
    *,
    axes: Axes,
) -> None:
    """From the top down, in the colour of the method that a label begins with, unless `grey`."""
    for row, (label, value) in enumerate(values.items()):
        method = METHODS.get(label.split()[0])
        colour = "#cccccc" if label in grey else method.colour if method else SKY
        if value:  # what is missing keeps its place
            axes.barh(row, value.mean, 0.65, xerr=value.margin, color=colour, ecolor=GREY)
    _label_rows(axes, values, f".{digits}f", unit)


@drawing
def forest(values: Mapping[str, Estimate], *, axes: Axes) -> None:
    """Differences with their intervals and seeds; grey unless the interval excludes zero."""
    for row, value in enumerate(values.values()):
        if value:
            colour = GREY if value.inside_noise or value.margin is None else BLUE
            axes.errorbar(value.mean, row, xerr=value.margin, fmt="o", color=colour, capsize=3)
            axes.plot([*value.by_seed.values()], [row] * len(value), "|", color="black")
    _label_rows(axes, values, "+.4f", "difference in bits per byte (below 0: the first is better)")


def _label_rows(axes: Axes, values: Mapping[str, Estimate], spec: str, unit: str) -> None:
    if not axes.has_data():
        return
    for row, value in enumerate(values.values()):
        text = format(value.mean, spec) if value else "missing"
        axes.text(1.01, row, text, va="center", fontsize=9, transform=axes.get_yaxis_transform())
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(values)), list(values))
    axes.set(ylim=(len(values) - 0.5, -0.5), xlabel=unit)
    axes.xaxis.set_major_locator(MaxNLocator(5))


@drawing
def waterfall(labels: list[str], levels: list[Estimate], digits: int, *, axes: Axes) -> None:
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
