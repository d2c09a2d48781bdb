"""The whole check: which passes are made, and in which order."""

import contextlib
import dataclasses
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch

from gzattn.check import quality, speed
from gzattn.check.dial import dial, search
from gzattn.check.interface import Side, Subject
from gzattn.check.passages import Passage, cut, plant
from gzattn.check.plan import Plan
from gzattn.check.quality import Reading, Samples
from gzattn.check.report import Report, figures, judge
from gzattn.errors import GzattnError, warn

_SEARCHED = ("kl", "tuning_recall_kl", "tuning_verbatim_recall_kl")
_COUNTED_EVERY = 3  # passages, where counting takes a prefill of its own
_SWEPT_EVERY = 3  # values of the dial

Progress = Callable[[str, int, int], None]


def check(
    subject: Subject,
    texts: list[str],
    plan: Plan,
    settings: dict[str, Any],
    fixed: Collection[str],
    progress: Progress | None = None,
) -> Report:
    """`settings` are for the adapter's `enable`. A search must not change those `fixed`."""
    given = dict(settings)
    with torch.no_grad(), _each_warning_once():
        run = _Run(subject, plan, progress or (lambda *_: None))
        switched = run.side(given)  # first, as it refuses what cannot be switched
        run.prepare(texts)
        speed.warm_up(switched, run.texts[0][: run.tokens])
        report = Report(tokens=run.tokens, passages=len(run.texts), max_kl=plan.max_kl)
        samples: Samples = defaultdict(list)
        if plan.max_kl or plan.sweep:
            report.dial, values = dial(switched.settings, run.tokens)
            if plan.max_kl and report.dial in fixed:
                raise GzattnError(f"the search chooses {report.dial}: leave that out, or max_kl")
            given[report.dial], samples = _explore(run, given, switched, values, report)
            switched = run.side(given)
        if plan.only != "speed" and not samples:
            samples = run.compare(switched, "comparing", timed=plan.only is None)
        elif plan.only != "quality":
            run.time(switched, samples)
    found = {name: x for name, x in figures(samples).items() if not name.startswith("tuning_")}
    found["intervals"] = {name: x for name, x in found["intervals"].items() if name in found}
    report = dataclasses.replace(report, **found, questions=len(samples["recall"]))
    report.settings, report.setup = switched.settings, run.setup
    report.enable = subject.enable_line(given)
    report.worth_it, report.verdict = judge(report)
    return report


def _explore(
    run: "_Run", given: dict[str, Any], switched: Side, values: list[Any], report: Report
) -> tuple[Any, Samples]:
    """Tries values of the dial and notes them in the report. Gives the one to report on."""
    name, bound = str(report.dial), report.max_kl
    trials: dict[Any, Samples] = {}
    worst: dict[Any, float] = {}

    def meets(value: Any) -> bool:
        side = run.side(given | {name: value})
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

    def __init__(self, subject: Subject, plan: Plan, progress: Progress) -> None:
        self._subject, self._plan, self._progress = subject, plan, progress
        self.tokens = plan.length(subject.limit)
        if self.tokens > subject.limit and not subject.rotary:
            raise GzattnError(
                f"the model has embeddings for only {subject.limit:,} positions, so it cannot go "
                "past that limit: lower --tokens"
            )
        # Decoding goes on past `tokens` where only time is measured, and the model can do so.
        self._length = self.tokens + plan.steps * (plan.only == "speed")
        if not (plan.past_limit and subject.rotary):
            self._length = min(self._length, subject.limit)
        self._steps = min(plan.steps, max(self._length - self.tokens, self._length // 4))
        self.setup = subject.setup | {
            "facts": plan.facts if plan.only != "speed" else None,
            "steps": self._steps if plan.only != "quality" else None,
        }

    def side(self, settings: dict[str, Any] | None) -> Side:
        return self._subject.side(settings, self._length)

    def prepare(self, texts: list[str]) -> None:
        subject, plan = self._subject, self._plan
        self.texts = cut(subject.tokenizer, texts, self._length, plan.passages)
        self._passages = [
            plant(subject.tokenizer, text, n, len(self.texts), plan.halves).sampled(
                subject.most_predictions
            )
            for n, text in enumerate(self.texts)
            if plan.only != "speed"
        ]
        highest = max(map(max, [*self.texts, *(passage.ids for passage in self._passages)]))
        if highest >= subject.vocabulary:
            raise GzattnError(
                f"the tokenizer gives id {highest:,}, but the model has only "
                f"{subject.vocabulary:,} tokens: use the model's own tokenizer"
            )
        self._stock = self.side(None)
        self._readings: dict[int, Reading] = {}
        speed.warm_up(self._stock, self.texts[0][: self.tokens])

    def compare(self, switched: Side, task: str, timed: bool) -> Samples:
        """Quality and work, and if `timed` the speed of the same passes."""
        samples: Samples = defaultdict(list)
        for n, passage in enumerate(self._passages):
            self._progress(task, 2 * n, 2 * len(self._passages))
            if timed:
                ours, early_work = self._read_timed(n, switched, samples)
            else:
                if n not in self._readings:
                    fed = self._stock.feed(passage.prefix, None, passage.early)
                    self._readings[n] = quality.read(self._stock, passage, fed)
                fed = switched.count(passage.prefix, None, passage.early)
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
        prefixes = speed.prefill(sides, passage.prefix, passage.early, n, samples)
        self._readings[n] = quality.read(self._stock, passage, prefixes[0])
        ours = quality.read(switched, passage, prefixes[1])
        speed.decode(sides, prefixes, passage.ids[len(passage.prefix) :][: self._steps], samples)
        return ours, work

    def time(self, switched: Side, samples: Samples) -> None:
        """Speed alone, on the plain text."""
        sides = self._stock, switched
        for n, text in enumerate(self.texts):
            self._progress("timing", n, len(self.texts))
            prefixes = speed.prefill(sides, text[: -self._steps], (), n, samples)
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
