"""Choosing the next byte."""

import math
import numbers
from dataclasses import dataclass

import numpy as np

from gzattn.errors import GzattnError
from gzattn.masks.limits import check_int

_LARGEST = 2**63 - 1


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


@dataclass(frozen=True)
class Sampling:
    max_bytes: int = 512
    temperature: float = 0.8
    top_k: int | None = None
    top_p: float | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        check_int("max_bytes", self.max_bytes, 0, _LARGEST)
        if not (_is_number(self.temperature) and 0 <= self.temperature < math.inf):
            raise GzattnError(f"temperature must be finite and 0 or more, not {self.temperature!r}")
        if self.top_k is not None:
            check_int("top_k", self.top_k, 1, _LARGEST)
        if self.top_p is not None and not (_is_number(self.top_p) and 0 < self.top_p <= 1):
            raise GzattnError(f"top_p must be above 0 and at most 1, not {self.top_p!r}")
        if self.seed is not None:
            check_int("seed", self.seed, 0, _LARGEST)

    def pick(self, logits: np.ndarray, rng: np.random.Generator) -> int:
        """One byte from float64 logits [256]: temperature first, then top-k, then top-p."""
        highest = logits.max()
        if not math.isfinite(highest):
            raise GzattnError(
                "the model's logits are not finite: its training diverged, "
                "so train again with a lower learning rate"
            )
        if self.temperature == 0:
            return int(logits.argmax())
        order = np.argsort(-logits, kind="stable")[: self.top_k]
        with np.errstate(over="ignore"):  # a tiny temperature gives -inf, and so a weight of 0
            mass = np.exp((logits[order] - highest) / self.temperature).cumsum()
        total = mass[-1] if self.top_p is None else mass[mass.searchsorted(self.top_p * mass[-1])]
        return int(order[mass.searchsorted(rng.random() * total)])
