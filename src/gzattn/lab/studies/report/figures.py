"""The drawings. A template gives their arguments, and `figure` then gives each its axes."""

import io
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from gzattn.lab.studies.scales import method_label
from gzattn.masks import METHODS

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
            axes.text(
                0.5, 0.5, "no results yet", ha="center", color="grey", transform=axes.transAxes
            )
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
def over(x: str, *, axes: Axes) -> None:
    """The labels and the grid of curves over steps or time."""
    axes.set(xlabel=x, ylabel="validation bits per byte")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=x == "step", steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.25)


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
