"""Sets of block pairs.

An edge from query block i to key block j <= i is the integer `i * blocks + j`, so a sorted array of
edges is the rows' key lists, end to end.
"""

import numpy as np

from gzattn.masks.limits import check_edges

NO_EDGES = np.empty(0, dtype=np.int64)


def ranges(starts: np.ndarray | int, counts: np.ndarray) -> np.ndarray:
    """`arange(start, start + count)` for each pair, end to end."""
    return (starts - (counts.cumsum() - counts)).repeat(counts) + np.arange(counts.sum())


def pairs(queries: np.ndarray, keys: np.ndarray, gap: int, blocks: int) -> np.ndarray:
    """Every edge from `queries` to the sorted `keys` with i - j >= gap."""
    counts = keys.searchsorted(queries - gap, side="right")
    check_edges(int(counts.sum()))
    return (queries * blocks).repeat(counts) + keys[ranges(0, counts)]


def band(window: int, blocks: int) -> np.ndarray:
    """Every edge with i - j <= window."""
    rows = np.arange(blocks)
    counts = np.minimum(rows, window) + 1
    check_edges(int(counts.sum()))
    return ranges(rows * blocks + rows + 1 - counts, counts)


def key_lists(parts: list[np.ndarray], blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The union of `parts`, as the length of each row's list and the lists end to end."""
    merged = np.concatenate(parts)
    merged.sort(kind="stable")  # the parts are nearly sorted, which this kind exploits
    first = np.ones(len(merged), dtype=bool)
    first[1:] = merged[1:] != merged[:-1]
    queries, keys = np.divmod(merged[first], max(blocks, 1))
    return np.bincount(queries, minlength=blocks), keys.astype(np.int32)


def hide_links(
    keys: np.ndarray, priors: np.ndarray, edges: np.ndarray, blocks: int, block_size: int
) -> None:
    """Marks as unused the links that run along `edges`, whose keys a query sees anyway."""
    of_key = keys.astype(np.int64) // block_size
    priors[np.isin(of_key[:, :1] * blocks + of_key, edges)] = -np.inf
