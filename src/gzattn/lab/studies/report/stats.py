"""Means over seeds with their intervals, and readings off a learning curve."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gzattn.intervals import t_quantile
from gzattn.lab.studies.records import Curve


@dataclass(frozen=True)
class Estimate:
    """One value per seed. Arithmetic is paired: it keeps the seeds that both sides have."""

    by_seed: Mapping[int, float]

    def __len__(self) -> int:
        return len(self.by_seed)

    def __sub__(self, other: "Estimate") -> "Estimate":
        theirs = other.by_seed
        return Estimate({s: value - theirs[s] for s, value in self.by_seed.items() if s in theirs})

    def __truediv__(self, other: "Estimate") -> "Estimate":
        theirs = other.by_seed
        return Estimate({s: value / theirs[s] for s, value in self.by_seed.items() if s in theirs})

    def shared_with(self, *others: "Estimate") -> "Estimate":
        seeds = set(self.by_seed).intersection(*(other.by_seed for other in others))
        return Estimate({seed: self.by_seed[seed] for seed in sorted(seeds)})

    @property
    def mean(self) -> float:
        return statistics.fmean(self.by_seed.values())

    @property
    def margin(self) -> float | None:
        """Half the width of the interval; one seed has none."""
        if len(self) < 2:
            return None
        spread = statistics.stdev(self.by_seed.values())
        return t_quantile(len(self) - 1) * spread / math.sqrt(len(self))

    @property
    def inside_noise(self) -> bool:
        return self.margin is not None and abs(self.mean) <= self.margin


def per_byte(bits: ArrayLike, sizes: Sequence[int]) -> tuple[float, float | None]:
    """Summed bits over summed bytes, and half its interval over the documents."""
    count, total = len(sizes), sum(sizes)
    mean = float(np.sum(bits)) / total
    if count < 2:
        return mean, None
    spread = np.square(np.subtract(bits, np.multiply(mean, sizes))).sum() * count / (count - 1)
    return mean, t_quantile(count - 1) * math.sqrt(spread) / total


def steps_to(curve: Curve, target: float) -> float | None:
    """Where the curve first reaches `target`, interpolated, and never before its first point."""
    steps, scores = curve.steps, curve.validation_bpb
    n = next((n for n, bpb in enumerate(scores) if bpb <= target), None)
    if not n:
        return None if n is None else steps[0]
    return float(np.interp(target, [scores[n], scores[n - 1]], [steps[n], steps[n - 1]]))


def reading(curve: Curve, axis: Sequence[float], at: float) -> float | None:
    """The score where `axis`, its steps or its seconds, is `at`; None before its first point."""
    return None if at < axis[0] else float(np.interp(at, axis, curve.validation_bpb))
