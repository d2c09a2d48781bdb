"""The whole check: which passes are made, and in which order."""

import contextlib
import dataclasses
import difflib
import inspect
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, get_args

import torch
from transformers import PreTrainedTokenizerBase

from gzattn.errors import GzattnError, warn
from gzattn.hf.check import quality, speed
from gzattn.hf.check.dial import dial, search
from gzattn.hf.check.passages import Ids, Passage, cut, plant
from gzattn.hf.check.plan import Plan, position_limit
from gzattn.hf.check.quality import Reading, Samples
from gzattn.hf.check.report import Report, enable_line, figures, judge
from gzattn.hf.check.side import Side
from gzattn.hf.switch import enable, settings_of
from gzattn.masks import MaskConfig

METHOD = "auto"

_SEARCHED = ("kl", "tuning_recall_kl", "tuning_verbatim_recall_kl")
_COUNTED_EVERY = 3  # passages, where counting takes a prefill of its own
_SWEPT_EVERY = 3  # values of the dial

Progress = Callable[[str, int, int], None]


def check(
    model: torch.nn.Module,
    tokenizer: PreTrainedTokenizerBase,
    texts: str | Iterable[str],
    *,
    tokens: int | None = None,
    passages: int | None = None,
    only: str | None = None,
    max_kl: float | None = None,
    sweep: bool = False,
    facts: str = Plan.facts,
    steps: int = Plan.steps,
    past_limit: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Report:
    """Compare stock and switched attention on passages of `texts`. The model is left as it is.

    `settings` are those of `enable`, and the method is "auto" by default. Without any, an enabled
    model is checked with its own. `max_kl` searches for the cheapest setting that keeps the KL
    divergence within it, and `sweep` tries a range of settings beside the given one. `progress`
    gets a task's name, the parts of it that are done, and their number. The other arguments are
    the flags of `gzattn check`, and the result's attributes are the keys of its JSON.
    """
    plan = Plan(**Plan.among(locals()))
    texts = _checked_texts(texts)
    _check_arguments(model, tokenizer, settings)
    given = {"method": METHOD} | (settings or settings_of(model) or {})
    with torch.no_grad(), _each_warning_once():
        switched = Side(model, tokenizer, given)  # first, as it refuses what cannot be switched
        run = _Run(model, tokenizer, texts, plan, progress or (lambda *_: None))
        speed.warm_up(switched, run.texts[0][: run.tokens])
        report = Report(tokens=run.tokens, passages=len(run.texts), max_kl=plan.max_kl)
        samples: Samples = defaultdict(list)
        if plan.max_kl or plan.sweep:
            report.dial, values = dial(switched.settings, run.tokens)
            if plan.max_kl and report.dial in settings:
                raise GzattnError(f"the search chooses {report.dial}: leave that out, or max_kl")
            given[report.dial], samples = _explore(run, given, switched, values, report)
            switched = Side(model, tokenizer, given)
        if plan.only != "speed" and not samples:
            samples = run.compare(switched, "comparing", timed=plan.only is None)
        elif plan.only != "quality":
            run.time(switched, samples)
    found = {name: x for name, x in figures(samples).items() if not name.startswith("tuning_")}
    found["intervals"] = {name: x for name, x in found["intervals"].items() if name in found}
    report = dataclasses.replace(report, **found, questions=len(samples["recall"]))
    report.settings, report.enable, report.setup = switched.settings, enable_line(given), run.setup
    report.worth_it, report.verdict = judge(report)
    return report


def keywords() -> dict[str, type]:
    """The settings that `enable` takes, each with the type that a flag gives it."""
    named = list(inspect.signature(enable).parameters.values())[2:]  # after model and tokenizer
    kinds = {x.name: x.annotation for x in named if x.kind is not x.VAR_KEYWORD}
    kinds = {name: next(iter(get_args(kind)), kind) for name, kind in kinds.items()}
    others = {name: spec.kind for name, spec in MaskConfig.specs().items() if name != "mask_seed"}
    return others | kinds


def _explore(
    run: "_Run", given: dict[str, Any], switched: Side, values: list[Any], report: Report
) -> tuple[Any, Samples]:
    """Tries values of the dial and notes them in the report. Gives the one to report on."""
    name, bound = str(report.dial), report.max_kl
    trials: dict[Any, Samples] = {}
    worst: dict[Any, float] = {}

    def meets(value: Any) -> bool:
        side = Side(run.model, run.tokenizer, given | {name: value})
        trials[value] = run.compare(side, f"trying {name}={value}", timed=False)
        found = figures(trials[value])
        worst[value] = max(found.get(measure, 0) for measure in _SEARCHED)
        report.tried.append({"value": value, **found})
        return worst[value] <= (bound or 0)

    if bound is None:
        for value in dict.fromkeys([switched.settings[name], *values[1::_SWEPT_EVERY]]):
            meets(value)
        return switched.settings[name], trials[switched.settings[name]]
    search(values, meets)
    passed = [value for value in values if worst.get(value, bound + 1) <= bound]
    report.met = bool(passed)
    chosen = passed[0] if passed else min(worst, key=worst.__getitem__)
    return chosen, trials[chosen]


class _Run:
    """The passages, the stock model, and its reading of each passage, which is made once."""

    def __init__(
        self, model: Any, tokenizer: Any, texts: list[str], plan: Plan, progress: Progress
    ) -> None:
        self.model, self.tokenizer, self._plan, self._progress = model, tokenizer, plan, progress
        self.tokens = plan.length(model.config)
        limit = _hard_limit(model) if plan.past_limit else position_limit(model.config)
        if self.tokens > limit:
            raise GzattnError(
                f"the model has embeddings for only {position_limit(model.config):,} positions, so "
                "it cannot go past that limit: lower --tokens"
            )
        # Decoding goes on past `tokens` where only time is measured, and the model can do so.
        length = min(self.tokens + plan.steps, limit) if plan.only == "speed" else self.tokens
        self.texts = cut(tokenizer, texts, length, plan.passages)
        self._steps = min(plan.steps, max(length - self.tokens, length // 4))
        self._passages = [
            plant(tokenizer, text, n, len(self.texts), plan.halves)
            for n, text in enumerate(self.texts)
            if plan.only != "speed"
        ]
        _check_ids(model, [*self.texts, *(passage.ids for passage in self._passages)])
        self._stock = Side(model, tokenizer, None)
        self._readings: dict[int, Reading] = {}
        speed.warm_up(self._stock, self.texts[0][: self.tokens])
        self.setup = {
            "model": model.config.name_or_path,
            "stock_attention": self._stock.attention,
            "dtype": str(model.dtype).removeprefix("torch."),
            "device": str(self._stock.device),
            "threads": torch.get_num_threads(),
            "facts": plan.facts if self._passages else None,
            "steps": self._steps if plan.only != "quality" else None,
        }

    def compare(self, switched: Side, task: str, timed: bool) -> Samples:
        """Quality and work, and if `timed` the speed of the same passes."""
        samples: Samples = defaultdict(list)
        for n, passage in enumerate(self._passages):
            self._progress(task, 2 * n, 2 * len(self._passages))
            if timed:
                ours, early_work = self._read_timed(n, switched, samples)
            else:
                if n not in self._readings:
                    fed = self._stock.feed(passage.prefix)
                    self._readings[n] = quality.read(self._stock, passage, fed)
                fed = switched.count(passage.prefix)
                ours, early_work = quality.read(switched, passage, fed), fed.work
                del fed
            self._progress(task, 2 * n + 1, 2 * len(self._passages))
            _add_work(samples, passage, early_work, ours.last_work)
            theirs = self._readings.pop(n) if timed else self._readings[n]
            quality.compare(self._stock, passage, theirs, ours, self._plan.facts, samples)
        return samples

    def _read_timed(
        self, n: int, switched: Side, samples: Samples
    ) -> tuple[Reading, torch.Tensor | None]:
        """Our reading, and for some passages the work of the prefix."""
        sides, passage = (self._stock, switched), self._passages[n]
        work = None if n % _COUNTED_EVERY else switched.count(passage.prefix).work
        prefixes = speed.prefill(sides, passage.prefix, n, samples)
        self._readings[n] = quality.read(self._stock, passage, prefixes[0])
        ours = quality.read(switched, passage, prefixes[1])
        speed.decode(sides, prefixes, passage.ids[len(passage.prefix) :][: self._steps], samples)
        return ours, work

    def time(self, switched: Side, samples: Samples) -> None:
        """Speed alone, on the plain text."""
        sides = self._stock, switched
        for n, text in enumerate(self.texts):
            self._progress("timing", n, len(self.texts))
            prefixes = speed.prefill(sides, text[: -self._steps], n, samples)
            speed.decode(sides, prefixes, text[-self._steps :], samples)
            del prefixes


def _add_work(
    samples: Samples, passage: Passage, early: torch.Tensor | None, late: torch.Tensor | None
) -> None:
    if late is None:
        return warn("this model's attention does not count its work, so that figure is left out")
    samples["work_last"].append(quality.work_share(late[-passage.last :], len(passage.ids)))
    if early is not None:
        samples["work"].append(quality.work_share(torch.cat([early, late]), len(passage.ids)))


def _hard_limit(model: Any) -> int:
    """Rotary positions go on for ever, but a table of learned ones ends."""
    limit, tokens = position_limit(model.config), model.get_input_embeddings()
    tables = [x for x in model.modules() if isinstance(x, torch.nn.Embedding) and x is not tokens]
    learned = any(0 <= table.num_embeddings - limit <= 2 for table in tables)  # OPT's has 2 more
    return limit if learned else torch.iinfo(torch.int64).max


def _checked_texts(texts: Any) -> list[str]:
    texts = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    for text in texts:
        if not isinstance(text, str):
            raise GzattnError(
                f"texts must be a string or several, not {type(text).__name__}: read files first"
            )
    return texts


def _check_arguments(model: Any, tokenizer: Any, settings: dict[str, Any]) -> None:
    if not callable(head := getattr(model, "get_output_embeddings", None)) or head() is None:
        raise GzattnError(
            f"model must be a causal language model with its head, not {type(model).__name__}: "
            "load one with AutoModelForCausalLM.from_pretrained"
        )
    if not isinstance(tokenizer, PreTrainedTokenizerBase):
        raise GzattnError(
            f"tokenizer must be a transformers tokenizer, not {type(tokenizer).__name__}: "
            "load the model's own with AutoTokenizer.from_pretrained"
        )
    known = [*keywords(), *Plan.specs()]
    for name in settings.keys() - known:
        close = difflib.get_close_matches(name, known, n=1)
        remedy = f"did you mean {close[0]}?" if close else "see gzattn.hf.enable"
        raise GzattnError(f"unknown setting {name!r}: {remedy}")


def _check_ids(model: Any, runs: list[Ids]) -> None:
    size, highest = len(model.get_input_embeddings().weight), max(map(max, runs))
    if highest >= size:
        raise GzattnError(
            f"the tokenizer gives id {highest:,}, but the model has only {size:,} tokens: "
            "use the model's own tokenizer"
        )


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Every passage and setting would repeat a warning, at most with other numbers in it."""
    show, seen = warnings.showwarning, set()

    def show_new(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if (kind := re.sub(r"[\d,.]+", "", str(message))) not in seen:
            seen.add(kind)
            show(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = show_new
        yield
