"""The types of the arguments that name files or folders."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import ArgumentCollection, Parameter, Token, UnknownOptionError


def _expand(_: type, tokens: Sequence[Token]) -> Path:
    # A shell leaves the ~ in --out=~/run. Path.expanduser would raise on a name like ~draft.txt.
    return Path(os.path.expanduser(tokens[-1].value))


class _UnknownFlag(UnknownOptionError):
    def __str__(self) -> str:
        if self.app:  # known only by now; its flags give the "did you mean"
            self.argument_collection = self.app.assemble_argument_collection()
        return super().__str__()


def _source(_: type, tokens: Sequence[Token]) -> str:
    """cyclopts lets a lone - through only together with every mistyped flag."""
    name = tokens[-1].value
    if name.startswith("-") and name != "-" and not os.path.lexists(name):
        raise _UnknownFlag(token=tokens[-1], argument_collection=ArgumentCollection())
    return name


UserPath = Annotated[Path, Parameter(converter=_expand)]
Source = Annotated[str, Parameter(converter=_source, allow_leading_hyphen=True)]  # - is a pipe
