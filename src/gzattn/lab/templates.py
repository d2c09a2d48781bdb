"""The templates of pages and of reports. In HTML, every value not marked `safe` is escaped."""

import base64
from pathlib import Path

import jinja2

from gzattn.lm.data.sources import counted


def png_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
TEMPLATES.globals["png_url"] = png_url
TEMPLATES.filters |= {"counted": counted, "grouped": "{:,}".format}
TEMPLATES.tests["instance"] = isinstance
TEMPLATES.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
