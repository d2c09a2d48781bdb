"""The baselines, whose patterns do not depend on the text."""

from collections.abc import Sequence

import numpy as np

from gzattn.masks.edges import band, pairs
from gzattn.masks.methods.base import Method

GLOBAL_STRIDE = 8
RANDOM_BLOCKS = 6


class Local(Method, name="local"):
    help = "a sliding window alone"
    colour, streams = "#009e73", True


class _Global(Method):
    """Every GLOBAL_STRIDE-th block is global, as a key and as a query."""

    def far(self) -> Sequence[int]:
        return range(0, self.row, GLOBAL_STRIDE if self.row % GLOBAL_STRIDE else 1)

    def edges(self, scores: np.ndarray, blocks: int) -> np.ndarray:
        every = np.arange(blocks)
        chosen = every[::GLOBAL_STRIDE]
        return np.concatenate([pairs(every, chosen, 1, blocks), pairs(chosen, every, 1, blocks)])


class Longformer(_Global, name="longformer"):
    help = "a window of 4 and global blocks"
    settings, colour, window = (), "#56b4e9", 4


class BigBird(_Global, name="bigbird"):
    help = "a window, global blocks and random ones"
    settings, colour = ("window", "mask_seed"), "#0072b2"

    def _random(self, row: int) -> np.ndarray:
        """Key blocks among those that the row does not see already.

        They depend on the seed and the row alone, so a longer input extends a shorter one's mask.
        NumPy keeps a bit generator's raw stream fixed across releases, which stored models rely on.
        """
        keys = np.arange(self.config.sinks, row - self.window)
        keys = keys[keys % GLOBAL_STRIDE != 0]
        lots = np.random.PCG64([self.config.mask_seed, row]).random_raw(len(keys))
        return keys[np.argsort(lots, kind="stable")[:RANDOM_BLOCKS]]

    def far(self) -> Sequence[int]:
        return [*super().far(), *self._random(self.row).tolist()]

    def edges(self, scores: np.ndarray, blocks: int) -> np.ndarray:
        fixed = super().edges(scores, blocks)
        return np.concatenate([fixed, *(row * blocks + self._random(row) for row in range(blocks))])


class Dense(Method, name="dense"):
    help = "all earlier blocks"
    settings, colour = (), "#222222"

    def far(self) -> Sequence[int]:
        return range(self.row)

    def edges(self, scores: np.ndarray, blocks: int) -> np.ndarray:
        return band(blocks, blocks)
