"""The templates of pages and of reports. In HTML, every value not marked `safe` is escaped."""

import base64
import re
from pathlib import Path

import jinja2

from gzattn.lm.data.sources import counted


def png_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def plain(text: str) -> str:
    """Names come from users' files, so Markdown must read nothing in them as markup."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)


TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
TEMPLATES.globals["png_url"] = png_url
TEMPLATES.filters |= {"counted": counted, "plain": plain}
TEMPLATES.filters |= {"grouped": "{:,}".format, "percent": "{:.1%}".format}
TEMPLATES.tests["instance"] = isinstance
TEMPLATES.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
