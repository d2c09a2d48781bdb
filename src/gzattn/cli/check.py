"""gzattn check"""

import dataclasses
import functools
import importlib.util
import inspect
import itertools
import json as jsonlib
import sys
from collections.abc import Callable
from typing import Annotated, Any

import torch
from cyclopts import Group, Parameter

from gzattn.auto import AUTO
from gzattn.check import run
from gzattn.check.plan import Plan, usual_passages
from gzattn.cli import check_output
from gzattn.cli.console import note
from gzattn.cli.flags import flags
from gzattn.cli.paths import Source, UserPath
from gzattn.cli.pretrained import DTYPES, Pretrained
from gzattn.cli.progress import Status
from gzattn.errors import GzattnError
from gzattn.lab.inspection.output import FIGURE_SUFFIXES
from gzattn.llama.backend import Settings
from gzattn.llama.models import Model, Threads, is_gguf
from gzattn.lm.data import Corpus, ReadOptions, open_corpus
from gzattn.lm.data.stdin import warn_if_piped
from gzattn.lm.data.stdlib import open_stdlib
from gzattn.lm.training.hardware import explain_oom
from gzattn.lm.training.world import OnDevice, join
from gzattn.masks import METHODS, MaskConfig
from gzattn.schema import setting

_BYTES_PER_TOKEN = 64  # to read from a large corpus, which leaves the passages some choice

# For the keywords of `enable` that MaskConfig lacks, or explains in bytes.
_HELP = {
    "block_size": "Tokens per block.",
    "seed": MaskConfig.specs()["mask_seed"].help,
    "backend": "The back end of attention.",
    "summaries": "Let each cluster's mean value stand in for its unread keys.",
    "open_blocks": "Clusters that every query opens.",
    "cluster_span": "Positions whose keys are regrouped into clusters together.",
}

# A model's limit, and what loads it with its settings. So a mistake in the data costs no loading.
_Found = tuple[int, Callable[[], tuple[Any, dict[str, Any]]]]


@dataclasses.dataclass(frozen=True)
class _Options(Threads, OnDevice):
    dtype: str = setting("auto", "The type to compute in; auto is fp32 on a CPU.", DTYPES)
    trust_remote_code: bool = setting(False, "Run code that comes with the model.")


def check(
    model: str, /, *data: Source, json: bool = False, plot: UserPath | None = None, **settings: Any
) -> None:
    """Measure what sparse attention costs a model, and what it saves.

    Stock and switched attention read the same passages, in which facts are planted and asked for.
    The exit status is 1 if the answers are not kept.

    Parameters
    ----------
    model
        A GGUF file, a folder for transformers, or a name on the Hugging Face hub.
    data
        Files, folders, globs or - for a pipe. Without any, Python's documentation and source.
    json
        Print one JSON object.
    plot
        Try a range of settings, and draw quality against work as .png, .svg or .pdf.
    """
    options = _Options.take(settings)
    reading = ReadOptions(**{name: settings.pop(name) for name in ReadOptions.among(settings)})
    settings["sweep"] = plot is not None
    plan = Plan.take(settings)
    if plot is not None and (plot.suffix.lower() not in FIGURE_SUFFIXES or plot.is_dir()):
        raise GzattnError(f"cannot draw {plot}: name a file in {', '.join(FIGURE_SUFFIXES)}")
    torch.set_num_threads(options.threads or torch.get_num_threads())
    warn_if_piped(data)
    limit, load = (_gguf if is_gguf(model) else _pretrained)(model, options, settings)
    length = plan.length(limit) + plan.steps
    with Status() as status:
        if data:
            corpus = open_corpus(data, reading, status.packing)
        else:
            corpus = open_stdlib(status.packing)
            status.note("no data given: using Python's documentation and standard-library source")
        for message in corpus.notes:
            status.note(message)
    texts = _texts(corpus, plan.passages or usual_passages(length), length * _BYTES_PER_TOKEN)
    with explain_oom("lower --tokens, or pass --dtype bf16"):
        subject, given = load()
        with Status() as status:
            report = run.check(subject, texts, plan, given, settings, status.show)
    if json:
        print(jsonlib.dumps(dataclasses.asdict(report)), flush=True)
    else:
        print("\n".join(check_output.lines(report)), flush=True)
    if plot is not None:  # last, so that a failed write loses no figures
        check_output.draw(report, plot)
        note(f"wrote {plot}")
    if report.kept is False:
        sys.exit(1)


def _gguf(name: str, options: _Options, settings: dict[str, Any]) -> _Found:
    others = [name for name, value in options.flat().items() if value != getattr(_Options, name)]
    for other in {*settings, *others} - {*Settings.specs(), "threads"}:
        raise GzattnError(f"--{other.replace('_', '-')} is for transformers, not for a GGUF model")
    model = Model(name)
    from gzattn.llama.checking import Subject

    return model.limit, lambda: (Subject(model, options.threads), settings)


def _pretrained(name: str, options: _Options, settings: dict[str, Any]) -> _Found:
    from gzattn.hf.checking import Subject, position_limit

    device, source = join(options.device).device, Pretrained(name, options.trust_remote_code)

    def load() -> tuple[Subject, dict[str, Any]]:
        tokenizer = source.tokenizer()
        return Subject(source.model(options.dtype, device), tokenizer), {"method": AUTO} | settings

    return position_limit(source.config), load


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
    """Those of `hf.enable` take transformers, so this waits for a call."""
    if importlib.util.find_spec("transformers") is None:
        flags(Plan, _Options, Settings, ReadOptions, but=["sweep"])(check)
        return
    from gzattn.hf.checking import keywords

    flags(Plan, _Options, ReadOptions, but=["sweep"])(check)
    methods = ", ".join(name for name, method in METHODS.items() if not method.learned)
    helps = {name: spec.described for name, spec in (MaskConfig.specs() | Settings.specs()).items()}
    helps |= _HELP
    helps["method"] = f"{AUTO}, which is the default, or one of {methods}."
    group = Group("Settings of enable; a GGUF model takes open-share and dense-start", sort_key=0)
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
