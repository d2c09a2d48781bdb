"""The figures with their intervals, and what they come to."""

import math
import statistics
from dataclasses import dataclass, field
from typing import Any

from gzattn.check.dial import stays_dense
from gzattn.check.quality import Samples
from gzattn.intervals import t_quantile

VERSION = 1

# What the verdict takes for the same answers, unless it is given a bound, and for a gain in time.
TEXT_KL, ANSWER_KL, GAIN = 0.02, 0.1, 1.1

_LOGARITHMS = ("perplexity", "_ratio", "_seconds", "_speedup")  # as the samples' names end
_SHARES = ("recall", "agreement")


@dataclass
class Report:
    """docs/check.md defines the figures. One that was not measured is None."""

    version: int = VERSION
    verdict: str = ""
    worth_it: bool | None = None
    enable: str = ""  # the line of Python that gives the setting
    settings: dict[str, Any] = field(default_factory=dict)
    setup: dict[str, Any] = field(default_factory=dict)
    tokens: int = 0
    passages: int = 0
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


def figures(samples: Samples) -> dict[str, Any]:
    """Each measure's mean, and under "intervals" those of the measures with two samples or more."""
    means, intervals = {}, {}
    for name, values in samples.items():
        mean, count = statistics.fmean(values), len(values)
        means[name] = math.exp(mean) if name.endswith(_LOGARITHMS) else mean
        if count < 2:
            continue
        margin = t_quantile(count - 1) * statistics.stdev(values) / math.sqrt(count)
        if name.endswith(("recall", "recall_change")) and not margin:
            margin = 3 / count  # the rule of three, for what never happened
        low, high = mean - margin, mean + margin
        if name.endswith(_LOGARITHMS):
            intervals[name] = math.exp(low), math.exp(high)
        elif name.endswith("_change"):
            intervals[name] = max(low, -1.0), min(high, 1.0)
        else:
            intervals[name] = max(low, 0.0), min(high, 1.0) if name.endswith(_SHARES) else high
    return means | {"intervals": intervals}


def judge(report: Report) -> tuple[bool | None, str]:
    """Whether the switch is worth it, or None if that is open, and one sentence that says why."""
    at = f"At {report.tokens:,} tokens"
    if report.met is False:
        return False, f"{at} no setting that was tried keeps the KL within {report.max_kl:g}."
    if stays_dense(report.settings, report.tokens):
        return False, (
            f"{at} the switch is not worth it, and does no harm to quality: attention stays dense "
            f"for the first {report.settings['dense_start']:,} positions."
        )
    keeps, quality = _quality(report)
    gains, speed = _speed(report)
    if keeps is False:
        return False, f"{at} the switch is not worth it with this setting: {quality}."
    if gains is False:
        return False, f"{at} the switch is not worth it: {speed}."
    if keeps and gains:
        return True, f"{at} the switch is worth it: {quality}, and {speed}."
    return None, f"{at} the switch may be worth it: {quality}, and {speed}."


def _quality(report: Report) -> tuple[bool | None, str]:
    if report.kl is None:
        return None, "quality was not measured"
    at_answers = max(report.recall_kl or 0, report.verbatim_recall_kl or 0)
    text_bound, answer_bound = report.max_kl or TEXT_KL, report.max_kl or ANSWER_KL
    if report.met and at_answers > answer_bound:
        return None, (
            f"the bound of {answer_bound:g} held in the search, but the KL is {at_answers:.2g} at "
            "answers that the search did not see"
        )
    if at_answers > answer_bound:
        return False, f"it changes the answers (KL {at_answers:.2g}, above {answer_bound:g})"
    if report.kl > text_bound:
        return False, f"it changes the predictions (KL {report.kl:.2g}, above {text_bound:g})"
    return True, "predictions and answers stay close to stock"


def _speed(report: Report) -> tuple[bool | None, str]:
    if report.prefill_speedup is None or report.decode_speedup is None:
        return None, "speed was not measured"
    ratios = {"prefill_speedup": report.prefill_speedup, "decode_speedup": report.decode_speedup}
    said = "it prefills at {:.2f} and decodes at {:.2f} times stock's speed"
    said = said.format(*ratios.values())
    gains = [name for name, ratio in ratios.items() if ratio >= GAIN]
    if not gains:
        return False, said
    if min(ratios.values()) < 1 / GAIN:
        return None, f"{said}, so it depends on your use"
    if all(report.intervals.get(name, (0.0,))[0] <= 1 for name in gains):
        return None, f"{said}, which more passages would have to confirm"
    return True, said
