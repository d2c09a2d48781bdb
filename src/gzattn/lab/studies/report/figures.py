"""Learning curves, as the figures of a report."""

import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gzattn.lab.studies.scales import method_label
from gzattn.masks import METHODS

_LINES = {"gzip": "-", "hash": "--", "zstd": ":", "brotli": "-."}


@dataclass(frozen=True)
class Curves:
    """Means over seeds with their range: over steps, or over the seconds of one `machine`."""

    study: Any
    variants: Sequence[Any]
    machine: str = ""

    def draw(self, axes: Axes) -> None:
        machine, alpha = self.machine, min(0.2, 0.8 / len(self.variants))  # the bands pile up
        for variant in self.variants:
            records = self.study.of(variant).values()
            if own := [r.curve for r in records if not machine or r.machine == machine]:
                x = np.mean([curve.seconds if machine else curve.steps for curve in own], axis=0)
                y = np.array([curve.validation_bpb for curve in own])  # [seeds, points]
                colour, line = METHODS[variant.method].colour, _LINES[variant.scorer]
                label = method_label(variant.method, variant.scorer)
                axes.plot(x, y.mean(0), line, color=colour, label=label, marker="o", markersize=2.5)
                axes.fill_between(x, y.min(0), y.max(0), color=colour, alpha=alpha, linewidth=0)
        axes.set_xlabel("seconds of training" if machine else "step")
        axes.set_ylabel("validation bits per byte")
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=not machine, steps=[1, 2, 5, 10]))
        axes.grid(alpha=0.25)


def figure(panels: Sequence[Sequence[Any]]) -> bytes:
    """A PNG with one legend. A panel is a title and its Curves."""
    columns, rows = min(2, len(panels)), -(-len(panels) // 2)
    figure = Figure(figsize=(11 if columns > 1 else 8, 3.9 * rows), layout="constrained")
    entries: dict[str, Artist] = {}
    for n, (title, curves) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, n)
        axes.set_title(textwrap.fill(title, 62), fontsize=10, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False)
        curves.draw(axes)
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        # A shorter handle shows the scorers' dash patterns as one solid line.
        figure.legend(
            handles=[*entries.values()], loc="outside right center", frameon=False, handlelength=4
        )
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()
