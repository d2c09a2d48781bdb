"""gzattn check"""

import dataclasses
import functools
import inspect
import itertools
import json as jsonlib
import os
import sys
from typing import Annotated, Any

import torch
from cyclopts import Group, Parameter

from gzattn.cli import check_output
from gzattn.cli.console import note
from gzattn.cli.flags import flags
from gzattn.cli.paths import Source, UserPath
from gzattn.cli.pretrained import DTYPES, Pretrained
from gzattn.cli.progress import Status
from gzattn.errors import GzattnError
from gzattn.lab.inspection.output import FIGURE_SUFFIXES
from gzattn.lm.data import Corpus, ReadOptions, open_corpus
from gzattn.lm.data.stdin import warn_if_piped
from gzattn.lm.data.stdlib import open_stdlib
from gzattn.lm.training.hardware import explain_oom
from gzattn.lm.training.world import OnDevice, join
from gzattn.masks import METHODS, MaskConfig
from gzattn.schema import setting

_THREADS = 16 * (os.cpu_count() or 1)
_BYTES_PER_TOKEN = 64  # to read from a large corpus, which leaves the passages some choice

# For the keywords of `enable` that MaskConfig lacks, or explains in bytes.
_HELP = {
    "block_size": "Tokens per block.",
    "seed": MaskConfig.specs()["mask_seed"].help,
    "backend": "The back end of attention.",
    "summaries": "Let each cluster's mean value stand in for its unread keys.",
    "open_blocks": "Clusters that every query opens.",
    "cluster_span": "Positions whose keys are regrouped into clusters together.",
    "open_share": "Open each cluster above this share of a query's weight. Smaller reads more.",
    "dense_start": "First positions whose attention is exactly dense; 0 for none.",
}


@dataclasses.dataclass(frozen=True)
class _Options(OnDevice):
    dtype: str = setting("auto", "The type to compute in; auto is fp32 on a CPU.", DTYPES)
    threads: int | None = setting(None, "CPU threads, if not PyTorch's choice.", ge=1, le=_THREADS)
    trust_remote_code: bool = setting(False, "Run code that comes with the model.")


def check(
    model: str, /, *data: Source, json: bool = False, plot: UserPath | None = None, **settings: Any
) -> None:
    """Measure what sparse attention costs a transformers model, and what it saves.

    Stock and switched attention read the same passages, in which facts are planted and asked for.

    Parameters
    ----------
    model
        A name on the Hugging Face hub, or a folder.
    data
        Files, folders, globs or - for a pipe. Without any, Python's documentation and source.
    json
        Print one JSON object.
    plot
        Try a range of settings, and draw quality against work as .png, .svg or .pdf.
    """
    from gzattn import hf
    from gzattn.hf.check.plan import USUAL_PASSAGES, Plan

    options = _Options.take(settings)
    reading = ReadOptions(**{name: settings.pop(name) for name in ReadOptions.among(settings)})
    settings["sweep"] = plot is not None
    plan = Plan(**Plan.among(settings))
    if plot is not None and (plot.suffix.lower() not in FIGURE_SUFFIXES or plot.is_dir()):
        raise GzattnError(f"cannot draw {plot}: name a file in {', '.join(FIGURE_SUFFIXES)}")
    torch.set_num_threads(options.threads or torch.get_num_threads())
    device = join(options.device).device
    warn_if_piped(data)
    source = Pretrained(model, options.trust_remote_code)
    length = plan.length(source.config) + plan.steps
    with Status() as status:
        if data:
            corpus = open_corpus(data, reading, status.packing)
        else:
            corpus = open_stdlib(status.packing)
            status.note("no data given: using Python's documentation and standard-library source")
        for message in corpus.notes:
            status.note(message)
    texts = _texts(corpus, plan.passages or USUAL_PASSAGES, length * _BYTES_PER_TOKEN)
    with explain_oom("lower --tokens, or pass --dtype bf16"):
        tokenizer, network = source.tokenizer(), source.model(options.dtype, device)
        with Status() as status:
            report = hf.check(network, tokenizer, texts, progress=status.show, **settings)
    if json:
        print(jsonlib.dumps(dataclasses.asdict(report)), flush=True)
    else:
        print("\n".join(check_output.lines(report)), flush=True)
    if plot is not None:  # last, so that a failed write loses no figures
        check_output.draw(report, plot)
        note(f"wrote {plot}")
    if report.met is False:
        sys.exit(1)


def _texts(corpus: Corpus, count: int, size: int) -> list[str]:
    """The documents within `size` bytes at the middle of each of `count` equal shares."""
    share = corpus.size // count
    middles = [n * share + share // 2 for n in range(count)]
    spans = [(middle - size // 2, middle + size // 2) for middle in middles]
    texts = []
    for start, stop in spans if share > size else [(0, corpus.size)]:
        first, last = corpus.offsets.searchsorted([start + 1, stop])
        for span in itertools.pairwise([start, *corpus.offsets[first:last], stop]):
            texts.append(corpus.read(*span).decode(errors="replace"))
    return texts


@functools.cache
def _add_flags() -> None:
    """Those of `hf.check` and `hf.enable`. They take transformers, so this waits for a call."""
    from gzattn.hf.check.plan import Plan
    from gzattn.hf.check.run import METHOD, keywords

    flags(Plan, _Options, ReadOptions, but=["sweep"])(check)
    methods = ", ".join(name for name, method in METHODS.items() if not method.learned)
    helps = {name: spec.described for name, spec in MaskConfig.specs().items()} | _HELP
    helps["method"] = f"{METHOD}, which is the default, or one of {methods}."
    group = Group("Settings of gzattn.hf.enable", sort_key=0)
    parameters = list(inspect.signature(check).parameters.values())
    for name, kind in keywords().items():
        options = Parameter(
            help=helps.get(name), group=group, negative=None if kind is bool else ()
        )
        annotation = check.__annotations__[name] = Annotated[kind | None, options]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    vars(check)["__signature__"] = inspect.Signature(parameters)


vars(check)["add_flags"] = _add_flags
