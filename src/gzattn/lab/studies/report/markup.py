"""From a template to the parts of a report. Blank lines divide its text into blocks:

    ## name: subject             a heading
    ### name: Title              a table: its columns, its rows, and then any note
    | A cell | {{ another }}     a row, which goes on over indented lines; a list gives many cells
    ![name]                      a figure: a row for each panel's title and Curves, then a caption

Any other block is a paragraph. A value is never read as markup, and a Cell keeps its number.
"""

import re
from typing import Any

from gzattn.lab.studies.report import cells, figures
from gzattn.lab.studies.report.document import Heading, Part, Picture, Table
from gzattn.lab.studies.report.stats import Estimate
from gzattn.lab.templates import TEMPLATES

_SLOT = re.compile(r"⟦(\d+)⟧")  # stands for a value until the text has been parsed


def render(template: str, **context: Any) -> list[Part]:
    """The template also sees all of `cells`, and `Curves`."""
    values: list[Any] = []

    def slot(value: Any) -> str:
        if hasattr(value, "__html__"):  # from a macro, and so full of slots already
            return value.strip()
        if isinstance(value, list | tuple):
            return " | ".join(map(slot, value))
        values.append(cells.estimate(value) if isinstance(value, Estimate) else value)
        return f"⟦{len(values) - 1}⟧"

    def filled(text: str) -> Any:
        text = " ".join(text.split())
        if (alone := _SLOT.fullmatch(text)) and not isinstance(values[int(alone[1])], int):
            return values[int(alone[1])]
        return _SLOT.sub(lambda found: str(values[int(found[1])]), text)

    def part(block: str) -> Part:
        if found := re.fullmatch(r"## (.+?): (.+)", block):
            return Heading(*map(filled, found.groups()))
        if not (found := re.fullmatch(r"(.+)((?:\n\|.*)+)([\s\S]*)", block)):
            return filled(block)
        head, lines, note = found.groups()
        rows = [[*map(filled, line.split("|"))] for line in lines.split("\n|")[1:]]
        if found := re.fullmatch(r"!\[(.+)\]", head):
            return Picture(filled(found[1]), figures.figure(rows), filled(note))
        name, title = head.removeprefix("### ").split(": ", 1)
        return Table(filled(name), filled(title), rows[0], rows[1:], filled(note))

    environment = TEMPLATES.overlay(finalize=slot, lstrip_blocks=True)
    text = environment.get_template(f"studies/{template}.jinja").render(
        vars(cells) | {"Curves": figures.Curves} | context
    )
    blocks = re.sub(r"\n +", " ", text).split("\n\n")
    return [part(block.strip()) for block in blocks if block.strip()]
