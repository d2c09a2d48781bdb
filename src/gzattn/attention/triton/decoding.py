"""A decoding step under a window and clusters. See clusters/rule.py.

A *row* is one query of one head. So few rows cannot fill a GPU, so PARTS programs share each one's
clusters. Each choice needs a total over all of them, and so begins a new kernel:

1. `rank` attends to the exact keys, and estimates the clusters.
2. `look` opens clusters, and weighs their keys by their codes.
3. `read` attends to the keys that matter, and to the mean values.
4. `merge` joins the parts.

The length lies on the device, and no argument or grid depends on it, so a CUDA graph can replay a
step. No sum is atomic, so the bits repeat.
"""

import math
from typing import Any, NamedTuple

import triton
import triton.language as tl

from gzattn.attention.clusters import rule
from gzattn.attention.triton import pages
from gzattn.attention.triton.common import LOWEST, View, load, store
from gzattn.attention.triton.pages import NONE, SINKS, Shape, Tables

DOUBT = tl.constexpr(rule.DOUBT)
LOG_READ_SHARE = tl.constexpr(math.log(rule.READ_SHARE))
PARTS = tl.constexpr(32)
TILE = tl.constexpr(32)  # keys or clusters at a time


class Step(NamedTuple):
    """What the kernels of a step share. All but the length are float32."""

    scale: Any
    log_share: Any
    length: Any  # int32
    clusters: Any  # [rows, room, 4]: the mean key's logit, summary, peak, and noise (-1 if closed)
    rough: Any  # [rows, room * size]
    totals: Any  # [rows, 4, PARTS]: their logs after ranking and looking; keys looked at and read
    softmax: Any  # [rows, PARTS, WIDTH + 16]: sums, top and total


class Row(NamedTuple):
    number: Any
    sequence: Any
    head: Any
    query: Any
    position: Any
    clusters: Any  # it has so many,
    origin: Any  # which begin here in the tables,
    own: Any  # and here in `Step.clusters`


