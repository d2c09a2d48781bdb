"""Choosing the next byte."""

import math
from dataclasses import dataclass

import numpy as np

from gzattn.errors import GzattnError
from gzattn.schema import MAX_INT, Options, setting


@dataclass(frozen=True)
class Sampling(Options):
    max_bytes: int = setting(512, "How many bytes to add, at any length.", ge=0, le=MAX_INT)
    temperature: float = setting(0.8, "Lower is more predictable; 0 takes the likeliest.", ge=0)
    top_k: int | None = setting(None, "Sample among so many likeliest bytes.", ge=1, le=MAX_INT)
    top_p: float | None = setting(
        None, "Sample among the fewest bytes that hold this share of the probability.", gt=0, le=1
    )
    seed: int | None = setting(None, "Makes the sample repeatable.", ge=0, le=MAX_INT)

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
