"""Writing to the terminal. File names and text come from users, so nothing is read as markup."""

import sys

from rich.console import Console


def printable(text: str) -> str:
    """`text` on one line, with control characters and escape codes spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def note(message: str) -> None:
    """One line on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def console(*, stderr: bool = False) -> Console:
    """A console for tables (standard output) or progress bars (standard error)."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)
