"""The table and the figure of gzattn check."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gzattn.check.report import Report
from gzattn.cli.console import printable
from gzattn.files import write_file
from gzattn.lm.data.sources import counted

_LAYOUT = "{:<35}{:>10}{:>10}{:>10}  {}"
_TRIED = "{:>12}{:>11}{:>17}{:>16}{:>9}"


def _seconds(value: float) -> str:
    return f"{value:,.2f} s" if value >= 1 else f"{value * 1000:.1f} ms"


def _rows(report: Report) -> Iterator[tuple[str, str | None, Any, str, Any]]:
    """A title, the measure of each side with its format, and their comparison with its format."""
    kl, share, times = "{:.4f}".format, "{:.1%}".format, "{:.2f}x".format

    def right(value: float) -> str:
        return f"{value * report.questions:.0f}/{report.questions}"

    yield "KL on text", None, None, "kl", kl
    yield "perplexity", "perplexity", "{:,.2f}".format, "perplexity_ratio", _change
    yield "same top token", None, None, "top_agreement", share
    for name, words in (("verbatim_recall", "same words"), ("recall", "other words")):
        yield f"answers right, {words}", name, right, f"{name}_change", _points
        yield f"KL at the answers, {words}", None, None, f"{name}_kl", kl
    yield "work, whole passage", None, None, "work", share
    yield "work, last queries", None, None, "work_last", share
    prefill = f"prefill of {report.prefill_tokens or 0:,.0f} tokens"
    yield prefill, "prefill_seconds", _seconds, "prefill_speedup", times
    yield "decoding step", "decode_seconds", _seconds, "decode_speedup", times


def _change(ratio: float) -> str:
    return f"{ratio - 1:+,.2%}"


def _points(change: float) -> str:
    return f"{change * 100:+.0f} pt"


def _title(report: Report) -> str:
    setup = report.setup
    threads = f" with {counted(setup['threads'], 'thread')}" if setup["device"] == "cpu" else ""
    return printable(
        f"{setup['model']}, {counted(report.passages, 'passage')} of {report.tokens:,} tokens, "
        f"{setup['dtype']} on {setup['device']}{threads}"
        + ", through its chat template"
        * setup.get("chat", False)
    )


def lines(report: Report) -> Iterator[str]:
    yield _title(report)
    if report.tried:
        yield from ("", *_tried(report))
    yield ""
    heads = "", "stock", "switched", "result", "95% interval" if report.intervals else ""
    yield _LAYOUT.format(*heads).rstrip()
    for title, own, spell_own, name, spell in _rows(report):
        if (value := getattr(report, name)) is not None:
            sides = [spell_own(getattr(report, x + own)) if own else "" for x in ("stock_", "")]
            interval = " to ".join(map(spell, report.intervals.get(name, ())))
            yield _LAYOUT.format(title, *sides, spell(value), interval).rstrip()
    yield from ("", report.verdict)
    if report.enable:
        yield report.enable


def _in_order(report: Report) -> list[dict[str, Any]]:
    return sorted(report.tried, key=lambda trial: trial.get("work", 0))


def _answers(report: Report) -> tuple[str, str]:
    """The KL in the same and in other words. A search shows the answers that it went by."""
    half = "tuning_" if report.max_kl else ""
    return f"{half}verbatim_recall_kl", f"{half}recall_kl"


def _tried(report: Report) -> Iterator[str]:
    yield _TRIED.format(report.dial, "KL: text", "same words", "other words", "work")
    for trial in _in_order(report):
        kls = (trial[name] for name in ("kl", *_answers(report)))
        work = f"{trial['work']:.1%}" if "work" in trial else ""
        yield _TRIED.format(trial["value"], *map("{:.4f}".format, kls), work)


def draw(report: Report, path: Path) -> None:
    """KL against work, on the text and at the answers, for each setting that was tried."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    text, answers = figure.subplots(1, 2)
    trials = [trial for trial in _in_order(report) if "work" in trial]
    same, other = _answers(report)
    for axes, work, name, label in (
        (text, "work", "kl", "text"),
        (answers, "work_last", other, "asked in other words"),
        (answers, "work_last", same, "asked in the same words"),
    ):
        x, y = ([trial[key] for trial in trials] for key in (work, name))
        (line,) = axes.plot(x, y, marker="o", label=label)
        for trial, point in zip(trials, zip(x, y, strict=True), strict=True):
            if interval := trial["intervals"].get(name):
                axes.vlines(point[0], *interval, color=line.get_color(), alpha=0.35)
            if name != same:
                chosen = trial["value"] == report.settings[str(report.dial)]
                style: Any = {"fontsize": 8, "fontweight": "bold" if chosen else "normal"}
                axes.annotate(trial["value"], point, (5, 5), textcoords="offset points", **style)
    text.set(title="On the text", xlabel="share of dense attention's work, whole passage")
    answers.set(title="At the answers", xlabel="share of dense attention's work, last queries")
    for axes in (text, answers):
        if report.max_kl:
            axes.axhline(report.max_kl, color="grey", linestyle="--", label="--max-kl")
        axes.set_yscale("symlog", linthresh=1e-3, linscale=0.5)  # a KL can be 0
        axes.set(ylabel="KL divergence from stock")
        axes.set_xlim(0, axes.get_xlim()[1] * 1.08)
        axes.set_ylim(0, max(axes.get_ylim()[1] * 2, 1e-3))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    answers.legend()
    title = f"{_title(report)}; {report.settings['method']}, by {report.dial}"
    figure.suptitle(title, fontsize=9, wrap=True, parse_math=False)
    figure.savefig(image := io.BytesIO(), format=path.suffix[1:].lower(), dpi=120)
    write_file(path, image.getvalue())
