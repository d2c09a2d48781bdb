"""gzattn bench"""

import dataclasses
import json
import os
from typing import Annotated, Any, Literal

import torch
from cyclopts import Parameter

from gzattn.cli.console import note
from gzattn.cli.flags import SEVERAL, flags
from gzattn.cli.paths import UserPath
from gzattn.errors import GzattnError
from gzattn.lab.bench import attention, clusters, decode, report, step
from gzattn.lab.bench.setup import Setup
from gzattn.lab.inspection.output import FIGURE_SUFFIXES
from gzattn.lm.data import ReadOptions, open_corpus
from gzattn.lm.data.stdlib import open_stdlib
from gzattn.lm.training import PRESETS, Settings
from gzattn.lm.training.hardware import explain_oom
from gzattn.lm.training.world import OnDevice, finish, join
from gzattn.masks import MaskConfig
from gzattn.masks.limits import MAX_HEADS, MAX_LENGTH, check_int
from gzattn.schema import setting

JSON_VERSION = 1
_THREADS = 16 * (os.cpu_count() or 1)

Rival = Literal[
    "dense", "flash", "cudnn", "flex", "sdpa", "materialised", "one-thread", "local", "unfused"
]
_BENCHMARKS = {"attention": attention, "step": step, "decode": decode, "clusters": clusters}


@dataclasses.dataclass(frozen=True)
class _Options(OnDevice):
    method: str | None = setting(None, "The mask. By default gzip, and gzip-topk for decoding.")
    preset: str = setting("paper", "The model whose shape is used.", PRESETS)
    heads: int | None = setting(None, "Attention heads, if not the preset's.", ge=1, le=MAX_HEADS)
    kv_heads: int | None = setting(None, "Heads of keys and values, if fewer.", ge=1, le=MAX_HEADS)
    head_dim: int | None = setting(None, "Features per head, if not the preset's.", ge=1, le=1024)
    batch_size: int = setting(1, "Sequences per call. Not for decoding.", ge=1, le=2**16)
    rounds: int = setting(3, "Turns for each contender, whose median counts.", ge=1, le=10_000)
    threads: int | None = setting(None, "CPU threads, if not PyTorch's choice.", ge=1, le=_THREADS)


@flags(_Options)
def bench(
    what: Literal["attention", "step", "decode", "clusters"] = "attention",
    /,
    *,
    text: UserPath | None = None,
    lengths: Annotated[tuple[int, ...], SEVERAL] = (8192,),
    precision: Literal["fp32", "bf16", "fp16"] = "fp32",
    against: Annotated[tuple[Rival, ...] | None, SEVERAL] = None,
    plot: UserPath | None = None,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
    **settings: Any,
) -> None:
    """Time gzattn against PyTorch's dense causal SDPA, in turns. A CPU's times include the mask.

    Parameters
    ----------
    what
        The attention call, a whole training step, attention per decoded byte, or the prefill and
        decoding with clusters. A step has the preset's heads.
    text
        The text to build masks from. By default, that of Python's standard library.
    lengths
        One or more sequence lengths.
    precision
        The type of the inputs; for a step, fp32 or bf16.
    against
        The rivals of the attention call: by default dense, flex, sdpa and materialised, which is
        the paper's full mask. On a GPU they are dense, flex, and SDPA's kernels flash and cudnn.
        one-thread is gzattn on one thread. A step takes dense, which is its default, local, and
        unfused, which has PyTorch's layers around our attention.
    plot
        Also draw the results over length, as .png, .svg or .pdf.
    as_json
        Print JSON in place of the table.
    """
    options = _Options(**settings)
    for flag, given, other in (
        ("--against", against is not None, what in ("decode", "clusters")),
        ("--heads", options.heads is not None, what == "step"),
        ("--kv-heads", options.kv_heads is not None, what == "step"),
        ("--head-dim", options.head_dim is not None, what == "step"),
        ("--batch-size", options.batch_size != 1, what in ("decode", "clusters")),
        ("--method", options.method is not None, what == "clusters"),
    ):
        if given and other:
            raise GzattnError(f"{flag} does not apply to `bench {what}`: leave it out")
    for flag, values in (("--lengths", lengths), ("--against", against)):
        if values == ():
            raise GzattnError(f"{flag} has no value: give one or more, or leave it out")
    of_call = (*attention.RIVALS, *attention.KERNELS, attention.ONE_THREAD)
    known = step.RIVALS if what == "step" else of_call
    for rival in set(against or ()).difference(known):
        raise GzattnError(f"{rival} is no rival in `bench {what}`: choose from {', '.join(known)}")
    if plot is not None and plot.suffix.lower() not in FIGURE_SUFFIXES:
        raise GzattnError(f"cannot draw {plot}: end its name in {', '.join(FIGURE_SUFFIXES)}")
    model = Settings.resolve(preset=options.preset).model
    config = MaskConfig(
        options.method or {"decode": "gzip-topk", "clusters": "local"}.get(what, "gzip")
    )
    method = config.method if what == "step" else config.start().name  # a step needs no Mask
    for length in lengths:
        check_int("each of --lengths", length, 1, MAX_LENGTH)
    torch.set_num_threads(options.threads or torch.get_num_threads())
    corpus = open_stdlib(None) if text is None else open_corpus([text], ReadOptions())
    heads = options.heads or model.heads
    if heads % (kv_heads := options.kv_heads or heads):
        raise GzattnError(f"--kv-heads must divide the {heads} heads, which {kv_heads} does not")
    shape = options.batch_size, heads, kv_heads, options.head_dim or model.head_dim
    device, rest = join(options.device).device, (options.preset, model.layers, against or ())
    setup = Setup(corpus, method, *shape, precision, device, options.rounds, *rest)
    facts = setup.describe()
    title = ", ".join(f"{name} {value}" for name, value in facts.items() if value is not None)

    show = note if as_json else lambda line: print(line, flush=True)
    show(title)
    show(report.HEADER)
    rows = []
    for length in lengths:
        with explain_oom("lower --lengths or --batch-size"):
            for row in _BENCHMARKS[what].measure(setup, length):
                show(report.line(row))
                rows.append(row)
    finish()
    if as_json:
        results = [dataclasses.asdict(row) for row in rows]
        print(json.dumps({"version": JSON_VERSION} | facts | {"rows": results}))
    if plot is not None:
        report.plot(rows, title, plot)
        note(f"wrote {plot}")