@triton.jit
def _row(s: Step, n: Shape) -> Row:
    """The grid is [rows, parts], so that heads which share their keys run side by side."""
    number = tl.program_id(0).to(tl.int64)
    plane, query = number // n.queries, tl.program_id(0) % n.queries
    position = tl.load(s.length) - n.queries + query
    window = tl.maximum(position // n.size - n.window, 0)
    clusters, origin = window // n.per_span * n.per_span, plane // n.sharing * n.room
    sequence, head = plane // n.heads, plane % n.heads
    return Row(number, sequence, head, query, position, clusters, origin, number * n.room)


@triton.jit
def _query(q: View, row: Row, scale: tl.tensor, WIDTH: tl.constexpr) -> Any:
    """[1, WIDTH], scaled."""
    one = tl.arange(0, 1)
    return load(q, row.sequence, row.head, row.query + one, one == 0, WIDTH).to(tl.float32) * scale


@triton.jit
def _log_sum(logits: tl.tensor) -> Any:
    """Finite even if all are -inf."""
    top = tl.maximum(tl.max(logits), LOWEST)
    return top + tl.log(tl.maximum(tl.sum(tl.exp(logits - top)), 1))


@triton.jit
def _log_add(a: tl.tensor, b: tl.tensor) -> Any:
    return tl.maximum(a, b) + tl.log(1 + tl.exp(-tl.abs(a - b)))


@triton.jit
def _totals(s: Step, row: Row, WHICH: tl.constexpr) -> Any:
    return s.totals + (4 * row.number + WHICH) * PARTS


@triton.jit
def _total(s: Step, row: Row, WHICH: tl.constexpr) -> Any:
    return _log_sum(tl.load(_totals(s, row, WHICH) + tl.arange(0, PARTS)))


@triton.jit
def _softmax_at(s: Step, row: Row, part: tl.tensor, WIDTH: tl.constexpr) -> Any:
    return s.softmax + (row.number * PARTS + part) * (WIDTH + 16)


@triton.jit
def _save(softmax: tl.tuple, to: tl.tensor, WIDTH: tl.constexpr) -> None:
    tl.store(to + WIDTH, softmax[0])
    tl.store(to + WIDTH + 1, softmax[1])
    tl.store(to + tl.arange(0, WIDTH), softmax[2])


@triton.jit
def _fold(softmax: tl.tuple, logits: tl.tensor, values: tl.tensor) -> Any:
    """A running softmax with more keys."""
    top, total, sums = softmax
    higher = tl.maximum(top, tl.max(logits))
    kept, weights = tl.exp(top - higher), tl.exp(logits - higher)
    sums = sums * kept + tl.sum(weights[:, None] * values, 0)
    return higher, total * kept + tl.sum(weights), sums


@triton.jit
def _attend(softmax: tl.tuple, inputs: tl.tuple, keys: tl.tensor, real: tl.tensor) -> Any:
    """Only the `real` keys and their values are fetched."""
    query, k, v, sequence, key_head = inputs
    key = load(k, sequence, key_head, keys, real, query.shape[1])
    value = load(v, sequence, key_head, keys, real, query.shape[1])
    return _fold(softmax, tl.where(real, tl.sum(query * key, 1), NONE), value)


@triton.jit
def _weights(rough: tl.tensor, noise: tl.tensor, real: tl.tensor) -> Any:
    return tl.where(real, rough - tl.minimum(noise * noise / 2, noise * DOUBT), NONE)


@triton.jit
def rank(q: View, k: View, v: View, t: Tables, s: Step, shape: Shape, WIDTH: tl.constexpr) -> None:
    n, part, lanes = pages.decoded(shape), tl.program_id(1), tl.arange(0, TILE)
    row = _row(s, n)
    query = _query(q, row, s.scale, WIDTH)
    inputs = (query, k, v, row.sequence, row.head // n.sharing)
    top, total = tl.full([], LOWEST, tl.float32), tl.full([], 0, tl.float32)
    softmax = (top, total, tl.full([WIDTH], 0, tl.float32))
    sinks = tl.minimum(row.clusters * n.size, SINKS)
    gap = row.clusters * n.size - sinks  # between the sinks and the other exact keys
    for first in range(part * TILE, row.position + 1 - gap, PARTS * TILE):
        keys = first + lanes + tl.where(first + lanes < sinks, 0, gap)
        softmax = _attend(softmax, inputs, keys, keys <= row.position)
    _save(softmax, _softmax_at(s, row, part, WIDTH), WIDTH)

    total = softmax[0] + tl.log(tl.maximum(softmax[1], 1))
    for first in range(part * TILE, row.clusters, PARTS * TILE):
        clusters, real = row.origin + first + lanes, first + lanes < row.clusters
        means = tl.sum(query * pages.moment(t, clusters, real, 0, WIDTH), 1)
        squares = tl.sum(query * query * pages.moment(t, clusters, real, 1, WIDTH), 1)
        counts = tl.load(t.counts + clusters, real, 0.0)
        summaries, peaks = pages.estimate(means, squares, counts, n)
        own = s.clusters + 4 * (row.own + first + lanes)
        tl.store(own, means, real)
        tl.store(own + 1, summaries, real)
        tl.store(own + 2, peaks, real)
        total = _log_add(total, _log_sum(summaries))
    tl.store(_totals(s, row, 0) + part, total)


@triton.jit
def look(q: View, t: Tables, s: Step, shape: Shape, WIDTH: tl.constexpr) -> None:
    n, part, lanes = pages.decoded(shape), tl.program_id(1), tl.arange(0, TILE)
    row = _row(s, n)
    query, least = _query(q, row, s.scale, WIDTH), _total(s, row, 0) + s.log_share
    exact = _softmax_at(s, row, part, WIDTH) + WIDTH
    total, looked = tl.load(exact) + tl.log(tl.maximum(tl.load(exact + 1), 1)), 0.0
    for first in range(part * TILE, row.clusters, PARTS * TILE):
        ranked, held = s.clusters + 4 * (row.own + first + lanes), first + lanes < row.clusters
        opened = tl.load(ranked + 2, held, NONE) >= least
        tl.store(ranked + 3, -1.0, held & ~opened)  # `read` might round the total otherwise
        total = _log_add(total, _log_sum(tl.load(ranked + 1, held & ~opened, NONE)))
        for number in range(tl.sum(opened.to(tl.int32))):
            column = first + pages.nth(opened, number)
            cluster, own = row.origin + column, row.own + column
            x = query * tl.load(t.units + cluster // n.per_span * WIDTH + tl.arange(0, WIDTH))
            noise = tl.sqrt(tl.sum(x * x)) * tl.load(t.errors + cluster)
            unit = tl.maximum(tl.max(tl.abs(x)), 1e-20) / 127
            x = tl.floor(x / unit + 0.5) * unit
            tl.store(s.clusters + 4 * own + 3, noise)
            looked += tl.load(t.counts + cluster)
            for start in range(0, n.size, TILE):
                real, slots = pages.members_of(t, n, cluster, start + lanes)[1], start + lanes
                at = t.codes + (cluster * n.size + slots) * (WIDTH // 2)
                packed = tl.load(at[:, None] + tl.arange(0, WIDTH // 2)[None, :], real[:, None], 0)
                codes = tl.interleave(packed & 15, packed >> 4).to(tl.float32) - 7.5
                sizes = tl.load(t.sizes + cluster * n.size + slots, real, 0.0)
                rough = tl.load(s.clusters + 4 * own) + sizes * tl.sum(x * codes, 1)
                tl.store(s.rough + own * n.size + slots, rough, real)
                total = _log_add(total, _log_sum(_weights(rough, noise, real)))
    tl.store(_totals(s, row, 1) + part, total)
    tl.store(_totals(s, row, 2) + part, looked)


@triton.jit
def read(q: View, k: View, v: View, t: Tables, s: Step, shape: Shape, WIDTH: tl.constexpr) -> None:
    n, part, lanes = pages.decoded(shape), tl.program_id(1), tl.arange(0, TILE)
    row = _row(s, n)
    inputs = (_query(q, row, s.scale, WIDTH), k, v, row.sequence, row.head // n.sharing)
    least = _total(s, row, 1) + s.log_share + LOG_READ_SHARE
    at, count = _softmax_at(s, row, part, WIDTH), 0.0
    softmax = (tl.load(at + WIDTH), tl.load(at + WIDTH + 1), tl.load(at + tl.arange(0, WIDTH)))
    for first in range(part * TILE, row.clusters, PARTS * TILE):
        ranked, held = s.clusters + 4 * (row.own + first + lanes), first + lanes < row.clusters
        opened, summaries = tl.load(ranked + 3, held, -1.0) >= 0, tl.load(ranked + 1, held, NONE)
        for number in range(tl.sum(opened.to(tl.int32))):
            column, rest = first + pages.nth(opened, number), tl.full([], LOWEST, tl.float32)
            own = row.own + column
            noise = tl.load(s.clusters + 4 * own + 3)
            for start in range(0, n.size, TILE):
                keys, real = pages.members_of(t, n, row.origin + column, start + lanes)
                rough = tl.load(s.rough + own * n.size + start + lanes, real, 0.0)
                reads = real & (rough + noise * DOUBT >= least)
                rest = _log_add(rest, _log_sum(_weights(rough, noise, real & ~reads)))
                more = tl.sum(reads.to(tl.float32))
                if more > 0:
                    softmax = _attend(softmax, inputs, keys, reads)
                count += more
            summaries = tl.where(first + lanes == column, rest, summaries)
        if n.summaries > 0:
            means = pages.moment(t, row.origin + first + lanes, held, 2, WIDTH)
            softmax = _fold(softmax, summaries, means)
    tl.debug_barrier()  # every warp has read what this overwrites
    _save(softmax, at, WIDTH)
    tl.store(_totals(s, row, 3) + part, count)


@triton.jit
def merge(out: View, s: Step, shape: Shape, WIDTH: tl.constexpr) -> None:
    """The grid is [rows]."""
    row, one = _row(s, pages.decoded(shape)), tl.arange(0, 1)
    parts = _softmax_at(s, row, tl.arange(0, PARTS), WIDTH)
    tops = tl.load(parts + WIDTH)
    kept = tl.exp(tops - tl.max(tops))
    sums = tl.sum(kept[:, None] * tl.load(parts[:, None] + tl.arange(0, WIDTH)[None, :]), 0)
    mixed = sums / tl.sum(kept * tl.load(parts + WIDTH + 1))
    store(out, row.sequence, row.head, row.query + one, one == 0, mixed[None, :])
