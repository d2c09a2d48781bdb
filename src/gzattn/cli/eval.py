"""gzattn eval"""

import json as jsonlib
from typing import Any

from gzattn.cli.console import printable
from gzattn.cli.flags import flags
from gzattn.cli.paths import Source, UserPath
from gzattn.cli.progress import Status
from gzattn.lm import training
from gzattn.lm.data import ReadOptions
from gzattn.lm.data.stdin import warn_if_piped
from gzattn.lm.training import Evaluation
from gzattn.lm.training.evaluation import Scoring
from gzattn.lm.training.world import OnDevice, finish
from gzattn.masks import MaskConfig


@flags(Scoring, OnDevice, MaskConfig, ReadOptions, presets=True)
def evaluate(
    run: UserPath, /, *data: Source, json: bool = False, per_document: bool = False, **settings: Any
) -> None:
    """Score a trained model in bits per byte.

    Every byte is scored once. Mask settings that are not given are the run's own.

    Parameters
    ----------
    run
        The folder that `gzattn train` wrote.
    data
        Files, folders, globs or - for a pipe. Without any, the run's validation data.
    json
        Print one JSON object.
    per_document
        Also give each document's score.
    """
    warn_if_piped(data)
    with Status() as status:
        result = training.evaluate(
            run,
            data,
            reading=ReadOptions.among(settings),
            mask=MaskConfig.among(settings),
            note=status.note,
            packing=status.packing,
            progress=lambda done, total: status.show("scoring", done, total),
            **Scoring.among(settings) | OnDevice.among(settings),
        )
    finish()
    if not status.leader:
        return
    if json:
        fields: dict[str, Any] = vars(result) | {
            "documents": [row._asdict() for row in result.documents]
        }
        fields |= fields.pop("link_settings")
        if not per_document:
            del fields["documents"]
        print(jsonlib.dumps(fields))
        if result.reads_future:
            status.note(_future(result))
        return
    if per_document:
        print(f"{'bits/byte':>9}  {'bytes':>13}  document")
        for row in result.documents:
            print(f"{row.bpb:9.4f}  {row.bytes:13,}  {printable(row.name)}")
    _print_summary(result)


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
