"""The type of every argument that names one file or folder."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter, Token


def _expand(_: type, tokens: Sequence[Token]) -> Path:
    # A shell leaves the ~ in --out=~/run. Path.expanduser would raise on a name like ~draft.txt.
    return Path(os.path.expanduser(tokens[-1].value))


UserPath = Annotated[Path, Parameter(converter=_expand)]
