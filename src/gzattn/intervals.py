"""How wide an interval around a mean is."""

import math

import numpy as np

CONFIDENCE = 0.95


def t_quantile(degrees: int) -> float:
    """The t within which Student's distribution holds CONFIDENCE of its mass."""
    # With t = sqrt(degrees) * tan(angle), the density of the angle is cos ** (degrees - 1).
    angles = np.linspace(0, math.pi / 2, 20_001)
    mass = np.cos((angles[1:] + angles[:-1]) / 2) ** (degrees - 1)
    angle = np.interp(CONFIDENCE, mass.cumsum() / mass.sum(), angles[1:])
    return math.sqrt(degrees) * math.tan(angle)
