"""The whole text as one HTML page that needs no other file and no network.

The user's text enters only escaped, or as JSON, which the script sets as text nodes.
The script shows one sequence at a time, so a book opens as quickly as a paragraph.
"""

import base64
import functools
import hashlib
import io
import math
import zlib
from collections.abc import Iterable

import matplotlib.image
import numpy as np

from gzattn.errors import GzattnError
from gzattn.lab.inspection.analysis import Inspection, Passage, Summary, summarise
from gzattn.lab.inspection.display import (
    COLOURS,
    block_texts,
    cells,
    facts,
    headline,
    panels,
    visible,
)
from gzattn.lab.inspection.links import LinkTable
from gzattn.lab.templates import TEMPLATES, png_url
from gzattn.masks.finder import LONGEST_MATCH


def render_page(
    inspection: Inspection, passages: Iterable[Passage], index: int
) -> tuple[bytes, Summary]:
    """The page, opening at sequence `index`, and the summary, from one pass over `passages`."""
    config, length = inspection.config, len(inspection.text)
    links = length * config.links * inspection.linked  # used or not
    for unit, found, limit, remedy in (
        ("bytes", length, 2**24, "inspect a part of the file"),
        ("blocks", length // config.block_size, 2**20, "raise --block-size"),
        ("sequences", len(inspection), 4096, "raise --seq-len"),
        ("links", links, 2**25, "inspect a part of the file, lower --links"),
    ):
        if found > limit:
            raise GzattnError(
                f"a page holds at most {limit:,} {unit}, not {found:,}: {remedy}, or write a figure"
            )
    sequences: list[dict[str, object]] = []
    urls: dict[str, int] = {}  # each picture is stored once

    def add(passage: Passage) -> Passage:
        sequences.append(_sequence(inspection, passage, urls))
        return passage

    summary = summarise(map(add, passages))
    data = {"first": index, "sequences": sequences, "pictures": list(urls)}
    data["links"] = inspection.linked and [config.block_size, config.links, LONGEST_MATCH]
    page = TEMPLATES.get_template("inspection/page.html").render(
        inspection=inspection,
        name=visible(inspection.name),
        facts=facts(inspection, summary),
        data=data,
        colours=COLOURS,
        policy_hash=_policy_hash,
    )
    return page.encode(), summary


def _sequence(inspection: Inspection, passage: Passage, urls: dict[str, int]) -> dict[str, object]:
    masks = []
    for title, caption, image in panels(passage):
        picture = urls.setdefault(_url(image.tobytes(), len(image)), len(urls))
        masks.append({"title": title, "caption": caption, "picture": picture})
    return {
        "start": passage.start,
        "bytes": len(passage.text),
        "note": headline(inspection, passage),
        "packed": passage.links and _pack(inspection.text, passage.start, passage.links),
        "example": passage.links and passage.links.example(),
        "blocks": list(block_texts(inspection, passage.start)),
        "ratios": _rounded(passage.ratios),
        "thresholds": _rounded(passage.thresholds),
        "literal": passage.literal.astype(int).tolist(),
        "masks": masks,
    }


def _pack(text: bytes, start: int, links: LinkTable) -> str:
    """The bytes, the UTF-16 units that each shows, and int32 [bytes, links]: how far back each
    link points, or -1. Along a match the distances repeat, so they compress well."""
    shown = cells(text, start, start + len(links.text))
    widths = {cell: len(cell.encode("utf-16-le")) // 2 for cell in set(shown)}
    distances = np.where(links.keys < 0, -1, np.arange(len(shown))[:, None] - links.keys)
    parts = links.text, bytes(map(widths.__getitem__, shown)), distances.astype("<i4").tobytes()
    return base64.b64encode(zlib.compress(b"".join(parts), 4)).decode()


@functools.lru_cache(maxsize=16)  # the fixed patterns recur
def _url(pixels: bytes, side: int) -> str:
    image = np.frombuffer(pixels, np.uint8).reshape(side, side, 4)
    matplotlib.image.imsave(png := io.BytesIO(), image, format="png", origin="upper")
    return png_url(png.getvalue())


def _rounded(values: Iterable[float]) -> list[float | None]:
    return [None if math.isnan(value) else round(float(value), 4) for value in values]


def _policy_hash(source: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
