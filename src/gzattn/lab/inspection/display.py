"""What the terminal, the page and the figure have in common: wording, colours and pictures."""

import functools
import itertools
import re
from collections.abc import Iterator

import numpy as np

from gzattn.lab.inspection.analysis import Group, Inspection, Passage, Summary, summarise
from gzattn.lab.inspection.links import LinkTable
from gzattn.lab.templates import TEMPLATES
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
    "match": "#c5dcf2",
    "target": "#ffb35c",
}
MAX_PICTURE_SIDE = 256

# Control characters but tab and line feed, the marks that reorder text, and lone surrogates.
_UNSAFE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def spell(character: str) -> str:
    return character.encode("unicode_escape").decode()


def visible(text: str) -> str:
    return _UNSAFE.sub(lambda match: spell(match[0]), text)


def cells(text: bytes, start: int, stop: int) -> list[str]:
    """What each of these bytes shows. A character goes to its last byte, and the others get ""."""
    first = max(start - 3, 0)
    characters = text[first : stop + 3].decode("utf-8", "surrogateescape")
    shown = list(itertools.chain.from_iterable(map(_cells, characters)))
    return shown[start - first : stop - first]


@functools.lru_cache(maxsize=2**14)
def _cells(character: str) -> tuple[str, ...]:
    data = character.encode("utf-8", "surrogateescape")
    return *[""] * (len(data) - 1), visible(data.decode("utf-8", "backslashreplace"))


def block_texts(inspection: Inspection, start: int) -> Iterator[str]:
    """The blocks of the sequence at `start`. A split character goes to the block where it ends."""
    shown = cells(inspection.text, start, start + inspection.seq_len)
    size = inspection.config.block_size
    return ("".join(shown[first : first + size]) for first in range(0, len(shown), size))


def facts(inspection: Inspection, summary: Summary) -> dict[str, str]:
    """The summary's lines, by label."""
    template = TEMPLATES.get_template("inspection/facts.jinja")
    lines = template.render(inspection=inspection, summary=summary).replace("\n  ", " ")
    return dict(line.split(": ", 1) for line in lines.splitlines())


def headline(inspection: Inspection, passage: Passage) -> str:
    """One sequence's main numbers, in a line."""
    numbers = facts(inspection, summarise([passage]))
    labels = ("linked bytes" if passage.links else "literal share", "work saved")
    return " ".join(f"{label.capitalize()} {numbers[label]}." for label in labels)


def panels(passage: Passage) -> list[tuple[str, str, np.ndarray]]:
    """The title, caption and picture of each head group's blocks, the links, and BigBird's mask."""

    def panel(title: str, group: Group, colour: str) -> tuple[str, str, np.ndarray]:
        return title, counted(len(group.keys), "edge"), picture(group, COLOURS[colour])

    found = [
        panel(f"{group.name.capitalize()} heads ({group.heads})", group, "edge")
        for group in passage.groups
        if len(group.keys)
    ]
    if links := passage.links:
        title = f"Links ({counted(links.heads, 'head')})"
        image = link_picture(links, len(passage.bigbird.counts))
        found.append((title, counted(links.counts.total, "link"), image))
    return [*found, panel(passage.bigbird.name, passage.bigbird, "baseline")]


def picture(group: Group, colour: str) -> np.ndarray:
    """uint8 RGBA [side, side, 4]. Where blocks share a pixel, its shade is their share of edges."""
    edges, span = _binned(group.queries, group.keys, len(group.counts))
    possible = np.outer(span, span)
    np.fill_diagonal(possible, span * (span + 1) // 2)
    return _shaded(edges / possible, colour)


def link_picture(links: LinkTable, blocks: int) -> np.ndarray:
    """As `picture`. The shade is the root of a pixel's links, so that a few still show."""
    counts, _ = _binned(links.query_blocks, links.key_blocks, blocks)
    return _shaded(np.sqrt(counts / max(counts.max(), 1)), COLOURS["edge"])


def _binned(queries: np.ndarray, keys: np.ndarray, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The block pairs that fall in each pixel, and the blocks that each row of pixels spans."""
    side = min(blocks, MAX_PICTURE_SIDE)
    pixel = np.arange(blocks) * side // blocks
    counts = np.bincount(pixel[queries] * side + pixel[keys], minlength=side * side)
    return counts.reshape(side, side), np.bincount(pixel)


def _shaded(share: np.ndarray, colour: str) -> np.ndarray:
    off, on = (np.array([*bytes.fromhex(c[1:]), 255]) for c in (COLOURS["masked"], colour))
    image = (off + share[..., None] * (on - off)).round()
    return (image * np.tri(len(share))[..., None]).astype(np.uint8)
