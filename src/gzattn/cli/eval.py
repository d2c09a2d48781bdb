"""gzattn eval"""

import json as jsonlib
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from gzattn.cli.console import printable
from gzattn.cli.paths import UserPath

if TYPE_CHECKING:
    from gzattn.lm.training import Evaluation


def evaluate(
    run: UserPath,
    /,
    *data: str,
    json: bool = False,
    per_document: bool = False,
    chunks: int | None = None,
    stride: int | None = None,
    seq_len: int | None = None,
    words: int | None = None,
    method: str | None = None,
    block_size: int | None = None,
    window: int | None = None,
    scorer: str | None = None,
    top_k: int | None = None,
    sinks: int | None = None,
    split_heads: Annotated[bool | None, Parameter(negative=None)] = None,
    encoding: str | None = None,
    raw: bool | None = None,
    field: str | None = None,
    precision: str = "fp32",
    device: str = "auto",
) -> None:
    """Score a trained model in bits per byte.

    Every byte is scored once. Mask settings that are not given are the run's own.

    Parameters
    ----------
    run
        The folder that `gzattn train` wrote.
    data
        Files, folders or globs. Without any, the run's validation data.
    json
        Print one JSON object.
    per_document
        Also give each document's score.
    chunks
        Score only this many windows, in a fixed random choice. The paper uses 30.
    stride
        Slide the window by this many bytes, so that each byte has more context.
    seq_len
        Bytes per window, if not the run's.
    words
        The word count for word-level perplexity, if not ours.
    method
        gzip-causal, gzip, gzip-topk, literal, local, longformer, bigbird or dense.
    block_size
        Bytes per block.
    window
        Earlier blocks that count as local.
    scorer
        gzip, zstd, brotli or hash.
    top_k
        Long-range blocks per query block, for gzip-topk.
    sinks
        First blocks that every query sees.
    split_heads
        Divide heads into local, long-range and hybrid ones.
    encoding
        The text's encoding, where it cannot be told from the files.
    raw
        Take the bytes as they are, without decoding.
    field
        The text's field in JSON Lines and Parquet.
    precision
        fp32, bf16, or auto for the faster one.
    device
        auto, cpu, cuda, cuda:N or mps.
    """
    flags = dict(locals())

    from gzattn.cli.progress import Status
    from gzattn.lm import training

    def given(*names: str) -> dict[str, object]:
        return {name: flags[name] for name in names if flags[name] is not None}

    with Status() as status:
        result = training.evaluate(
            run,
            data,
            reading=given("encoding", "raw", "field"),
            mask=given("method", "block_size", "window", "scorer", "top_k", "sinks", "split_heads"),
            device=device,
            note=status.note,
            packing=status.packing,
            progress=lambda done, total: status.show("scoring", done, total),
            **given("chunks", "stride", "seq_len", "words", "precision"),
        )
    if not status.speaks:
        return
    if json:
        fields = vars(result) | {"documents": [row._asdict() for row in result.documents]}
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


def _print_summary(result: "Evaluation") -> None:
    line = f"{result.bpb:.4f} bits per byte"
    if result.stderr is not None:
        line += f", standard error {result.stderr:.4f} over {result.stderr_over}"
    print(line)
    print(
        f"bytes {result.bytes:,}, documents {len(result.documents):,}, windows {result.windows:,} "
        f"(length {result.seq_len:,}, stride {result.stride:,}), "
        f"{result.method}, {result.precision}"
    )
    if result.word_perplexity is not None:
        print(f"word-level perplexity {result.word_perplexity:.5g} over {result.words:,} words")
    if result.reads_future:
        print(_future(result))


def _future(result: "Evaluation") -> str:
    return (
        f"the {result.method} mask reads the future: sending its flags costs "
        f"{result.future_price_bpb:.4f} bits per byte, which makes "
        f"{result.bpb + result.future_price_bpb:.4f}"
    )
