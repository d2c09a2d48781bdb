"""gzattn bench"""

import dataclasses
import json
import os
from typing import Annotated, Literal

import torch
from cyclopts import Parameter

from gzattn.cli.console import note
from gzattn.cli.paths import UserPath
from gzattn.errors import GzattnError
from gzattn.lab.bench import attention, decode, report, step
from gzattn.lab.bench.setup import Setup
from gzattn.lab.inspection.output import FIGURE_SUFFIXES
from gzattn.lm.data import ReadOptions, open_corpus
from gzattn.lm.data.stdlib import open_stdlib
from gzattn.lm.training import Settings, world
from gzattn.lm.training.hardware import explained_memory
from gzattn.masks import MaskConfig
from gzattn.masks.limits import MAX_HEADS, MAX_LENGTH, check_int

JSON_VERSION = 1

Rival = Literal["dense", "flex", "sdpa", "materialised", "one-thread", "local", "unfused"]
_SEVERAL = Parameter(consume_multiple=True)


def bench(
    what: Literal["attention", "step", "decode"] = "attention",
    /,
    *,
    text: UserPath | None = None,
    lengths: Annotated[tuple[int, ...], _SEVERAL] = (8192,),
    method: str | None = None,
    preset: str = "paper",
    heads: int | None = None,
    head_dim: int | None = None,
    batch_size: int = 1,
    precision: Literal["fp32", "bf16", "fp16"] = "fp32",
    against: Annotated[tuple[Rival, ...] | None, _SEVERAL] = None,
    rounds: int = 3,
    threads: int | None = None,
    device: str = "auto",
    plot: UserPath | None = None,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
) -> None:
    """Time gzattn against PyTorch's dense causal SDPA, in turns, mask building included.

    Parameters
    ----------
    what
        The attention call, a whole training step, or attention per decoded byte.
    text
        The text to build masks from. By default, that of Python's standard library.
    lengths
        One or more sequence lengths.
    method
        The mask. By default gzip, and gzip-topk for decoding.
    preset
        The model whose shape is used: tiny, small or paper.
    heads
        Attention heads, in place of the preset's. Not for a step.
    head_dim
        Features per head, in place of the preset's. Not for a step.
    batch_size
        Sequences per call. Not for decoding.
    precision
        The type of the inputs; for a step, fp32 or bf16.
    against
        The rivals of the attention call; by default all but one-thread, which is gzattn on one
        thread. materialised is the paper's full mask. A step takes dense, which is its default,
        local, and unfused, which has PyTorch's layers around our attention.
    rounds
        Turns for each contender. The median is reported.
    threads
        CPU threads. By default, PyTorch's choice.
    device
        auto, cpu, cuda or cuda:N.
    plot
        Also draw the results over length, as .png, .svg or .pdf.
    as_json
        Print JSON in place of the table.
    """
    for flag, given, other in (
        ("--against", against is not None, what == "decode"),
        ("--heads", heads is not None, what == "step"),
        ("--head-dim", head_dim is not None, what == "step"),
        ("--batch-size", batch_size != 1, what == "decode"),
    ):
        if given and other:
            raise GzattnError(f"{flag} does not apply to `bench {what}`: leave it out")
    for flag, values in (("--lengths", lengths), ("--against", against)):
        if values == ():
            raise GzattnError(f"{flag} has no value: give one or more, or leave it out")
    known = step.RIVALS if what == "step" else (*attention.RIVALS, attention.ONE_THREAD)
    for rival in set(against or ()).difference(known):
        raise GzattnError(f"{rival} is no rival in `bench {what}`: choose from {', '.join(known)}")
    if plot is not None and plot.suffix.lower() not in FIGURE_SUFFIXES:
        raise GzattnError(f"cannot draw {plot}: end its name in {', '.join(FIGURE_SUFFIXES)}")
    model = Settings.resolve(preset=preset).model
    config = MaskConfig(method or ("gzip-topk" if what == "decode" else "gzip"))
    method = config.method if what == "step" else config.start().name  # a step needs no Mask
    heads = model.heads if heads is None else heads
    head_dim = model.head_dim if head_dim is None else head_dim
    threads = torch.get_num_threads() if threads is None else threads
    check_int("--heads", heads, 1, MAX_HEADS)
    check_int("--head-dim", head_dim, 1, 1024)
    check_int("--batch-size", batch_size, 1, 2**16)
    check_int("--rounds", rounds, 1, 10_000)
    check_int("--threads", threads, 1, 16 * (os.cpu_count() or 1))
    for length in lengths:
        check_int("each of --lengths", length, 1, MAX_LENGTH)
    torch.set_num_threads(threads)
    corpus = open_stdlib(None) if text is None else open_corpus([text], ReadOptions())
    where = world.join(device).device
    setup = Setup(corpus, method, batch_size, heads, head_dim, precision, where, rounds)
    facts = setup.describe()
    title = ", ".join(f"{name} {value}" for name, value in facts.items() if value is not None)

    show = note if as_json else lambda line: print(line, flush=True)
    show(title)
    show(report.HEADER)
    rows = []
    for length in lengths:
        if what == "attention":
            measured = attention.measure(setup, length, against or attention.RIVALS)
        elif what == "step":
            measured = step.measure(setup, length, preset, against or step.RIVALS[:1])
        else:
            measured = decode.measure(setup, length, model.layers)
        with explained_memory("lower --lengths or --batch-size"):
            for row in measured:
                show(report.line(row))
                rows.append(row)
    if as_json:
        results = [dataclasses.asdict(row) for row in rows]
        print(json.dumps({"version": JSON_VERSION} | facts | {"rows": results}))
    if plot is not None:
        report.plot(rows, title, plot)
        note(f"wrote {plot}")
