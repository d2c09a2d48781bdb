"""gzattn inspect"""

import dataclasses
import json
from typing import Annotated

from cyclopts import Parameter
from rich.progress import track

from gzattn.cli.console import console, note, printable
from gzattn.cli.paths import UserPath
from gzattn.lab.inspection import Inspection, summarise
from gzattn.lab.inspection.display import facts
from gzattn.lab.inspection.output import check_destination, write
from gzattn.lm.data import ReadOptions, read_text
from gzattn.masks import MaskConfig
from gzattn.masks.limits import check_int

JSON_VERSION = 1


def inspect(
    file: UserPath,
    /,
    *,
    out: UserPath | None = None,
    seq_len: int = 8192,
    sequence: int = 1,
    method: str = MaskConfig.method,
    heads: int = 12,
    block_size: int = MaskConfig.block_size,
    window: int = MaskConfig.window,
    scorer: str = str(MaskConfig.scorer),
    top_k: int = MaskConfig.top_k,
    sinks: int = MaskConfig.sinks,
    split_heads: Annotated[bool, Parameter(negative="--no-split-heads")] = MaskConfig.split_heads,
    encoding: str = ReadOptions.encoding,
    raw: bool = ReadOptions.raw,
    field: str = ReadOptions.field,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
) -> None:
    """Show what a mask selects in a text, and how much work it saves. Needs no model.

    Parameters
    ----------
    file
        The text: a plain, compressed, JSON Lines or Parquet file.
    out
        Also write a page (.html) of the whole text, or a figure (.png, .svg, .pdf) of one sequence.
    seq_len
        The text is cut into sequences of this many bytes, each with a mask of its own.
    sequence
        The sequence that the figure shows and the page opens at, counted from 1.
    method
        gzip, gzip-causal, gzip-topk, literal, local, longformer, bigbird or dense.
    heads
        Attention heads.
    block_size
        Bytes per block.
    window
        Earlier blocks in the local window.
    scorer
        gzip, zstd, brotli, or hash as a control.
    top_k
        Long-range blocks per query block under gzip-topk.
    sinks
        Leading blocks that every query sees.
    split_heads
        Divide the heads into local, long-range and hybrid ones.
    encoding
        The file's encoding, where it cannot be detected.
    raw
        Take the bytes as they are, without decoding them or changing line ends.
    field
        The field that holds the text in JSON Lines and Parquet.
    as_json
        Print the numbers as JSON.
    """
    config = MaskConfig(method, block_size, window, scorer, top_k, sinks, split_heads)
    if out is not None:
        check_destination(out, file)
    text = read_text(file, ReadOptions(encoding, raw, field))
    inspection = Inspection(file.name, text, config, heads, seq_len)
    check_int("--sequence", sequence, 1, len(inspection))
    stderr = console(stderr=True)
    passages = track(
        inspection, "sequences", console=stderr, transient=True, disable=not stderr.is_terminal
    )
    summary = summarise(passages) if out is None else write(inspection, passages, sequence - 1, out)
    if as_json:
        print(json.dumps({"version": JSON_VERSION} | dataclasses.asdict(summary)))
    else:
        for label, value in [("file", printable(str(file))), *facts(inspection, summary)]:
            print(f"{label:<18}{value}")
    if out is not None:
        note(f"wrote {out}")
