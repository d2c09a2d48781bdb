"""Each method's block pattern as a pure function of the scores.

An edge from query block i to key block j <= i is the integer `i * blocks + j`, so a sorted array of
edges is the rows' key lists, end to end. `scores` has one entry per whole block, which is `blocks`
or `blocks - 1` of them.
"""

import bisect
from collections.abc import Callable

import numpy as np

from gzattn.masks.config import MaskConfig
from gzattn.masks.limits import check_edges

LONGFORMER_WINDOW = 4
GLOBAL_STRIDE = 8
RANDOM_BLOCKS = 6

LOCAL, LONG_RANGE, HYBRID = "local", "long-range", "hybrid"


def literal_flags(scores: np.ndarray) -> np.ndarray:
    """The paper's rule: above the mean of the whole sequence."""
    return scores * len(scores) > scores.sum()


def causal_flags(scores: np.ndarray) -> np.ndarray:
    """Above the mean of the blocks so far."""
    return scores * np.arange(1, len(scores) + 1) > scores.cumsum()


def ranges(starts: np.ndarray | int, counts: np.ndarray) -> np.ndarray:
    """`arange(start, start + count)` for each pair, end to end."""
    return (starts - (counts.cumsum() - counts)).repeat(counts) + np.arange(counts.sum())


def _pairs(queries: np.ndarray, keys: np.ndarray, gap: int, blocks: int) -> np.ndarray:
    """Every edge from `queries` to the sorted `keys` with i - j >= gap."""
    counts = keys.searchsorted(queries - gap, side="right")
    check_edges(int(counts.sum()))
    return (queries * blocks).repeat(counts) + keys[ranges(0, counts)]


def _band(window: int, blocks: int) -> np.ndarray:
    rows = np.arange(blocks)
    counts = np.minimum(rows, window) + 1
    check_edges(int(counts.sum()))
    return ranges(rows * blocks + rows + 1 - counts, counts)


def _gzip(scores: np.ndarray, blocks: int, config: MaskConfig) -> np.ndarray:
    literal = np.flatnonzero(literal_flags(scores))
    return _pairs(literal, literal, config.window + 1, blocks)


def _gzip_causal(scores: np.ndarray, blocks: int, config: MaskConfig) -> np.ndarray:
    flagged = np.flatnonzero(causal_flags(scores[: blocks - 1]))
    return _pairs(flagged + 1, flagged, config.window + 1, blocks)


def _gzip_topk(scores: np.ndarray, blocks: int, config: MaskConfig) -> np.ndarray:
    gap = config.window + 1
    check_edges(int(np.minimum(np.arange(blocks - gap - config.sinks) + 1, config.top_k).sum()))
    best: list[tuple[float, int]] = []  # ascending, so that of equal scores the earlier drops out
    edges: list[int] = []
    for j, score in enumerate(scores[config.sinks : max(blocks - gap, 0)].tolist(), config.sinks):
        bisect.insort(best, (score, j))
        if len(best) > config.top_k:
            del best[0]
        edges += [(j + gap) * blocks + key for _, key in best]
    return np.array(edges, dtype=np.int64)


def _literal(scores: np.ndarray, blocks: int, config: MaskConfig) -> np.ndarray:
    literal = np.flatnonzero(literal_flags(scores))
    return _pairs(literal, literal, 1, blocks)


def _local(scores: np.ndarray, blocks: int, config: MaskConfig) -> np.ndarray:
    return np.empty(0, dtype=np.int64)


def _longformer(scores: np.ndarray, blocks: int, config: MaskConfig) -> np.ndarray:
    every = np.arange(blocks)
    chosen = every[::GLOBAL_STRIDE]
    return np.concatenate([_pairs(every, chosen, 1, blocks), _pairs(chosen, every, 1, blocks)])


def random_blocks(row: int, config: MaskConfig) -> np.ndarray:
    """BigBird's random key blocks for one row, among those that it does not see already.

    They depend on the seed and the row alone, so a longer input extends a shorter one's mask.
    NumPy keeps a bit generator's raw stream fixed across releases, which stored models rely on.
    """
    keys = np.arange(config.sinks, row - config.window)
    keys = keys[keys % GLOBAL_STRIDE != 0]
    lots = np.random.PCG64([config.seed, row]).random_raw(len(keys))
    return keys[np.argsort(lots, kind="stable")[:RANDOM_BLOCKS]]


def _bigbird(scores: np.ndarray, blocks: int, config: MaskConfig) -> np.ndarray:
    fixed = _longformer(scores, blocks, config)
    return np.concatenate([fixed, *(i * blocks + random_blocks(i, config) for i in range(blocks))])


def _dense(scores: np.ndarray, blocks: int, config: MaskConfig) -> np.ndarray:
    return _band(blocks, blocks)


LONG_RANGE_EDGES: dict[str, Callable[[np.ndarray, int, MaskConfig], np.ndarray]] = {
    "gzip": _gzip,
    "gzip-causal": _gzip_causal,
    "gzip-topk": _gzip_topk,
    "literal": _literal,
    "local": _local,
    "longformer": _longformer,
    "bigbird": _bigbird,
    "dense": _dense,
}


def local_window(config: MaskConfig) -> int:
    return {"literal": 0, "longformer": LONGFORMER_WINDOW}.get(config.method, config.window)


def head_roles(config: MaskConfig, heads: int) -> list[str]:
    if not config.split:
        return [HYBRID] * heads
    roles = [LOCAL] * (heads // 2) + [LONG_RANGE] * (heads // 4)
    return roles + [HYBRID] * (heads - len(roles))


def role_edges(scores: np.ndarray, blocks: int, config: MaskConfig) -> dict[str, list[np.ndarray]]:
    """For each role of head, the arrays of edges whose union is its pattern."""
    rows = np.arange(blocks)
    sinks = _pairs(rows, rows[: config.sinks], 1, blocks) if config.sinks else rows[:0]
    local = _band(local_window(config), blocks)
    far = LONG_RANGE_EDGES[config.method](scores, blocks, config)
    return {
        LOCAL: [sinks, local],
        LONG_RANGE: [sinks, rows * (blocks + 1), far],
        HYBRID: [sinks, local, far],
    }
