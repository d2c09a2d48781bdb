"""One sequence as a figure: its first blocks and their ratios, or its links, and its masks."""

import io
import itertools
import sys

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gzattn.lab.inspection.analysis import Inspection, Passage, summarise
from gzattn.lab.inspection.display import (
    COLOURS,
    block_texts,
    cells,
    facts,
    headline,
    panels,
    spell,
)
from gzattn.lab.inspection.links import LinkTable

_TEXT_ROWS = 10
_TEXT_COLUMNS = 128
_NAME_COLUMNS = 40
_CONTEXT = 50  # columns on either side of a link
_FONT = "DejaVu Sans Mono"  # comes with matplotlib
STYLE = {
    "text.parse_math": False,
    "font.family": ["DejaVu Sans", _FONT],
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
    figure = Figure(figsize=(10, 7.6), layout="constrained")
    # The bottom row is taller than its square pictures need: the layout would clip their labels.
    grid = figure.add_gridspec(3, height_ratios=[2.1, 1.9, 3.1])
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(3))
    numbers = facts(inspection, summarise([passage]))
    figure.suptitle(
        f"{_drawable(inspection.name, _NAME_COLUMNS)}, sequence {index + 1:,} of "
        f"{len(inspection):,}: {numbers['mask']}\n"
        f"{headline(inspection, passage)}",
        linespacing=1.6,
    )
    if passage.links:
        _draw_example(top.subplots(), inspection, passage.start, passage.links)
        _draw_hits(middle.subplots(), passage.links, inspection.config.block_size)
    else:
        _draw_text(top.subplots(), inspection, passage)
        _draw_ratios(middle.subplots(), inspection, passage)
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


def _drawable(text: str, columns: int = sys.maxsize) -> str:
    """One line of at most `columns` characters, with those that the font lacks spelled out."""
    glyphs = font_manager.get_font(font_manager.findfont(_FONT)).get_charmap()
    line = "".join(
        " " if c in "\n\t" else c if c.isprintable() and ord(c) in glyphs else spell(c)
        for c in text
    )
    return line if len(line) <= columns else line[: columns - 1] + "…"


def _draw_text(axes: Axes, inspection: Inspection, passage: Passage) -> None:
    lines = list(itertools.islice(block_texts(inspection, passage.start), _TEXT_ROWS))
    for block, line in enumerate(lines):
        literal = block < len(passage.literal) and passage.literal[block]
        tint = COLOURS["literal-tint" if literal else "redundant-tint"]
        axes.axhspan(block - 0.45, block + 0.45, color=tint, linewidth=0)
        line = _drawable(line, _TEXT_COLUMNS)
        axes.text(0.006, block, line, family=_FONT, size=8.3, va="center", in_layout=False)
    axes.set(ylim=(_TEXT_ROWS - 0.5, -0.5), xticks=[], yticks=range(len(lines)), ylabel="block")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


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


def _draw_example(axes: Axes, inspection: Inspection, start: int, links: LinkTable) -> None:
    """One byte above its links, aligned so that what they point at is under the next byte."""
    query = links.example()
    keys = [key for key in links.keys[query].tolist() if key >= 0]
    rows = [(key, links.match(query, key)) for key in keys[: _TEXT_ROWS - 1]]
    shown = cells(inspection.text, start, start + len(links.text))
    font = {"family": _FONT, "size": 9.5, "ha": "center", "va": "center_baseline"}

    def part(first: int, stop: int) -> str:
        return _drawable("".join(shown[max(first, 0) : stop]))

    for row, (key, match) in enumerate([(query + 1, max([0, *(n for _, n in rows)])), *rows]):
        before, after = part(key - _CONTEXT, key), part(key, key + _CONTEXT)
        target = _drawable(next(filter(None, shown[key : key + 4]), "")) if row else ""
        # Each column has its own text, so the boxes fit whatever the font's width.
        line = before[-_CONTEXT:].rjust(_CONTEXT) + after[:_CONTEXT]
        for column, character in enumerate(line, -_CONTEXT):
            axes.text(column + 0.5, row, character, font, in_layout=False)
        widths = [-len(part(key - match, key)), len(target)]
        axes.barh(row, widths, 0.9, color=[COLOURS["match"], COLOURS["target"]])
    labels = [f"byte {start + query:,}", *(f"{query - key:,} back" for key, _ in rows)]
    axes.set(xlim=(-_CONTEXT, _CONTEXT), ylim=(_TEXT_ROWS - 0.5, -0.5), xticks=[])
    axes.set_yticks(range(len(labels)), labels)
    axes.set_title(
        "One byte and its best links: matched text in blue, where a link points in orange"
        if keys
        else "No byte of this sequence has a link"
    )
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, pad=12)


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
