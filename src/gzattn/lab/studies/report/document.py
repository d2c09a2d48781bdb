"""The parts of a report, and their three forms: Markdown, HTML and JSON."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gzattn.files import write_files
from gzattn.lab.templates import TEMPLATES, plain

FORMAT = 1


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

    def markdown(self) -> str:
        rows = [[plain(str(cell)) for cell in row] for row in (self.columns, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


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


def publish(out: Path, name: str, title: str, parts: list[Part], facts: dict[str, Any]) -> str:
    """Write NAME.json, NAME.html, NAME.md and the figures. Gives the tables as Markdown."""

    def page(kind: str, shown: list[Part] = parts) -> str:
        template = TEMPLATES.get_template(f"studies/report/page.{kind}")
        return template.render(title=title, parts=shown, Heading=Heading, Picture=Picture)

    tables = {part.name: part.as_json() for part in parts if isinstance(part, Table)}
    summary = json.dumps({"format": FORMAT, **facts, "tables": tables}) + "\n"
    texts = {"json": summary, "html": page("html"), "md": page("md.jinja")}
    files = {out / "figures" / f"{p.name}.png": p.png for p in parts if isinstance(p, Picture)}
    files |= {out / f"{name}.{kind}": text.encode(errors="replace") for kind, text in texts.items()}
    write_files(files, withdraw=True)
    return page("md.jinja", [part for part in parts if not isinstance(part, Picture)])
