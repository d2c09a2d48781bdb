"""A mask's rows one at a time, for text that is still being written.

Each row equals that of the whole-sequence patterns. `gzip` and `literal` need later bytes for
their flags, so here they take the causal ones: the running mean, and the previous block's flag in
place of the query block's own.
"""

import bisect
from collections.abc import Sequence

import numpy as np

from gzattn.masks.config import MaskConfig
from gzattn.masks.mask import Mask
from gzattn.masks.patterns import (
    GLOBAL_STRIDE,
    LOCAL,
    LONG_RANGE,
    head_roles,
    local_window,
    random_blocks,
)


class MaskStream:
    """The row of the query block `row`, which starts at 0 and moves on with `advance`."""

    def __init__(self, config: MaskConfig, heads: int) -> None:
        self.config = config
        roles = head_roles(config, heads)
        self.groups = {role: roles.count(role) for role in roles}  # heads per role, in head order
        self.row = 0
        self._window = local_window(config)
        self._total = 0.0
        self._flagged: list[int] = []
        self._best: list[tuple[float, int]] = []  # (score, block), ascending
        self._waiting: list[tuple[float, int]] = []  # still inside the window, oldest first

    def advance(self, score: float) -> None:
        """Complete the current block. Methods that do not read the bytes ignore its score."""
        if self.config.method == "gzip-topk":
            if self.row >= self.config.sinks:
                self._waiting.append((score, self.row))
            if self._waiting and self._waiting[0][1] <= self.row - self._window:
                bisect.insort(self._best, self._waiting.pop(0))
                if len(self._best) > self.config.top_k:
                    del self._best[0]
        elif self.config.scored:
            self._total += score
            if score * (self.row + 1) > self._total:
                self._flagged.append(self.row)
        self.row += 1

    def attended(self, role: str) -> list[int]:
        """The key blocks of the current row, ascending."""
        near = self.row if role == LONG_RANGE else max(self.row - self._window, 0)
        far = () if role == LOCAL else self._far()
        return sorted({*range(min(self.config.sinks, self.row)), *far, *range(near, self.row + 1)})

    def deferred(self, role: str) -> list[int]:
        """The blocks that the current row skips but a later one may attend, ascending."""
        if role == LOCAL or self.config.method == "local":
            return []
        if self.config.method == "gzip-topk":
            candidates = [block for _, block in self._waiting]
        else:  # the fixed patterns have rows that see everything
            candidates = self._flagged if self.config.scored else list(range(self.row))
        return sorted(set(candidates).difference(self.attended(role)))

    def _far(self) -> Sequence[int]:
        method, row = self.config.method, self.row
        if method == "gzip-topk":
            return [block for _, block in self._best]
        if self.config.scored:
            gate = self._flagged[-1:] == [row - 1]
            return [block for block in self._flagged if gate and block < row - self._window]
        if method == "local":
            return ()
        if method == "dense" or row % GLOBAL_STRIDE == 0:
            return range(row)
        random = random_blocks(row, self.config).tolist() if method == "bigbird" else []
        return [*range(0, row, GLOBAL_STRIDE), *random]


def streamed_mask(scores: Sequence[float], length: int, config: MaskConfig, heads: int) -> Mask:
    """The rows of a MaskStream over one sequence; `scores` has one entry per whole block."""
    stream = MaskStream(config, heads)
    lists = {role: [stream.attended(role)] for role in stream.groups}
    for score in scores[: (length - 1) // config.block_size]:
        stream.advance(score)
        for role, rows in lists.items():
            rows.append(stream.attended(role))
    packed = [(np.array(list(map(len, rows))), np.concatenate(rows)) for rows in lists.values()]
    head_group = [group for group, n in enumerate(stream.groups.values()) for _ in range(n)]
    return Mask(packed, head_group, [length], length, config.block_size)
