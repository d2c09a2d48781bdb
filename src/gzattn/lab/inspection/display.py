"""What the terminal, the page and the figure have in common: wording, colours and pictures."""

import codecs
import re
from collections.abc import Iterable, Iterator

import numpy as np

from gzattn.lab.inspection.analysis import Group, Inspection, Summary
from gzattn.lm.data.sources import counted

# Orange against blue and grey stays distinct under the common colour blindnesses.
COLOURS = {
    "literal": "#d9730d",
    "literal-tint": "#fde3c4",
    "redundant": "#8fa8bf",
    "redundant-tint": "#e6edf3",
    "ink": "#1c2733",
    "edge": "#1f4e79",
    "baseline": "#6b7280",
    "masked": "#eef1f4",
}
MAX_PICTURE_SIDE = 256

# Control characters but tab and line feed, the marks that reorder text, and lone surrogates.
_UNSAFE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def spell(character: str) -> str:
    return character.encode("unicode_escape").decode()


def visible(text: str) -> str:
    return _UNSAFE.sub(lambda match: spell(match[0]), text)


def block_texts(inspection: Inspection, start: int) -> Iterator[str]:
    """The blocks of the sequence at `start`. A split character goes to the block where it ends."""
    text, size = inspection.text, inspection.config.block_size
    decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")
    decoder.decode(text[max(start - 3, 0) : start])
    stop = min(start + inspection.seq_len, len(text))
    for first in range(start, stop, size):
        last = min(first + size, stop)
        yield visible(decoder.decode(text[first:last], final=last == len(text)))


def facts(inspection: Inspection, summary: Summary) -> list[tuple[str, str]]:
    """The summary as (label, value) lines."""
    config = inspection.config
    by_group = _listed((f"{name} heads", edges) for name, edges in summary.edges.items())
    others = _listed([("BigBird", summary.bigbird_edges), ("dense", summary.dense_edges)])
    return [
        (
            "text",
            f"{counted(summary.bytes, 'byte')} in {counted(summary.sequences, 'sequence')} "
            f"of up to {inspection.seq_len:,}",
        ),
        (
            "mask",
            f"{config.method}, {counted(inspection.heads, 'head')}, "
            f"blocks of {counted(config.block_size, 'byte')}",
        ),
        (
            "literal share",
            f"{summary.literal_share:.1%} ({summary.literal_blocks:,} of "
            f"{counted(summary.whole_blocks, 'whole block')})",
        ),
        ("edges per head", f"{by_group} ({others})"),
        (
            "long-range edges",
            f"{summary.long_range_edges:,} "
            f"({summary.long_range_edges / summary.sequences:,.0f} per sequence)",
        ),
        (
            "work saved",
            f"{1 - summary.density:.1%} of dense attention, {1 / summary.density:.1f}x less "
            f"(BigBird {1 - summary.bigbird_density:.1%})",
        ),
    ]


def _listed(items: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{name} {number:,}" for name, number in items)


def panels(groups: list[Group], bigbird: Group) -> list[tuple[str, str, np.ndarray]]:
    """The title, caption and picture of each head group, then BigBird's."""
    named = [(f"{group.name.capitalize()} heads ({group.heads})", group) for group in groups]
    return [
        (
            title,
            counted(len(group.keys), "edge"),
            picture(group, COLOURS["baseline" if group is bigbird else "edge"]),
        )
        for title, group in [*named, (bigbird.name, bigbird)]
    ]


def picture(group: Group, colour: str) -> np.ndarray:
    """uint8 RGBA [side, side, 4]. Where blocks share a pixel, its shade is their share of edges."""
    blocks = len(group.counts)
    side = min(blocks, MAX_PICTURE_SIDE)
    pixel = np.arange(blocks) * side // blocks
    edges = np.bincount(pixel[group.queries] * side + pixel[group.keys], minlength=side * side)
    span = np.bincount(pixel)
    possible = np.outer(span, span)
    np.fill_diagonal(possible, span * (span + 1) // 2)
    share = edges.reshape(side, side, 1) / possible[..., None]
    off, on = (np.array([*bytes.fromhex(c[1:]), 255]) for c in (COLOURS["masked"], colour))
    return ((off + share * (on - off)).round() * np.tri(side)[..., None]).astype(np.uint8)
