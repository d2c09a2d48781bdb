"""The parts of a report, and their three forms: Markdown, HTML and JSON."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gzattn.lab.templates import TEMPLATES
from gzattn.lm.files import write_files

FORMAT = 1
FIGURES = "figures"


@dataclass(frozen=True)
class Cell:
    text: str
    value: Any  # what the JSON holds instead

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Table:
    name: str  # stable, for programs
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]
    note: str = ""

    def as_json(self) -> dict[str, Any]:
        rows = [[c.value if isinstance(c, Cell) else c for c in row] for row in self.rows]
        return {"title": self.title, "columns": self.columns, "rows": rows, "note": self.note}


@dataclass(frozen=True)
class Picture:
    name: str
    png: bytes
    caption: str


@dataclass(frozen=True)
class Heading:
    name: str
    subject: str


Part = Heading | Table | Picture | str


def _plain(text: str) -> str:
    """Names come from users' files, so Markdown must read nothing in them as markup."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)


def markdown_table(table: Table) -> str:
    rows = [[_plain(str(cell)) for cell in row] for row in (table.columns, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def to_markdown(title: str, parts: Sequence[Part]) -> str:
    blocks = [f"# {_plain(title)}"]
    for part in parts:
        if isinstance(part, Heading):
            blocks.append(f"## {_plain(part.name)}: {_plain(part.subject)}")
        elif isinstance(part, Table):
            blocks += [f"### {_plain(part.title)}", markdown_table(part), _plain(part.note)]
        elif isinstance(part, Picture):
            blocks += [f"![{part.name}]({FIGURES}/{part.name}.png)", _plain(part.caption)]
        else:
            blocks.append(_plain(part))
    return "\n\n".join(filter(None, blocks)) + "\n"


def publish(out: Path, name: str, title: str, parts: list[Part], facts: dict[str, Any]) -> str:
    """Write NAME.json, NAME.html, NAME.md and the figures. Gives the tables as Markdown."""
    tables = {part.name: part.as_json() for part in parts if isinstance(part, Table)}
    summary = {"format": FORMAT, **facts, "tables": tables}
    page = TEMPLATES.get_template("studies/report/page.html")  # it loads no other file
    html = page.render(title=title, parts=parts, Heading=Heading, Picture=Picture, list=list)
    texts = {"json": json.dumps(summary) + "\n", "html": html, "md": to_markdown(title, parts)}
    files = {out / FIGURES / f"{p.name}.png": p.png for p in parts if isinstance(p, Picture)}
    files |= {out / f"{name}.{kind}": text.encode(errors="replace") for kind, text in texts.items()}
    write_files(files, withdraw=True)
    return to_markdown(title, [part for part in parts if not isinstance(part, Picture)])
