"""The tables and curves that the paper's studies have in common."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes

from gzattn.lab.studies.paper.plan import Variant
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report import cells, figures
from gzattn.lab.studies.report.cells import estimate, number, seeds
from gzattn.lab.studies.report.document import Cell, Picture, Table
from gzattn.lab.studies.report.stats import Estimate

TARGETS = (3.5, 3.0, 2.5, 2.0)  # bits per byte; the paper has the last three
SCORES = ("Bits per byte", "Seeds", "Mask density", "Price of reading the future")

Pair = tuple[Variant, Variant]


def winner(study: PaperStudy, difference: Estimate, first: Variant, second: Variant) -> str:
    """The verdict on first - second, and whether a look at the future could explain it."""
    labels = [first.label, second.label]
    if first.label == second.label:
        labels = [first.positions, second.positions]
    text = cells.verdict(difference, *(f"{label} is better" for label in labels))
    if difference.margin is not None and not difference.inside_noise:
        # The loser's price is no discount: it bounds a gain that may be nil, as under a hash.
        price = study.future_price(first if difference.mean < 0 else second)
        if abs(difference.mean) - difference.margin <= price:
            text += ", but reading the future could explain it"
    return text


def compared(study: PaperStudy, first: Variant, second: Variant) -> list[Cell | str]:
    difference = study.gap(first, second)
    return cells.judged(difference, winner(study, difference, first, second))


def pair_label(first: Variant, second: Variant) -> str:
    return f"{first.label} minus {second.label}"


def per_step(
    study: PaperStudy, name: str, title: str, pairs: Sequence[Pair], note: str = ""
) -> Table:
    rows = [[pair_label(a, b), a.positions, *compared(study, a, b)] for a, b in pairs]
    return Table(name, title, ["Bits per byte of", "Positions", *cells.COMPARED], rows, note)


def per_second(study: PaperStudy, name: str, title: str, pairs: Sequence[Pair]) -> Table:
    rows: list[list[Cell | str]] = []
    for first, second in pairs:
        ratio, difference = study.per_second(first, second)
        outcome = winner(study, difference, first, second)
        if ratio and not difference:
            outcome = "the faster run ends before the other's first validation"
        elif not ratio and study.gap(first, second):
            outcome = "not compared: different hardware"
        timed = [estimate(ratio, ".2f", "-"), estimate(difference, "+.4f", "-"), seeds(difference)]
        rows.append([pair_label(first, second), first.positions, *timed, outcome])
    columns = ["Ratio of training times", "Difference at equal time", "Seeds", "Verdict"]
    note = study.say("per_second")
    return Table(name, title, ["Bits per byte of", "Positions", *columns], rows, note)


def speed_up(study: PaperStudy, variant: Variant, baseline: Variant) -> Cell:
    """The baseline's steps over the variant's, to the lowest target that every pair reaches."""

    def steps(side: Variant, target: float) -> Estimate:
        # A target met at the first validation was crossed at a step that nobody saw.
        seen = study.measure(side, lambda r: 1 if r.curve.validation_bpb[0] > target else None)
        return study.steps_to(side, target).shared_with(seen)

    pairs = study.gap(variant, baseline)
    for target in sorted(TARGETS):
        ratio = steps(baseline, target) / steps(variant, target)
        if ratio and len(ratio) == len(pairs):
            cell = estimate(ratio, ".2f")
            excess = Estimate({seed: value - 1 for seed, value in ratio.by_seed.items()})
            noise = f", {cells.NOISE}" if excess.inside_noise and variant != baseline else ""
            return Cell(f"{cell.text} (to {target}{noise})", cell.value | {"target": target})
    return Cell("no common target" if pairs else cells.MISSING, None)


def scores(study: PaperStudy, variant: Variant) -> list[Cell | str]:
    """The cells under SCORES."""
    bpb, density = study.bpb(variant), study.measure(variant, lambda record: record.density)
    share = number(density.mean if density else None, ".1%")
    return [estimate(bpb), seeds(bpb), share, number(study.future_price(variant) or None, ".4f")]


def curves(
    axes: Axes, study: PaperStudy, variants: Sequence[Variant], machine: str | None = None
) -> None:
    """Means over seeds with their range: over steps, or over the seconds of one `machine`."""
    for variant in variants:
        runs = [r.curve for r in study.of(variant).values() if machine in (None, r.machine)]
        if runs:
            xs = [curve.seconds if machine else curve.steps for curve in runs]
            alpha = min(0.2, 0.8 / len(variants))  # the bands pile up
            figures.band(axes, xs, runs, variant.method, variant.scorer, alpha)
    figures.label_curves(axes, "seconds of training" if machine else "step")


def quoted_curves(axes: Axes, quoted: Mapping[str, tuple[list[int], list[float]]]) -> None:
    for method, (steps, scores) in quoted.items():
        figures.line(axes, steps, scores, method)
    figures.label_curves(axes, "step")


def time_curves(name: str, study: PaperStudy, variants: Sequence[Variant], what: str) -> Picture:
    machines = study.machines(variants)
    panels = figures.panels(machines or ["Ours"])
    for axes, machine in zip(panels, machines, strict=False):
        curves(axes, study, variants, machine)
    return figures.picture(name, study.say("time_curves", what=what), panels)
