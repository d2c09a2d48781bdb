"""How numbers and comparisons are worded, the same way in every study."""

from collections.abc import Sequence

from gzattn.lab.studies.plan import Variant
from gzattn.lab.studies.report.document import Cell, Table
from gzattn.lab.studies.report.results import Results
from gzattn.lab.studies.report.stats import Estimate

TARGETS = (3.5, 3.0, 2.5, 2.0)  # bits per byte; the paper has the last three
NOISE = "inside the noise"
MISSING = "missing"

Pair = tuple[Variant, Variant]


def papers(results: Results, what: str = "") -> str:
    """The heading of whatever is quoted from the paper."""
    mark = "" if results.scale.name == "paper" else " (another scale)"
    return f"Paper's {what}".strip() + mark


def number(value: float | None, spec: str = ".2f", absent: str = "-") -> Cell:
    return Cell(absent if value is None else format(value, spec), value)


def estimate(value: Estimate, spec: str = ".4f", absent: str = MISSING) -> Cell:
    if not value:
        return Cell(absent, None)
    margin = "" if value.margin is None else f" ± {value.margin:{spec.lstrip('+')}}"
    fields = {"mean": value.mean, "margin": value.margin, "by_seed": value.by_seed}
    return Cell(f"{value.mean:{spec}}{margin}", fields)


def seeds(value: Estimate) -> Cell:
    return number(len(value), "d")


def verdict(difference: Estimate, below: str, above: str) -> str:
    """`below` or `above` only where the whole interval lies on that side of zero."""
    if not difference:
        return MISSING
    if difference.margin is None:
        return "one seed: no interval"
    if difference.inside_noise:
        return NOISE
    return below if difference.mean < 0 else above


def judged(difference: Estimate, outcome: str) -> list[Cell | str]:
    """The cells under COMPARED."""
    return [estimate(difference, "+.4f"), seeds(difference), outcome]


def winner(results: Results, difference: Estimate, first: Variant, second: Variant) -> str:
    """The verdict on first - second, and whether a look at the future could explain it."""
    labels = [first.label, second.label]
    if first.label == second.label:
        labels = [first.positions, second.positions]
    text = verdict(difference, *(f"{label} is better" for label in labels))
    if difference.margin is not None and not difference.inside_noise:
        # The loser's price is no discount: it bounds a gain that may be nil, as under a hash.
        price = results.future_price(first if difference.mean < 0 else second)
        if abs(difference.mean) - difference.margin <= price:
            text += ", but reading the future could explain it"
    return text


def gap(results: Results, first: Variant, second: Variant) -> Estimate:
    return results.bpb(first) - results.bpb(second)


def compared(results: Results, first: Variant, second: Variant) -> list[Cell | str]:
    difference = gap(results, first, second)
    return judged(difference, winner(results, difference, first, second))


COMPARED = ("Difference", "Seeds", "Verdict")


def pair_label(first: Variant, second: Variant) -> str:
    return f"{first.label} minus {second.label}"


def comparisons(
    results: Results, name: str, title: str, pairs: Sequence[Pair], note: str = ""
) -> Table:
    rows = [[pair_label(a, b), a.positions, *compared(results, a, b)] for a, b in pairs]
    return Table(name, title, ["Bits per byte of", "Positions", *COMPARED], rows, note)


def per_second(results: Results, name: str, title: str, pairs: Sequence[Pair]) -> Table:
    rows: list[list[Cell | str]] = []
    for first, second in pairs:
        ratio, difference = results.per_second(first, second)
        outcome = winner(results, difference, first, second)
        if ratio and not difference:
            outcome = "the faster run ends before the other's first validation"
        elif not ratio and gap(results, first, second):
            outcome = "not compared: different hardware"
        cells = [estimate(ratio, ".2f", "-"), estimate(difference, "+.4f", "-"), seeds(difference)]
        rows.append([pair_label(first, second), first.positions, *cells, outcome])
    columns = ["Ratio of training times", "Difference at equal time", "Seeds", "Verdict"]
    note = (
        "Both curves are read at the moment when the faster run ends. The slower one is then in "
        "the middle of its learning-rate schedule, which favours the faster. A seed counts only "
        "if both of its runs had the same kind of hardware."
    )
    return Table(name, title, ["Bits per byte of", "Positions", *columns], rows, note)


def speed_up(results: Results, variant: Variant, baseline: Variant) -> Cell:
    """The baseline's steps over the variant's, to the lowest target that every pair reaches."""

    def steps(side: Variant, target: float) -> Estimate:
        # A target met at the first validation was crossed at a step that nobody saw.
        seen = results.measure(side, lambda r: 1 if r.curve.validation_bpb[0] > target else None)
        return results.steps_to(side, target).shared_with(seen)

    pairs = gap(results, variant, baseline)
    for target in sorted(TARGETS):
        ratio = steps(baseline, target) / steps(variant, target)
        if ratio and len(ratio) == len(pairs):
            cell = estimate(ratio, ".2f")
            excess = Estimate({seed: value - 1 for seed, value in ratio.by_seed.items()})
            noise = f", {NOISE}" if excess.inside_noise and variant != baseline else ""
            return Cell(f"{cell.text} (to {target}{noise})", cell.value | {"target": target})
    return Cell("no common target" if pairs else MISSING, None)


def scores(results: Results, variant: Variant) -> list[Cell | str]:
    """The cells under SCORES."""
    bpb, density = results.bpb(variant), results.measure(variant, lambda record: record.density)
    share = number(density.mean if density else None, ".1%")
    return [estimate(bpb), seeds(bpb), share, number(results.future_price(variant) or None, ".4f")]


SCORES = ("Bits per byte", "Seeds", "Mask density", "Price of reading the future")
