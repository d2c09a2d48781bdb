"""Attention over a batch that holds padding or packed sequences.

Blocks are counted from each sequence's first real token. So padding is cut out and packed
sequences are cut apart, as views unless the padding has real tokens on both sides. Neighbouring
rows that need the same cuts share one call.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

PADDING = 0  # every other label numbers a sequence within its row


@dataclass(frozen=True)
class Cut:
    """Neighbouring rows whose sequences lie in the same columns."""

    rows: range
    keys: slice | np.ndarray  # the columns of the real tokens
    queries: slice | np.ndarray
    lengths: list[int]  # of each sequence of a row
    query_counts: list[int]


def cut(labels: np.ndarray, queries: int, whole: np.ndarray) -> list[Cut]:
    """`labels` is [batch, keys], and ends with the queries. `whole` has those of freed keys too."""
    cuts: list[Cut] = []
    kinds = [(own.tobytes(), full.tobytes()) for own, full in zip(labels, whole, strict=True)]
    for _, alike in itertools.groupby(range(len(labels)), kinds.__getitem__):
        rows = list(alike)
        own = labels[rows[0]]
        if own.min() == own.max() != PADDING:  # the usual decoding step
            parts: Any = slice(None), slice(None), [len(own)], [queries]
        else:
            sequences = range(1, max(own.max(), 1) + 1)
            counts = ([int((x == n).sum()) for n in sequences] for x in (own, own[-queries:]))
            parts = real_columns(own), real_columns(own[-queries:]), *counts
        cuts.append(Cut(range(rows[0], rows[-1] + 1), *parts))
    return cuts


def common_length(a: np.ndarray, b: np.ndarray) -> int:
    """How many first items are equal."""
    length = min(len(a), len(b))
    differ = a[:length] != b[:length]
    return int(differ.argmax()) if differ.any() else length


def real_columns(labels: np.ndarray) -> slice | np.ndarray:
    columns = np.flatnonzero(labels != PADDING)
    if len(columns) and columns[-1] - columns[0] + 1 == len(columns):
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


def attend(
    q: Tensor, k: Tensor, v: Tensor, value_dim: int, cuts: list[Cut], run: Callable[..., Tensor]
) -> Tensor:
    """From [batch, heads, length, dim] to [batch, queries, heads, dim], with zeros at padding.

    `run(n, q, k, v)` is attention over one sequence of each of a cut's rows, the nth of all such.
    """
    if len(cuts) == 1 and cuts[0].lengths == [k.shape[2]]:
        return run(0, q, k, v).transpose(1, 2)
    outputs, numbers = [], itertools.count()
    sizes = [len(own.rows) for own in cuts]
    for own, qs, ks, vs in zip(cuts, *(_split(x, sizes, 0) for x in (q, k, v)), strict=True):
        sequences = zip(
            _split(qs[:, :, own.queries], own.query_counts, 2),
            _split(ks[:, :, own.keys], own.lengths, 2),
            _split(vs[:, :, own.keys], own.lengths, 2),
            numbers,
            strict=False,
        )
        parts = [run(n, *qkv).transpose(1, 2) for *qkv, n in sequences if qkv[0].numel()]
        shape = (len(qs), q.shape[2], q.shape[1], value_dim)
        out = _join(parts, 1) if parts else q.new_zeros(shape)
        if out.shape != shape:
            real, out = out, out.new_zeros(shape)
            out[:, own.queries] = real
        outputs.append(out)
    return _join(outputs, 0)


def _split(x: Tensor, sizes: list[int], dim: int) -> tuple[Tensor, ...]:
    # Not slices: the gradient of each would be as large as the whole.
    return (x,) if len(sizes) == 1 else x.split(sizes, dim)


def _join(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
