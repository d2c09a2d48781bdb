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

from gzattn.masks import Mask

PADDING = 0  # every other label numbers a sequence within its row
_ALL = slice(None)

Columns = slice | torch.Tensor
Real = slice | np.ndarray  # the columns of a sequence's real tokens; a slice starts at 0
Found = tuple[int, Real]  # with its row
# From alike sequences, their length with padding, and how many of those positions are queries.
MaskBuilder = Callable[[list[Found], int, int], Mask]


@dataclass(frozen=True)
class Band:
    """Neighbouring rows with the same cuts."""

    first: int
    rows: int
    keys: Columns
    queries: Columns
    masks: list[Mask]  # one for each sequence of a row
    query_counts: list[int]
    is_plain: bool  # each row has one sequence, and no padding after it


def cut(labels: np.ndarray, queries: int, build: MaskBuilder) -> list[Band]:
    """`labels` is [batch, keys], and the last `queries` columns are the queries."""
    batch, length = labels.shape
    if labels.min() == labels.max() != PADDING:  # the usual decoding step
        mask = build([(row, slice(length)) for row in range(batch)], length, queries)
        return [Band(0, batch, _ALL, _ALL, [mask], [queries], True)]
    past = length - queries
    spans = [_with_trailing_padding(row) for row in labels]
    bands = []
    for _, alike in itertools.groupby(range(batch), lambda row: spans[row].tobytes()):
        rows = list(alike)
        span = spans[rows[0]]
        numbers, counts = np.unique(span[past:][span[past:] != PADDING], return_counts=True)
        masks = []
        for n, count in zip(numbers, counts.tolist(), strict=True):
            found: list[Found] = [(row, np.flatnonzero(labels[row] == n)) for row in rows]
            masks.append(build(found, int((span == n).sum()), count))
        kept = np.isin(span, numbers)
        cuts = (_columns(kept), _columns(kept[past:]))
        plain = len(masks) == 1 and bool(labels[rows, -1].all())
        bands.append(Band(rows[0], len(rows), *cuts, masks, counts.tolist(), plain))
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
    run: Callable[..., torch.Tensor],
) -> torch.Tensor:
    """From [batch, heads, length, dim] to [batch, queries, heads, dim], with zeros at padding.

    `run(band, q, k, v, mask)` is attention over one sequence of each of a band's rows.
    """
    if bands[0].keys is _ALL:
        return run(bands[0], q, k, v, bands[0].masks[0]).transpose(1, 2)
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
        out = _join([run(band, *each).transpose(1, 2) for each in sequences], 1)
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
