"""One sequence as a figure: its blocks' ratios or its links' hits, and its masks."""

import io

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gzattn.lab.inspection.analysis import Inspection, Passage, summarise
from gzattn.lab.inspection.display import COLOURS, facts, headline, panels, spell
from gzattn.lab.inspection.links import LinkTable

_NAME_COLUMNS = 40
_FONT = "DejaVu Sans"  # comes with matplotlib
STYLE = {
    "text.parse_math": False,
    "font.family": _FONT,
    "font.size": 9,
    "figure.titlesize": 10,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def render_figure(inspection: Inspection, index: int, file_format: str) -> bytes:
    with matplotlib.style.context(["default", STYLE]):
        output = io.BytesIO()
        draw(inspection, index).savefig(output, format=file_format, dpi=120)
    return output.getvalue()


def draw(inspection: Inspection, index: int) -> Figure:
    passage = inspection.passage(index)
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    # The bottom row is taller than its square pictures need: the layout would clip their labels.
    grid = figure.add_gridspec(2, height_ratios=[1.9, 3.1])
    top, bottom = (figure.add_subfigure(grid[row]) for row in range(2))
    numbers = facts(inspection, summarise([passage]))
    figure.suptitle(
        f"{_drawable(inspection.name)}, sequence {index + 1:,} of "
        f"{len(inspection):,}: {numbers['mask']}\n"
        f"{headline(inspection, passage)}",
        linespacing=1.6,
    )
    if passage.links:
        _draw_hits(top.subplots(), passage.links, inspection.config.block_size)
    else:
        _draw_ratios(top.subplots(), inspection, passage)
    masks = panels(passage)
    row = bottom.subplots(1, len(masks))
    end = len(passage.bigbird.counts) - 0.5
    for axes, (title, caption, image) in zip(row, masks, strict=True):
        axes.imshow(image, extent=(-0.5, end, end, -0.5), interpolation="nearest")
        axes.set(title=f"{title}\n{caption}", xlabel="key block")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    row[0].set_ylabel("query block")
    return figure


def _drawable(name: str) -> str:
    """Cut short, with the characters that the font lacks spelled out."""
    glyphs = font_manager.get_font(font_manager.findfont(_FONT)).get_charmap()
    line = "".join(c if c.isprintable() and ord(c) in glyphs else spell(c) for c in name)
    return line if len(line) <= _NAME_COLUMNS else line[: _NAME_COLUMNS - 1] + "…"


def _draw_ratios(axes: Axes, inspection: Inspection, passage: Passage) -> None:
    blocks = np.arange(len(passage.ratios))
    colours = [COLOURS["literal" if flag else "redundant"] for flag in passage.literal]
    base = np.where(np.isnan(passage.thresholds), passage.ratios, passage.thresholds)
    axes.vlines(blocks, base, passage.ratios, colors=colours, linewidth=1)
    axes.scatter(blocks, passage.ratios, c=colours, s=18 if len(blocks) <= 256 else 2, zorder=3)
    axes.plot(
        blocks, passage.thresholds, color=COLOURS["ink"], lw=1, drawstyle="steps-mid", zorder=4
    )
    axes.set(xlabel="block", ylabel=inspection.ratio_label)
    axes.set_xlim(-0.5, len(passage.bigbird.counts) - 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    handles = [
        Patch(color=COLOURS["literal"], label="literal"),
        Patch(color=COLOURS["redundant"], label="redundant"),
        Line2D([], [], color=COLOURS["ink"], lw=1, label=inspection.threshold_label),
    ]
    axes.legend(
        handles=handles, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False
    )


def _draw_hits(axes: Axes, links: LinkTable, block_size: int) -> None:
    edges = np.append(np.arange(0, len(links.text), block_size), len(links.text))
    for flags, label, colour in (
        (links.linked, "has a link", "match"),
        (links.hits.any(1), "a link finds the next byte", "target"),
        (links.hits[:, 0], "the best link finds it", "literal"),
    ):
        shares = np.add.reduceat(flags, edges[:-1], dtype=int) / np.diff(edges)
        blocks = np.arange(len(edges)) - 0.5
        axes.stairs(shares, blocks, fill=True, color=COLOURS[colour], label=label)
    axes.set(xlabel="block", ylabel="share of bytes", xlim=(-0.5, len(edges) - 1.5), ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False)
