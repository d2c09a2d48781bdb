"""Confidence intervals for means, shares and paired changes of a share."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

CONFIDENCE = 0.95
_Z = statistics.NormalDist().inv_cdf((1 + CONFIDENCE) / 2)


def t_quantile(degrees: int) -> float:
    """The t within which Student's distribution holds CONFIDENCE of its mass."""
    # With t = sqrt(degrees) * tan(angle), the density of the angle is cos ** (degrees - 1).
    angles = np.linspace(0, math.pi / 2, 20_001)
    mass = np.cos((angles[1:] + angles[:-1]) / 2) ** (degrees - 1)
    angle = np.interp(CONFIDENCE, mass.cumsum() / mass.sum(), angles[1:])
    return math.sqrt(degrees) * math.tan(angle)


def student(values: Sequence[float]) -> tuple[float, float]:
    mean, count = statistics.fmean(values), len(values)
    margin = t_quantile(count - 1) * statistics.stdev(values) / math.sqrt(count)
    return mean - margin, mean + margin


def wilson(marks: Sequence[float]) -> tuple[float, float]:
    """For the share of ones among zeros and ones."""
    ones, count = sum(marks), len(marks)
    middle, margin = ones + _Z**2 / 2, _Z * math.sqrt(ones * (count - ones) / count + _Z**2 / 4)
    return max((middle - margin) / (count + _Z**2), 0), min((middle + margin) / (count + _Z**2), 1)


def bonett_price(changes: Sequence[float]) -> tuple[float, float]:
    """For the mean of paired changes of -1, 0 or 1: Wald's, with one more pair of each sign."""
    count = len(changes) + 2
    mean, square = sum(changes) / count, (sum(map(abs, changes)) + 2) / count
    margin = _Z * math.sqrt((square - mean**2) / count)
    return max(mean - margin, -1), min(mean + margin, 1)
