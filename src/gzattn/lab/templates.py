"""The templates of pages and of prose. In HTML, every value not marked `safe` is escaped."""

import base64
from pathlib import Path

import jinja2

from gzattn.lm.data.sources import counted


def png_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=jinja2.select_autoescape(disabled_extensions=["txt"], default=True),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
TEMPLATES.globals["png_url"] = png_url
TEMPLATES.filters |= {"counted": counted, "grouped": "{:,}".format}
TEMPLATES.tests["instance"] = isinstance
TEMPLATES.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
