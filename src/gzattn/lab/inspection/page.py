"""The whole text as one HTML page that needs no other file and no network.

The user's text enters only as JSON, which the script sets as text nodes, and through `html.escape`.
The script shows one sequence at a time, so a book opens as quickly as a paragraph.
"""

import base64
import hashlib
import html
import io
import json
import math
from collections.abc import Iterable
from importlib import resources
from string import Template

import matplotlib.image
import numpy as np

from gzattn.errors import GzattnError
from gzattn.lab.inspection.analysis import Inspection, Passage, Summary, summarise
from gzattn.lab.inspection.display import COLOURS, block_texts, facts, panels, visible

MAX_PAGE_BYTES = 2**24
MAX_PAGE_BLOCKS = 2**20
MAX_PAGE_SEQUENCES = 4096


class Page:
    """Takes the passages as they stream by, so that the summary and the page share one pass."""

    def __init__(self, inspection: Inspection):
        length = len(inspection.text)
        blocks = length // inspection.config.block_size
        for unit, found, limit, remedy in (
            ("bytes", length, MAX_PAGE_BYTES, "inspect a part of the file"),
            ("blocks", blocks, MAX_PAGE_BLOCKS, "raise --block-size"),
            ("sequences", len(inspection), MAX_PAGE_SEQUENCES, "raise --seq-len"),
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
        numbers = dict(facts(self._inspection, summarise([passage])))
        self._sequences.append(
            {
                "start": passage.start,
                "bytes": len(passage.text),
                "note": f"Literal share {numbers['literal share']}. "
                f"Work saved {numbers['work saved']}.",
                "blocks": list(block_texts(self._inspection, passage.start)),
                "ratios": _rounded(passage.ratios),
                "thresholds": _rounded(passage.thresholds),
                "literal": passage.literal.astype(int).tolist(),
                "masks": [
                    {"title": title, "caption": caption, "picture": self._store(image)}
                    for title, caption, image in panels(passage.groups, passage.bigbird)
                ],
            }
        )
        return passage

    def _store(self, image: np.ndarray) -> int:
        index = self._pictures.setdefault(hashlib.sha256(image.data).digest(), len(self._urls))
        if index == len(self._urls):
            png = io.BytesIO()
            matplotlib.image.imsave(png, image, format="png", origin="upper")
            self._urls.append("data:image/png;base64," + base64.b64encode(png.getvalue()).decode())
        return index

    def render(self, summary: Summary, index: int) -> bytes:
        """The page, opening at sequence `index`."""
        inspection = self._inspection
        data = {"first": index, "sequences": self._sequences, "pictures": self._urls}
        colours = "".join(f"--{name}:{colour};" for name, colour in COLOURS.items())
        style, script = f":root{{{colours}}}\n{_asset('page.css')}", _asset("page.js")
        page = Template(_asset("page.html")).substitute(
            name=html.escape(visible(inspection.name)),
            facts="".join(
                f"<dt>{html.escape(label)}</dt><dd>{html.escape(value)}</dd>"
                for label, value in facts(inspection, summary)
            ),
            ratio_label=html.escape(inspection.ratio_label),
            threshold_label=html.escape(inspection.threshold_label),
            # With no "<" left, nothing in the text can close the element or open a comment.
            data=json.dumps(data, ensure_ascii=False, separators=(",", ":")).replace(
                "<", r"\u003c"
            ),
            style=style,
            style_hash=_policy_hash(style),
            script=script,
            script_hash=_policy_hash(script),
        )
        return page.encode()


def _rounded(values: Iterable[float]) -> list[float | None]:
    return [None if math.isnan(value) else round(float(value), 4) for value in values]


def _asset(name: str) -> str:
    return resources.files("gzattn.lab.inspection").joinpath(name).read_text("utf-8")


def _policy_hash(source: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
