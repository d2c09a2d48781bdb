"""The parts of a report, and their three forms: Markdown, HTML and JSON."""

import base64
import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

FIGURES = "figures"

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 3rem; border-bottom: 1px solid #ccc; }
p { max-width: 52rem; overflow-wrap: anywhere; }
nav a { margin-right: 1rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #e2e2e2; }
th { vertical-align: bottom; border-bottom-color: #888; }
.number { white-space: nowrap; }
.note, figcaption { color: #555; font-size: 13.5px; }
figure { margin: 1.5rem 0; }
img { max-width: 100%; }
"""


@dataclass(frozen=True)
class Cell:
    text: str
    value: Any  # what the JSON holds instead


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
    caption: str
    png: bytes


@dataclass(frozen=True)
class Heading:
    name: str
    title: str


Part = Heading | Table | Picture | str


def _text(cell: Cell | str) -> str:
    return cell.text if isinstance(cell, Cell) else cell


def _plain(text: str) -> str:
    """Names come from users' files, so Markdown must read nothing in them as markup."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)


def markdown_table(table: Table) -> str:
    rows = [[_plain(_text(cell)) for cell in row] for row in (table.columns, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def to_markdown(title: str, parts: Sequence[Part]) -> str:
    blocks = [f"# {_plain(title)}"]
    for part in parts:
        if isinstance(part, Heading):
            blocks.append(f"## {_plain(part.title)}")
        elif isinstance(part, Table):
            blocks += [f"### {_plain(part.title)}", markdown_table(part), _plain(part.note)]
        elif isinstance(part, Picture):
            blocks += [f"![{part.name}]({FIGURES}/{part.name}.png)", _plain(part.caption)]
        else:
            blocks.append(_plain(part))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _html_part(part: Part) -> str:
    safe = html.escape
    if isinstance(part, Heading):
        return f'<h2 id="{part.name}">{safe(part.title)}</h2>'
    if isinstance(part, Picture):
        source = f"data:image/png;base64,{base64.b64encode(part.png).decode()}"
        return (
            f'<figure><img alt="{part.name}" src="{source}">'
            f"<figcaption>{safe(part.caption)}</figcaption></figure>"
        )
    if isinstance(part, str):
        return f"<p>{safe(part)}</p>"

    def cell(content: Cell | str) -> str:
        short = isinstance(content, Cell) and not isinstance(content.value, list)
        return ('<td class="number">' if short else "<td>") + f"{safe(_text(content))}</td>"

    head = "".join(f"<th>{safe(column)}</th>" for column in part.columns)
    body = "\n".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in part.rows)
    return (
        f'<h3>{safe(part.title)}</h3>\n<div class="scroll"><table>\n<tr>{head}</tr>\n{body}\n'
        "</table></div>" + (f'\n<p class="note">{safe(part.note)}</p>' if part.note else "")
    )


def to_html(title: str, parts: Sequence[Part]) -> str:
    """One file that loads nothing else."""
    links = (f'<a href="#{p.name}">{p.name}</a>' for p in parts if isinstance(p, Heading))
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>",
            f"<h1>{html.escape(title)}</h1>\n<nav>{' '.join(links)}</nav>",
            *map(_html_part, parts),
            "</html>\n",
        ]
    )
