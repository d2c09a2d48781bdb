"""gzattn eval"""

import io
import json as jsonlib
from typing import Any

import numpy as np

from gzattn.cli.console import printable
from gzattn.cli.flags import flags
from gzattn.cli.paths import Source, UserPath
from gzattn.cli.progress import Status
from gzattn.errors import GzattnError
from gzattn.files import write_file
from gzattn.lm import training
from gzattn.lm.data import ReadOptions
from gzattn.lm.data.stdin import warn_if_piped
from gzattn.lm.training import Evaluation
from gzattn.lm.training.evaluation import Scoring
from gzattn.lm.training.world import OnDevice, finish
from gzattn.masks import MaskConfig


@flags(Scoring, OnDevice, MaskConfig, ReadOptions, presets=True)
def evaluate(
    run: UserPath,
    /,
    *data: Source,
    json: bool = False,
    per_document: bool = False,
    losses: UserPath | None = None,
    **settings: Any,
) -> None:
    """Score a trained model in bits per byte.

    Every byte is scored once. Mask settings that are not given are the run's own.

    Parameters
    ----------
    run
        A folder that `gzattn train` or `gzattn export` wrote.
    data
        Files, folders, globs or - for a pipe. Without any, the run's validation data.
    json
        Print one JSON object.
    per_document
        Also give each document's score.
    losses
        A .npy file for the bits of each byte, with the documents end to end; NaN if not scored.
    """
    if losses and (losses.suffix != ".npy" or losses.is_dir()):
        raise GzattnError(f"--losses takes the name of a file that ends in .npy, not {losses}")
    warn_if_piped(data)
    with Status() as status:
        result = training.evaluate(
            run,
            data,
            reading=ReadOptions.among(settings),
            mask=MaskConfig.among(settings),
            losses=losses is not None,
            note=status.note,
            packing=status.packing,
            progress=lambda done, total: status.show("scoring", done, total),
            **Scoring.among(settings) | OnDevice.among(settings),
        )
    finish()
    if not status.leader:
        return
    if json:
        _print_json(result, per_document)
        if result.reads_future:
            status.note(_future(result))
    else:
        if per_document:
            print(f"{'bits/byte':>9}  {'bytes':>13}  document")
            for row in result.documents:
                print(f"{row.bpb:9.4f}  {row.bytes:13,}  {printable(row.name)}")
        _print_summary(result)
    if losses and result.losses is not None:  # last, so that a failed write loses no score
        np.save(content := io.BytesIO(), result.losses)
        write_file(losses, content.getvalue())


def _print_json(result: Evaluation, per_document: bool) -> None:
    fields: dict[str, Any] = vars(result) | {
        "documents": [row._asdict() for row in result.documents]
    }
    fields |= fields.pop("link_settings")
    del fields["losses"]
    if not per_document:
        del fields["documents"]
    print(jsonlib.dumps(fields))


def _print_summary(result: Evaluation) -> None:
    line = f"{result.bpb:.4f} bits per byte"
    if result.stderr is not None:
        line += f", standard error {result.stderr:.4f} over {result.stderr_over}"
    print(line)
    windows = f"windows {result.windows:,} (length {result.seq_len:,}, stride {result.stride:,})"
    links = "".join(f", {name} {x:,}" for name, x in result.link_settings.items() if x)
    print(
        f"bytes {result.bytes:,}, documents {len(result.documents):,}, "
        f"{'each read whole' if result.whole else windows}, "
        f"{result.method}{links}, {result.precision}"
    )
    if result.word_perplexity is not None:
        print(f"word-level perplexity {result.word_perplexity:.5g} over {result.words:,} words")
    if result.reads_future:
        print(_future(result))


def _future(result: Evaluation) -> str:
    return (
        f"the {result.method} mask reads the future: sending its flags costs "
        f"{result.future_price_bpb:.4f} bits per byte, which makes "
        f"{result.bpb + result.future_price_bpb:.4f}"
    )
