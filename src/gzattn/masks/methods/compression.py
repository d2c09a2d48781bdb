"""The paper's method and its variants: long-range attention goes to blocks that compress badly."""

import array
import bisect
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from gzattn.masks.edges import pairs
from gzattn.masks.limits import check_edges
from gzattn.masks.methods.base import Method, literal_flags


def causal_flags(scores: np.ndarray) -> np.ndarray:
    """Above the mean of the blocks so far."""
    return scores * np.arange(1, len(scores) + 1) > scores.cumsum()


class _Flagged(Method):
    """Step by step there are no later bytes, so every subclass then takes the causal flags."""

    settings: ClassVar[tuple[str, ...]] = ("window", "scorer", "split_heads")

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self._totals = array.array("d", [0])  # of the scores before each row
        self._flagged: list[int] = []

    def advance(self, score: float) -> None:
        self._totals.append(self._totals[-1] + score)
        if score * (self.row + 1) > self._totals[-1]:
            self._flagged.append(self.row)
        self.row += 1

    def retreat(self) -> None:
        self.row -= 1
        self._totals.pop()
        if self._flagged[-1:] == [self.row]:
            self._flagged.pop()

    def far(self) -> Sequence[int]:
        gate = self._flagged[-1:] == [self.row - 1]
        return [block for block in self._flagged if gate and block < self.row - self.window]

    def kept(self) -> Sequence[int]:
        return self._flagged


class Gzip(_Flagged, name="gzip"):
    help = "the paper's mask, which reads later bytes"
    causal, colour = False, "#d55e00"

    def edges(self, scores: np.ndarray, blocks: int) -> np.ndarray:
        literal = np.flatnonzero(literal_flags(scores))
        return pairs(literal, literal, self.window + 1, blocks)


class GzipCausal(_Flagged, name="gzip-causal"):
    help = "the paper's mask with a running mean"
    colour = "#cc79a7"

    def edges(self, scores: np.ndarray, blocks: int) -> np.ndarray:
        flagged = np.flatnonzero(causal_flags(scores[: blocks - 1]))
        return pairs(flagged + 1, flagged, self.window + 1, blocks)

    def selection(self, scores: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
        return "running mean", scores.cumsum() / np.arange(1, len(scores) + 1), causal_flags(scores)


class GzipTopK(Method, name="gzip-topk"):
    help = "the distant blocks that compress worst"
    settings, colour = (*_Flagged.settings, "top_k"), "#7b3294"

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self._best: list[tuple[float, int]] = []  # ascending: of equal scores the earlier drops out
        # For `retreat`. Arrays, since a cache copies its methods for each beam.
        self._scores, self._dropped = array.array("d"), array.array("q")

    def _enter(self, score: float, block: int) -> None:
        bisect.insort(self._best, (score, block))
        if len(self._best) > self.config.top_k:
            self._dropped.append(self._best.pop(0)[1])

    def advance(self, score: float) -> None:
        self._scores.append(score)
        if (block := self.row - self.window) >= self.config.sinks:  # it leaves the window
            self._enter(self._scores[block], block)
        self.row += 1

    def retreat(self) -> None:
        self.row -= 1
        if (block := self.row - self.window) >= self.config.sinks:
            if self._dropped:
                dropped = self._dropped.pop()
                self._best.insert(0, (self._scores[dropped], dropped))
            self._best.remove((self._scores[block], block))
        self._scores.pop()

    def far(self) -> Sequence[int]:
        return [block for _, block in self._best]

    def kept(self) -> Sequence[int]:
        waiting = range(max(self.row - self.window, self.config.sinks), self.row)
        return [*(block for _, block in self._best), *waiting]

    def edges(self, scores: np.ndarray, blocks: int) -> np.ndarray:
        candidates = np.arange(1, blocks - self.window - self.config.sinks)
        check_edges(int(candidates.clip(max=self.config.top_k).sum()))
        return super().edges(scores, blocks)

    def selection(self, scores: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
        lowest = np.full(len(scores), np.nan)
        for block in range(self.config.sinks, len(scores) if self.config.top_k else 0):
            self._enter(scores[block], block)
            lowest[block] = self._best[0][0]
        return f"lowest of the top {self.config.top_k} so far", lowest, scores >= lowest


class Literal(Gzip, name="literal"):
    help = "the paper's mask without a window"
    settings, colour, window = ("scorer",), "#e69f00", 0
