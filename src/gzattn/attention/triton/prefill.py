"""Clusters for many queries, merged into the results over a mask that is a window.

A program owns ROWS queries of one head. It ranks all clusters twice: first for the total, and then
to choose. It reads a cluster whole if any of its rows opens it, and masks it for the others.
"""

from typing import Any

import triton
import triton.language as tl

from gzattn.attention.triton import pages
from gzattn.attention.triton.common import View, load, store
from gzattn.attention.triton.pages import NONE, SINKS, Shape, Tables


@triton.jit
def _fold(softmax: tl.tuple, logits: tl.tensor, values: tl.tensor, PRECISION: tl.constexpr) -> Any:
    """A running softmax with more keys."""
    top, total, sums = softmax
    higher = tl.maximum(top, tl.max(logits, 1))
    kept, weights = tl.exp(top - higher), tl.exp(logits - higher[:, None])
    sums = tl.dot(weights.to(values.dtype), values, sums * kept[:, None], input_precision=PRECISION)
    return higher, total * kept + tl.sum(weights, 1), sums


@triton.jit
def _read(
    softmax: tl.tuple, inputs: tl.tuple, keys: tl.tensor, real: tl.tensor, seen: tl.tensor
) -> Any:
    """A running softmax with these keys, where `seen` is [ROWS, keys or 1]."""
    query, k, v, sequence, key_head, scale = inputs
    key = load(k, sequence, key_head, keys, real, query.shape[1])
    value = load(v, sequence, key_head, keys, real, query.shape[1])
    logits = tl.dot(query, tl.trans(key), input_precision="ieee") * scale
    return _fold(softmax, tl.where(seen & real[None, :], logits, NONE), value, "ieee")


@triton.jit
def _rank(
    query: tl.tensor,
    t: Tables,
    n: Shape,
    clusters: tl.tensor,
    stops: tl.tensor,
    PRECISION: tl.constexpr,
) -> Any:
    """Counts, summaries and peaks [ROWS, clusters]. Each row's clusters end at its `stops`."""
    real = clusters < tl.max(stops)
    mean = pages.moment(t, clusters, real, 0, query.shape[1])
    reach = pages.moment(t, clusters, real, 1, query.shape[1])
    means = tl.dot(query, tl.trans(mean), input_precision=PRECISION)
    squares = tl.dot(query * query, tl.trans(reach), input_precision=PRECISION)
    counts = tl.load(t.counts + clusters, real, 0.0)
    counts = tl.where(clusters[None, :] < stops[:, None], counts[None, :], 0)
    summaries, peaks = pages.estimate(means, squares, counts, n)
    return counts, summaries, peaks


@triton.jit
def prefill(
    q: View,
    k: View,
    v: View,
    out: View,
    lse: tl.tensor,  # this and the next two are contiguous [batch, heads, queries]
    windows: tl.tensor,  # the first block of each query's window
    read: tl.tensor,  # gets how many keys of its clusters each query reads
    t: Tables,
    shape: Shape,
    scale: tl.tensor,
    log_share: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """The grid is [batch * heads * tiles]."""
    n, step = pages.decoded(shape), tl.arange(0, ROWS)
    tiles = tl.cdiv(n.queries, ROWS)
    plane, rows = (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles * ROWS + step
    sequence, head, real = plane // n.heads, plane % n.heads, rows < n.queries
    query, at = load(q, sequence, head, rows, real, WIDTH), plane * n.queries + rows
    inputs = (query, k, v, sequence, head // n.sharing, scale)
    sums = load(out, sequence, head, rows, real, WIDTH).to(tl.float32)
    softmax = (tl.load(lse + at, real, 0.0), tl.full([ROWS], 1, tl.float32), sums)

    window = tl.load(windows + at, real, 0) * n.size
    clusters = window // (n.per_span * n.size) * n.per_span
    paged, last = clusters * n.size, tl.max(window)
    sinks = step[None, :] < tl.minimum(paged, SINKS)[:, None]
    softmax = _read(softmax, inputs, step, step < tl.minimum(last, SINKS), sinks)
    for first in range(tl.min(tl.where(real, paged, last)), last, ROWS):
        keys = first + step
        seen = (keys[None, :] >= paged[:, None]) & (keys[None, :] < window[:, None])
        softmax = _read(softmax, inputs, keys, keys < last, seen)

    scaled, origin = query.to(tl.float32) * scale, plane // n.sharing * n.room
    top, total = softmax[0], softmax[1]
    for first in range(0, tl.max(clusters), ROWS):
        summaries = _rank(scaled, t, n, origin + first + step, origin + clusters, PRECISION)[1]
        higher = tl.maximum(top, tl.max(summaries, 1))
        total = total * tl.exp(top - higher) + tl.sum(tl.exp(summaries - higher[:, None]), 1)
        top = higher
    least, count = top + tl.log(total) + log_share, tl.full([ROWS], 0, tl.float32)

    for first in range(0, tl.max(clusters), ROWS):
        own = origin + first + step
        counts, summaries, peaks = _rank(scaled, t, n, own, origin + clusters, PRECISION)
        opened = peaks >= least[:, None]
        count += tl.sum(tl.where(opened, counts, 0), 1)
        if n.summaries > 0:
            means = pages.moment(t, own, first + step < tl.max(clusters), 2, WIDTH)
            softmax = _fold(softmax, tl.where(opened, NONE, summaries), means, PRECISION)
        wanted = tl.max(opened.to(tl.int32), 0)
        for number in range(tl.sum(wanted)):
            column = pages.nth(wanted, number)
            opens = tl.max((opened & (step == column)[None, :]).to(tl.int32), 1) > 0
            for start in range(0, n.size, ROWS):
                members, inside = pages.members_of(t, n, origin + first + column, start + step)
                softmax = _read(softmax, inputs, members, inside, opens[:, None])

    top, total, sums = softmax
    store(out, sequence, head, rows, real, sums / total[:, None])
    tl.debug_barrier()  # every warp has read what this overwrites
    tl.store(lse + at, top + tl.log(total), real)
    tl.store(read + at, count.to(tl.int32), real)
