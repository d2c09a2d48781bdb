"""The whole text as one HTML page that needs no other file and no network.

The user's text enters only escaped, or as JSON, which the script sets as text nodes.
The script shows one sequence at a time, so a book opens as quickly as a paragraph.
"""

import base64
import hashlib
import io
import math
import zlib
from collections.abc import Iterable
from importlib import resources

import matplotlib.image
import numpy as np

from gzattn.errors import GzattnError
from gzattn.lab.inspection.analysis import Inspection, Passage, Summary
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

MAX_PAGE_BYTES = 2**24
MAX_PAGE_BLOCKS = 2**20
MAX_PAGE_SEQUENCES = 4096
MAX_PAGE_LINKS = 2**25  # used or not


class Page:
    """Takes the passages as they stream by, so that the summary and the page share one pass."""

    def __init__(self, inspection: Inspection):
        length = len(inspection.text)
        blocks = length // inspection.config.block_size
        links = length * inspection.config.links * inspection.linked
        for unit, found, limit, remedy in (
            ("bytes", length, MAX_PAGE_BYTES, "inspect a part of the file"),
            ("blocks", blocks, MAX_PAGE_BLOCKS, "raise --block-size"),
            ("sequences", len(inspection), MAX_PAGE_SEQUENCES, "raise --seq-len"),
            ("links", links, MAX_PAGE_LINKS, "inspect a part of the file, lower --links"),
        ):
            if found > limit:
                raise GzattnError(
                    f"a page holds at most {limit:,} {unit}, not {found:,}: "
                    f"{remedy}, or write a figure"
                )
        self._inspection = inspection
        self._sequences: list[dict[str, object]] = []
        self._pictures: dict[bytes, int] = {}  # by digest: the fixed patterns recur
        self._urls: list[str] = []

    def add(self, passage: Passage) -> Passage:
        self._sequences.append(
            {
                "start": passage.start,
                "bytes": len(passage.text),
                "note": headline(self._inspection, passage),
                "share": _share(passage),
                "packed": passage.links and self._pack(passage.start, passage.links),
                "example": passage.links and passage.links.example(),
                "blocks": list(block_texts(self._inspection, passage.start)),
                "ratios": _rounded(passage.ratios),
                "thresholds": _rounded(passage.thresholds),
                "literal": passage.literal.astype(int).tolist(),
                "masks": [
                    {"title": title, "caption": caption, "picture": self._store(image)}
                    for title, caption, image in panels(passage)
                ],
            }
        )
        return passage

    def _pack(self, start: int, links: LinkTable) -> str:
        """The bytes, the UTF-16 units that each shows, and int32 [bytes, links]: how far back each
        link points, or -1. Along a match the distances repeat, so they compress well."""
        shown = cells(self._inspection.text, start, start + len(links.text))
        widths = {cell: len(cell.encode("utf-16-le")) // 2 for cell in set(shown)}
        distances = np.where(links.keys < 0, -1, np.arange(len(shown))[:, None] - links.keys)
        parts = links.text, bytes(map(widths.__getitem__, shown)), distances.astype("<i4").tobytes()
        return base64.b64encode(zlib.compress(b"".join(parts), 4)).decode()

    def _store(self, image: np.ndarray) -> int:
        index = self._pictures.setdefault(hashlib.sha256(image.data).digest(), len(self._urls))
        if index == len(self._urls):
            png = io.BytesIO()
            matplotlib.image.imsave(png, image, format="png", origin="upper")
            self._urls.append(png_url(png.getvalue()))
        return index

    def render(self, summary: Summary, index: int) -> bytes:
        """The page, opening at sequence `index`."""
        colours = "".join(f"--{name}:{colour};" for name, colour in COLOURS.items())
        style = f":root{{{colours}}}\n{_asset('page.css')}"
        config, linked = self._inspection.config, self._inspection.linked
        script = _asset("links.js") * linked + _asset("page.js")
        data = {"first": index, "sequences": self._sequences, "pictures": self._urls}
        page = TEMPLATES.get_template("inspection/page.html").render(
            inspection=self._inspection,
            name=visible(self._inspection.name),
            facts=facts(self._inspection, summary),
            data=data | {"links": linked and [config.block_size, config.links, LONGEST_MATCH]},
            style=style,
            script=script,
            policy_hash=_policy_hash,
        )
        return page.encode()


def _share(passage: Passage) -> float:
    """Of linked bytes, or else of literal blocks."""
    flags = passage.links.linked if passage.links else passage.literal
    return round(int(flags.sum()) / max(len(flags), 1), 4)


def _rounded(values: Iterable[float]) -> list[float | None]:
    return [None if math.isnan(value) else round(float(value), 4) for value in values]


def _asset(name: str) -> str:
    return resources.files("gzattn.lab.inspection").joinpath(name).read_text("utf-8")


def _policy_hash(source: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
