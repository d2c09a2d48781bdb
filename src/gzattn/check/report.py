"""The figures with their intervals, and what they come to."""

import math
import statistics
from dataclasses import dataclass, field
from typing import Any

from gzattn.intervals import bonett_price, student, wilson

VERSION = 2

# What the verdict takes for the same answers, unless it is given a bound, and for a gain in time.
TEXT_KL, ANSWER_KL, GAIN = 0.02, 0.1, 1.1

_LOGARITHMS = ("perplexity", "_ratio", "_seconds", "_speedup")  # as the samples' names end
_SHARES = ("recall", "agreement")


@dataclass
class Report:
    """docs/check.md defines the figures. One that was not measured is None."""

    version: int = VERSION
    verdict: str = ""  # a line on the answers, and one on speed
    kept: bool | None = None
    faster: bool | None = None
    worth_it: bool | None = None
    enable: str = ""  # the line of Python that gives the setting, unless that was rejected
    settings: dict[str, Any] = field(default_factory=dict)
    setup: dict[str, Any] = field(default_factory=dict)
    tokens: int = 0
    passages: int = 0
    stays_dense: bool | None = None
    questions: int = 0  # in each wording
    max_kl: float | None = None
    met: bool | None = None

    kl: float | None = None
    perplexity: float | None = None
    stock_perplexity: float | None = None
    perplexity_ratio: float | None = None
    top_agreement: float | None = None
    recall_kl: float | None = None
    recall: float | None = None
    stock_recall: float | None = None
    recall_change: float | None = None
    verbatim_recall_kl: float | None = None
    verbatim_recall: float | None = None
    stock_verbatim_recall: float | None = None
    verbatim_recall_change: float | None = None
    work: float | None = None
    work_last: float | None = None
    prefill_tokens: float | None = None
    prefill_seconds: float | None = None
    stock_prefill_seconds: float | None = None
    prefill_speedup: float | None = None
    decode_seconds: float | None = None
    stock_decode_seconds: float | None = None
    decode_speedup: float | None = None

    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    dial: str | None = None
    tried: list[dict[str, Any]] = field(default_factory=list)


def figures(samples: dict[str, list[float]]) -> dict[str, Any]:
    """Each measure's mean, and under "intervals" each interval that its samples give."""
    means, intervals = {}, {}
    for name, values in samples.items():
        back = math.exp if name.endswith(_LOGARITHMS) else float
        means[name] = back(statistics.fmean(values))
        if name.endswith(_SHARES):
            intervals[name] = wilson(values)
        elif name.endswith("_change"):
            intervals[name] = bonett_price(values)
        elif len(values) > 1:
            low, high = map(back, student(values))
            intervals[name] = max(low, 0.0), high
    return means | {"intervals": intervals}


def judge(report: Report) -> None:
    """Fills in the verdict, where None leaves a question open. No timing bears on `kept`."""
    (report.kept, quality), (report.faster, speed) = _quality(report), _speed(report)
    report.verdict = f"Answers kept: {quality}\nFaster: {speed}"
    report.worth_it = False if report.faster is False else report.kept and report.faster


def _quality(report: Report) -> tuple[bool | None, str]:
    if report.kl is None:
        return None, "not measured."
    at_answers = max(report.recall_kl or 0, report.verbatim_recall_kl or 0)
    text_bound, answer_bound = report.max_kl or TEXT_KL, report.max_kl or ANSWER_KL
    said = (
        f"The KL is {report.kl:.2g} on text (bound {text_bound:g}) and {at_answers:.2g} at the "
        f"answers (bound {answer_bound:g})."
    )
    if report.met is False:
        return False, f"by no setting tried. {said} Keep stock attention, or raise --max-kl."
    if report.met and at_answers > answer_bound:
        return None, f"unsure. {said} The search saw other facts: repeat it with more --passages."
    if report.kl > text_bound or at_answers > answer_bound:
        flag = f"--{report.dial}".replace("_", "-")
        step = f"Pass --max-kl {TEXT_KL}, and no {flag}, to search for a value that keeps them."
        return False, f"no. {said} {step}"
    if report.stays_dense:
        step = "Pass --dense-start 0, or raise --tokens if the model reads more."
        return None, f"not tested, as the text never leaves the dense start. {step}"
    return True, f"yes. {said}"


def _speed(report: Report) -> tuple[bool | None, str]:
    if report.prefill_speedup is None or report.decode_speedup is None:
        return None, "not measured."
    ratios = {"prefill_speedup": report.prefill_speedup, "decode_speedup": report.decode_speedup}
    said = "At {:,} tokens it prefills at {:.2f} and decodes at {:.2f} times stock's speed"
    said = said.format(report.tokens, *ratios.values()) + ", timed once" * (report.passages == 1)
    gains = [name for name, ratio in ratios.items() if ratio >= GAIN]
    if not gains:
        return False, f"no. {said}. Sparse attention gains most on long inputs."
    if min(ratios.values()) < 1 / GAIN:
        return None, f"it depends on your use. {said}."
    if report.passages > 1 and all(report.intervals[name][0] <= 1 for name in gains):
        return None, f"probably. {said}, which more --passages would have to confirm."
    return True, f"yes. {said}."
