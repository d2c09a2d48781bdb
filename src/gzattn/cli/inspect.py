"""gzattn inspect"""

import dataclasses
import json
import os
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter
from rich.progress import track

from gzattn.cli.console import console, note, printable
from gzattn.cli.flags import flags
from gzattn.cli.paths import Source, UserPath
from gzattn.lab.inspection import Inspection, summarise
from gzattn.lab.inspection.display import facts
from gzattn.lab.inspection.output import check_destination, write
from gzattn.lm.data import ReadOptions, read_text
from gzattn.masks import METHODS, MaskConfig
from gzattn.masks.config import warn_of_ignored
from gzattn.masks.limits import check_int

JSON_VERSION = 1


@flags(MaskConfig, ReadOptions)
def inspect(
    file: Source,
    /,
    *,
    out: UserPath | None = None,
    seq_len: int = 8192,
    sequence: int = 1,
    heads: int = 12,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
    **settings: Any,
) -> None:
    """Show what a mask selects in a text, and how much work it saves. Needs no model.

    Parameters
    ----------
    file
        The text: a file in any format that train reads, or - for a pipe.
    out
        Also write a page (.html) of the whole text, or a figure (.png, .svg, .pdf) of one sequence.
    seq_len
        The text is cut into sequences of this many bytes, each with a mask of its own.
    sequence
        The sequence that the figure shows and the page opens at, counted from 1.
    heads
        Attention heads.
    as_json
        Print the numbers as JSON.
    """
    config = MaskConfig(**MaskConfig.among(settings))
    shown_anyway = ("scorer", *METHODS["bigbird"].settings)  # by the ratios, and by the baseline
    warn_of_ignored(config.method, [name for name in settings if name not in shown_anyway])
    path = Path(os.path.expanduser(file))
    if out is not None:
        check_destination(out, path)
    text = read_text(file, ReadOptions(**ReadOptions.among(settings)))
    inspection = Inspection(path.name, text, config, heads, seq_len)
    check_int("--sequence", sequence, 1, len(inspection))
    stderr = console(stderr=True)
    passages = track(
        inspection, "sequences", console=stderr, transient=True, disable=not stderr.is_terminal
    )
    summary = summarise(passages) if out is None else write(inspection, passages, sequence - 1, out)
    if as_json:
        fields = dataclasses.asdict(summary).items()
        print(json.dumps({"version": JSON_VERSION} | {k: v for k, v in fields if v is not None}))
    else:
        for label, value in [("file", printable(str(path))), *facts(inspection, summary).items()]:
            print(f"{label:<18}{value}")
    if out is not None:
        note(f"wrote {out}")
