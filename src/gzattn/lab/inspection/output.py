"""Going through a text once, and writing the page or the figure that was asked for."""

from collections.abc import Iterable
from pathlib import Path

from gzattn.errors import GzattnError
from gzattn.files import write_file
from gzattn.lab.inspection.analysis import Inspection, Passage, Summary, summarise

PAGE_SUFFIXES = (".html", ".htm")
FIGURE_SUFFIXES = (".png", ".svg", ".pdf")


def check_destination(out: Path, source: Path) -> None:
    if out.suffix.lower() not in PAGE_SUFFIXES + FIGURE_SUFFIXES:
        raise GzattnError(
            f"cannot tell what to write from the name {out}: end it in .html for a page, "
            f"or in {', '.join(FIGURE_SUFFIXES)} for a figure"
        )
    if out.is_dir():
        raise GzattnError(f"{out} is a folder: give --out the name of a file")
    if out.exists() and source.exists() and out.samefile(source):
        raise GzattnError(f"{out} is the file being inspected: give --out another name")


def write(inspection: Inspection, passages: Iterable[Passage], index: int, out: Path) -> Summary:
    """`passages` are all of the inspection's. The figure shows `index`; the page opens at it."""
    # Imported here because the numbers alone need no matplotlib.
    if out.suffix.lower() in PAGE_SUFFIXES:
        from gzattn.lab.inspection.page import render_page

        content, summary = render_page(inspection, passages, index)
    else:
        from gzattn.lab.inspection.figure import render_figure

        summary = summarise(passages)
        content = render_figure(inspection, index, out.suffix[1:].lower())
    write_file(out, content)
    return summary
