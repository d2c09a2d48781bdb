"""How numbers and comparisons are worded, the same way in every study."""

from gzattn.lab.studies.report.document import Cell
from gzattn.lab.studies.report.stats import Estimate

NOISE = "inside the noise"
MISSING = "missing"
COMPARED = ("Difference", "Seeds", "Verdict")


def number(value: float | None, spec: str = ".2f", absent: str = "-") -> Cell:
    return Cell(absent if value is None else format(value, spec), value)


def mean(value: Estimate, spec: str, absent: str = "-") -> Cell:
    return number(value.mean if value else None, spec, absent)


def interval(mean: float, margin: float | None, spec: str, **more: object) -> Cell:
    text = format(mean, spec) + ("" if margin is None else f" ± {margin:{spec.lstrip('+')}}")
    return Cell(text, {"mean": mean, "margin": margin, **more})


def estimate(value: Estimate, spec: str = ".4f", absent: str = MISSING) -> Cell:
    if not value:
        return Cell(absent, None)
    return interval(value.mean, value.margin, spec, by_seed=value.by_seed)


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
