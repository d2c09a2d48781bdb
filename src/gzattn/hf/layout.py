"""Attention over a batch that holds padding or packed sequences.

Blocks are counted from each sequence's first real token. So padding is cut out and packed
sequences are cut apart, as views unless the padding has real tokens on both sides. Neighbouring
rows that need the same cuts share one call.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from gzattn.attention import attention
from gzattn.masks import Mask

PADDING = 0  # every other label numbers a sequence within its row

Columns = slice | torch.Tensor
# From each sequence's row and the columns of its real tokens, and their length with padding.
MaskBuilder = Callable[[list[tuple[int, np.ndarray]], int], Mask]


@dataclass(frozen=True)
class Band:
    """Neighbouring rows with the same cuts."""

    rows: int
    keys: Columns
    queries: Columns
    masks: list[Mask]  # one for each sequence of a row
    query_counts: list[int]


def cut(labels: np.ndarray, queries: int, build: MaskBuilder) -> list[Band]:
    """`labels` is [batch, keys], and the last `queries` columns are the queries."""
    past = labels.shape[1] - queries
    spans = [_with_trailing_padding(row) for row in labels]
    bands = []
    for _, alike in itertools.groupby(range(len(labels)), lambda row: spans[row].tobytes()):
        rows = list(alike)
        span = spans[rows[0]]
        numbers, counts = np.unique(span[past:][span[past:] != PADDING], return_counts=True)
        masks = [
            build([(row, np.flatnonzero(labels[row] == n)) for row in rows], int((span == n).sum()))
            for n in numbers
        ]
        kept = np.isin(span, numbers)
        bands.append(Band(len(rows), _columns(kept), _columns(kept[past:]), masks, counts.tolist()))
    return bands


def _with_trailing_padding(labels: np.ndarray) -> np.ndarray:
    """Padding on the right joins the last sequence: a Mask expresses it, so it needs no cut."""
    real = np.flatnonzero(labels != PADDING)
    span = labels.copy()
    if len(real):
        span[real[-1] :] = labels[real[-1]]
    return span


def _columns(kept: np.ndarray) -> Columns:
    columns = np.flatnonzero(kept)
    if len(columns) and columns[-1] - columns[0] + 1 == len(columns):
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return torch.from_numpy(columns)


def attend(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    bands: list[Band],
    scale: float | None,
    backend: str,
) -> torch.Tensor:
    """From [batch, heads, length, dim] to [batch, queries, heads, dim], with zeros at padding."""
    outputs = []
    rows = [band.rows for band in bands]
    for band, qs, ks, vs in zip(bands, *(_split(x, rows, 0) for x in (q, k, v)), strict=True):
        shape = (band.rows, q.shape[2], q.shape[1], v.shape[3])
        if not band.masks:
            outputs.append(v.new_zeros(shape))
            continue
        lengths = [mask.length for mask in band.masks]
        sequences = zip(
            _split(qs[:, :, band.queries], band.query_counts, 2),
            _split(ks[:, :, band.keys], lengths, 2),
            _split(vs[:, :, band.keys], lengths, 2),
            band.masks,
            strict=True,
        )
        out = _join([attention(*each, scale, backend).transpose(1, 2) for each in sequences], 1)
        if out.shape != shape:
            real, out = out, out.new_zeros(shape)
            out[:, band.queries] = real
        outputs.append(out)
    return _join(outputs, 0)


def _split(x: torch.Tensor, sizes: list[int], dim: int) -> tuple[torch.Tensor, ...]:
    # Not slices: the gradient of each would be as large as the whole.
    return (x,) if len(sizes) == 1 else x.split(sizes, dim)


def _join(parts: list[torch.Tensor], dim: int) -> torch.Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
