"""The whole check: which passes are made, and in which order."""

import bisect
import contextlib
import dataclasses
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch

from gzattn.auto import dense_start_on
from gzattn.check import quality, speed
from gzattn.check.dial import dial
from gzattn.check.interface import Fed, Side, Subject
from gzattn.check.passages import cut, plant
from gzattn.check.plan import Plan
from gzattn.check.quality import Reading, Samples
from gzattn.check.report import Report, figures, judge
from gzattn.errors import GzattnError

_SEARCHED = ("kl", "tuning_recall_kl", "tuning_verbatim_recall_kl")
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
        run.prepare(texts, switched)
        report = Report(tokens=run.tokens, passages=len(run.texts), max_kl=plan.max_kl)
        report.stays_dense = run.stays_dense
        report.dial, values = dial(switched.settings, run.tokens)
        samples: Samples = defaultdict(list)
        if plan.max_kl and report.dial in fixed:
            raise GzattnError(f"the search chooses {report.dial}: leave that out, or max_kl")
        if plan.max_kl or plan.sweep:
            given[report.dial], samples = _explore(run, given, switched, values, report)
            switched = run.side(given)
        elif plan.only != "speed":
            samples = run.compare(switched, "comparing", timed=plan.only is None)
        if plan.only != "quality" and "prefill_speedup" not in samples:
            run.time(switched, samples)
    found = figures({name: x for name, x in samples.items() if not name.startswith("tuning_")})
    report = dataclasses.replace(report, **found, questions=len(samples["recall"]))
    report.settings, report.setup = switched.settings, run.setup
    judge(report)
    report.enable = "" if report.kept is False else subject.enable_line(given)
    return report


def _explore(
    run: "_Run", given: dict[str, Any], switched: Side, values: list[Any], report: Report
) -> tuple[Any, Samples]:
    """Tries values of the dial and notes them in the report. Gives the one to report on."""
    name, bound = str(report.dial), report.max_kl
    # Where every value gives the same, the cheapest would be advice that nothing supports.
    values = [switched.settings[name]] if run.stays_dense else values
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
    bisect.bisect_left(values, True, key=meets)  # taking it that to read more is never worse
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
        self._length = self.tokens + (plan.steps + 1) * (plan.only == "speed")
        if not (plan.past_limit and subject.rotary):
            self._length = min(self._length, subject.limit)
        self._readings: dict[int, Reading] = {}

    def side(self, settings: dict[str, Any] | None) -> Side:
        return self._subject.side(settings, self._length)

    def prepare(self, texts: list[str], switched: Side) -> None:
        subject, plan, own = self._subject, self._plan, switched.settings
        dense_start = dense_start_on(
            switched.device, own["dense_start"], own["open_share"], own.get("backend", "")
        )
        self.texts = cut(subject.tokenizer, texts, self._length, plan.passages, plan.plain)
        planted = (
            plant(subject.tokenizer, text, n, len(self.texts), plan.halves, plan.plain)
            for n, text in enumerate(self.texts)
            if plan.only != "speed"
        )
        self._passages = [x.sampled(subject.most_predictions, dense_start) for x in planted]
        last = min((passage.own[-1] for passage in self._passages), default=self.tokens - 1)
        self.stays_dense = last < dense_start
        room = [len(passage.endings["other"].ids) for passage in self._passages]
        room = room or [max(self._length - self.tokens, self._length // 4)]
        self._decoded = min(plan.steps + 1, *room)  # the first is not timed
        self.setup = subject.setup | {
            "facts": plan.facts if plan.only != "speed" else None,
            "chat": bool(subject.tokenizer.chat_template) and not plan.plain,
            "steps": self._decoded - 1 if plan.only != "quality" else None,
        }
        highest = max(map(max, [*self.texts, *(passage.ids for passage in self._passages)]))
        if highest >= subject.vocabulary:
            raise GzattnError(
                f"the tokenizer gives id {highest:,}, but the model has only "
                f"{subject.vocabulary:,} tokens: use the model's own tokenizer"
            )
        self._stock = self.side(None)
        for side in (self._stock, switched):
            speed.warm_up(side, self.texts[0][: self.tokens])

    def _prefill(
        self, task: str, n: int, sides: list[Side], ids: list[int], places: list[int]
    ) -> dict[Side, Fed]:
        fed: dict[Side, Fed] = {}
        for side in speed.in_turn(sides, n):
            self._progress(task, 2 * n + len(fed), 2 * len(self.texts))
            fed[side] = (side.count if places else side.feed)(ids, None, places)
        return fed

    def compare(self, switched: Side, task: str, timed: bool) -> Samples:
        """Quality and work, and if `timed` the speed of the same passes."""
        samples: Samples = defaultdict(list)
        for n, passage in enumerate(self._passages):
            sides = [switched] if n in self._readings else [self._stock, switched]
            fed = self._prefill(task, n, sides, passage.body, passage.own)
            theirs = self._readings.get(n) or quality.read(self._stock, passage, fed[self._stock])
            ours = quality.read(switched, passage, fed[switched])
            if timed:
                speed.compare(sides, fed, passage.endings["other"].ids[: self._decoded], samples)
                samples["prefill_tokens"].append(len(passage.body))
            del fed  # with its caches
            if self._plan.max_kl or self._plan.sweep:
                self._readings[n] = theirs
            quality.add_work(ours.work, samples)
            quality.compare(self._stock, passage, theirs, ours, self._plan.facts, samples)
        return samples

    def time(self, switched: Side, samples: Samples) -> None:
        """Speed alone, on the plain text."""
        sides, split = [self._stock, switched], self._length - self._decoded
        for n, ids in enumerate(self.texts):
            fed = self._prefill("timing", n, sides, ids[:split], [])
            speed.compare(sides, fed, ids[split:], samples)
            samples["prefill_tokens"].append(split)
            del fed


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
