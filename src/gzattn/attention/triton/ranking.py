"""Ranking clusters and attending to them, for a mask that is a window. See clusters/rule.py.

The queries of all heads that share a key head are *rows*, position by position. Each row has a
running softmax for each of `parts` programs, which share out its clusters. That is one program in a
prefill, and many in decoding. Four kernels run in turn:

1. `weigh` sums the summaries' weights.
2. `choose` adds the sinks and the keys after the last span, sets a bit for each cluster that a row
   opens, and adds the closed ones to its softmax.
3. `attend` adds all keys of the open clusters. Neighbouring rows open different ones, so it goes
   cluster by cluster, and gathers the rows that want each into a tile.
4. `finish` merges the parts.

A row meets its clusters in a fixed order, and no sum of floats is atomic, so the bits repeat.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from gzattn.attention.clusters import rule
from gzattn.attention.triton.common import (
    LOWEST,
    Lists,
    Sizes,
    View,
    decoded,
    head_and_sequence,
    list_of,
    load,
    store,
)

SINKS = tl.constexpr(rule.SINKS)
RANGE = tl.constexpr(256)  # rows of one program of `attend`


class Groups(NamedTuple):
    """The Tables, and what the kernels hand on. Those that are no View are contiguous."""

    moments: Any  # a View, with its three parts as wide as those of q, q and v
    members: Any
    slots: Any
    weights: Any  # float32 [batch, kv_heads, rows, parts]: the log of the summaries' sum
    opened: Any  # int32 [batch, kv_heads, blocks, tiles], zeroed: a bit for each row of a tile
    softmax: Any  # float32 [batch, kv_heads, rows, parts, WIDTH + 16]: sums, top and total


class Rule(NamedTuple):
    """Encoded as Sizes are."""

    per_span: Any  # blocks
    member_rows: Any  # of each head in `members`
    summaries: Any
    counted_width: Any  # of `counted`, or 0


class Rows(NamedTuple):
    sequence: Any
    key_head: Any
    plane: Any  # the number of this sequence's key head among all
    numbers: Any  # this and the rest have an entry for each row
    real: Any
    heads: Any
    queries: Any
    clusters: Any  # it has so many,
    window: Any  # and reads the blocks from there up to this one exactly


@triton.jit
def rows_at(numbers: tl.tensor, real: tl.tensor, lists: Lists, n: Sizes, r: Rule) -> Rows:
    key_head, sequence = head_and_sequence(n)
    real &= numbers < n.queries * n.sharing
    numbers = tl.where(real, numbers, 0)
    heads, queries = key_head * n.sharing + numbers % n.sharing, numbers // n.sharing
    block = (n.length - n.queries + queries) // n.block_size
    listed, _ = list_of(lists.offsets, lists, n, sequence, heads, block)
    window = tl.where(real, tl.load(lists.indices + listed), 0)
    plane = sequence * (n.heads // n.sharing) + key_head
    clusters = window // r.per_span * r.per_span
    return Rows(sequence, key_head, plane, numbers, real, heads, queries, clusters, window)


@triton.jit
def own_rows(lists: Lists, n: Sizes, r: Rule, COUNT: tl.constexpr) -> Rows:
    """The grid is [parts for every COUNT rows, kv_heads, batch]."""
    numbers = tl.program_id(0) // n.parts * COUNT + tl.arange(0, COUNT)
    return rows_at(numbers, numbers >= 0, lists, n, r)


@triton.jit
def decoded_rule(rule: Rule) -> Rule:
    return Rule(*[(number - 3) >> 1 for number in rule])


@triton.jit
def state_of(rows: Rows, n: Sizes, part: tl.tensor) -> Any:
    """Each row's place in `weights`."""
    return (rows.plane * n.queries * n.sharing + rows.numbers) * n.parts + part


@triton.jit
def query_of(rows: Rows, n: Sizes) -> Any:
    """Each row's place in a contiguous [batch, heads, queries]."""
    return (rows.sequence * n.heads + rows.heads) * n.queries + rows.queries


@triton.jit
def moment(
    g: Groups, rows: Rows, groups: tl.tensor, offset: tl.tensor, dim: tl.tensor, WIDTH: tl.constexpr
) -> Any:
    """[groups, WIDTH]: `dim` features of the moments, from `offset` on."""
    x = g.moments
    part = View(x.base + offset, x.batch, x.head, x.position, dim)
    return load(part, rows.sequence, rows.key_head, groups, groups < tl.max(rows.clusters), WIDTH)


@triton.jit
def estimates(
    query: tl.tensor,
    dim: tl.tensor,
    g: Groups,
    rows: Rows,
    n: Sizes,
    r: Rule,
    step: tl.tensor,
    STEP: tl.constexpr,
    PRECISION: tl.constexpr,
) -> Any:
    """A step's clusters, their keys' numbers, and their logits and peaks [rows, STEP].

    The last two are -inf for a cluster that is not the row's. `query` is scaled.
    """
    groups = step * STEP + tl.arange(0, STEP)
    mean = moment(g, rows, groups, 0, dim, query.shape[1])
    reach = moment(g, rows, groups, dim, dim, query.shape[1])
    logits = tl.dot(query, tl.trans(mean), input_precision=PRECISION)
    squares = tl.dot(query * query, tl.trans(reach), input_precision=PRECISION)

    sinks = tl.arange(0, SINKS)
    paged = sinks < tl.max(rows.clusters) * n.block_size
    homes = tl.load(g.slots + rows.plane * r.member_rows + sinks, paged, 0) // n.block_size
    counts = n.block_size - tl.sum(((groups[:, None] == homes[None, :]) & paged).to(tl.int32), 1)
    own = (groups[None, :] < rows.clusters[:, None]) & (counts > 0)[None, :]
    radii = tl.sqrt(squares)
    peaks = logits + tl.maximum(2 * radii, tl.log(n.block_size.to(tl.float32)) + 0.5 * radii)
    logits += tl.minimum(squares / 16, 4) + tl.log(tl.maximum(counts, 1).to(tl.float32))[None, :]
    none = -float("inf")
    return groups, counts, tl.where(own, logits, none), tl.where(own, peaks, none)


@triton.jit
def folded(
    top: tl.tensor,
    total: tl.tensor,
    sums: tl.tensor,
    logits: tl.tensor,
    values: tl.tensor,
    PRECISION: tl.constexpr,
) -> Any:
    """The running softmax with more keys."""
    higher = tl.maximum(top, tl.max(logits, 1))
    kept, weights = tl.exp(top - higher), tl.exp(logits - higher[:, None])
    sums = tl.dot(weights.to(values.dtype), values, sums * kept[:, None], input_precision=PRECISION)
    return higher, total * kept + tl.sum(weights, 1), sums


@triton.jit
def read_softmax(g: Groups, places: tl.tensor, real: tl.tensor, WIDTH: tl.constexpr) -> Any:
    own = g.softmax + places * (WIDTH + 16)
    sums = tl.load(own[:, None] + tl.arange(0, WIDTH)[None, :], real[:, None], 0.0)
    return tl.load(own + WIDTH, real, LOWEST), tl.load(own + WIDTH + 1, real, 0.0), sums


@triton.jit
def write_softmax(
    g: Groups, places: tl.tensor, real: tl.tensor, top: tl.tensor, total: tl.tensor, sums: tl.tensor
) -> None:
    WIDTH: tl.constexpr = sums.shape[1]
    own = g.softmax + places * (WIDTH + 16)
    tl.store(own[:, None] + tl.arange(0, WIDTH)[None, :], sums, real[:, None])
    tl.store(own + WIDTH, top, real)
    tl.store(own + WIDTH + 1, total, real)


@triton.jit
def weigh(
    q: View,
    g: Groups,
    lists: Lists,
    sizes: Sizes,
    rule: Rule,
    scale: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    n, r = decoded(sizes), decoded_rule(rule)
    rows, part = own_rows(lists, n, r, ROWS), tl.program_id(0) % n.parts
    query = load(q, rows.sequence, rows.heads, rows.queries, rows.real, WIDTH)
    query = query.to(tl.float32) * scale
    top, total = tl.full([ROWS], LOWEST, tl.float32), tl.full([ROWS], 0, tl.float32)
    for step in range(part, tl.cdiv(tl.max(rows.clusters), ROWS), n.parts):
        logits = estimates(query, q.dim, g, rows, n, r, step, ROWS, PRECISION)[2]
        higher = tl.maximum(top, tl.max(logits, 1))
        total = total * tl.exp(top - higher) + tl.sum(tl.exp(logits - higher[:, None]), 1)
        top = higher
    tl.store(g.weights + state_of(rows, n, part), top + tl.log(tl.maximum(total, 1)), rows.real)


@triton.jit
def choose(
    q: View,
    k: View,
    v: View,
    out: View,  # this and `lse` hold the results over the mask
    lse: tl.tensor,
    counted: tl.tensor,  # the keys that each row reads: by cluster, or else in its last column
    g: Groups,
    lists: Lists,
    sizes: Sizes,
    rule: Rule,
    scale: tl.tensor,
    log_share: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    n, r = decoded(sizes), decoded_rule(rule)
    rows, part = own_rows(lists, n, r, ROWS), tl.program_id(0) % n.parts
    query = load(q, rows.sequence, rows.heads, rows.queries, rows.real, WIDTH)
    top, total = tl.load(lse + query_of(rows, n), rows.real, 0.0), tl.full([ROWS], 1, tl.float32)
    sums = load(out, rows.sequence, rows.heads, rows.queries, rows.real, WIDTH).to(tl.float32)
    paged, window = rows.clusters[:, None] * n.block_size, rows.window[:, None] * n.block_size
    first = tl.maximum(tl.min(tl.where(rows.real[:, None], paged, n.length)), SINKS)
    for start in range(first - ROWS, tl.maximum(tl.max(window), first), ROWS):
        keys = tl.where(start < first, 0, start) + tl.arange(0, ROWS)  # the sinks come first
        real = keys < tl.minimum(tl.where(start < first, SINKS, n.length), tl.max(window))
        key = load(k, rows.sequence, rows.key_head, keys, real, WIDTH)
        value = load(v, rows.sequence, rows.key_head, keys, real, WIDTH)
        exact = tl.dot(query, tl.trans(key), input_precision="ieee") * scale
        near = (keys[None, :] < SINKS) | (keys[None, :] >= paged)
        exact = tl.where(real[None, :] & near & (keys[None, :] < window), exact, -float("inf"))
        top, total, sums = folded(top, total, sums, exact, value, "ieee")
    least = top + tl.log(total)
    for other in range(n.parts):
        weight = tl.load(g.weights + state_of(rows, n, other), rows.real, 0.0)
        least = tl.maximum(least, weight) + tl.log(1 + tl.exp(-tl.abs(least - weight)))
    least += log_share
    if part > 0:  # the exact keys count once
        top, total, sums = tl.full([ROWS], LOWEST, tl.float32), total * 0, sums * 0

    query, tiles = query.to(tl.float32) * scale, tl.cdiv(n.queries * n.sharing, ROWS)
    for step in range(part, tl.cdiv(tl.max(rows.clusters), ROWS), n.parts):
        groups, counts, logits, peaks = estimates(
            query, q.dim, g, rows, n, r, step, ROWS, PRECISION
        )
        opened = peaks >= least[:, None]
        words = tl.sum(opened.to(tl.int32) << tl.arange(0, ROWS)[:, None], 0)
        columns = rows.plane * n.blocks + groups
        tl.store(g.opened + columns * tiles + tl.program_id(0) // n.parts, words, words != 0)
        if r.counted_width > 0:
            own = counted + query_of(rows, n)[:, None] * r.counted_width
            own += tl.minimum(groups, r.counted_width - 1)[None, :]
            tl.atomic_add(own, tl.where(opened, counts[None, :], 0), opened)
        if r.summaries > 0:
            means = moment(g, rows, groups, 2 * q.dim, v.dim, WIDTH)
            closed = tl.where(opened, -float("inf"), logits)
            top, total, sums = folded(top, total, sums, closed, means, PRECISION)
    write_softmax(g, state_of(rows, n, part), rows.real, top, total, sums)


@triton.jit
def attend(
    q: View,
    k: View,
    v: View,
    g: Groups,
    lists: Lists,
    sizes: Sizes,
    rule: Rule,
    scale: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    n, r = decoded(sizes), decoded_rule(rule)
    every, part = own_rows(lists, n, r, RANGE), tl.program_id(0) % n.parts
    tiles, origin = tl.cdiv(n.queries * n.sharing, ROWS), tl.program_id(0) // n.parts * RANGE
    for group in range(part, tl.max(every.clusters), n.parts):
        column = (every.plane * n.blocks + group) * tiles
        words = tl.load(g.opened + column + every.numbers // ROWS, every.real, 0)
        ranks = tl.cumsum((words >> every.numbers % ROWS) & 1, 0)
        count = tl.max(ranks)
        for done in range(0, count, 16):
            wanted = done + tl.arange(0, 16)
            numbers = origin + tl.sum((ranks[None, :] <= wanted[:, None]).to(tl.int32), 1)
            rows = rows_at(numbers, wanted < count, lists, n, r)
            query = load(q, rows.sequence, rows.heads, rows.queries, rows.real, WIDTH)
            top, total, sums = read_softmax(g, state_of(rows, n, part), rows.real, WIDTH)
            for start in range(0, n.block_size, ROWS):
                within = start + tl.arange(0, ROWS)
                slots, inside = group * n.block_size + within, within < n.block_size
                keys = tl.load(g.members + rows.plane * r.member_rows + slots, inside, 0)
                real = inside & (keys >= SINKS)
                key = load(k, rows.sequence, rows.key_head, keys, real, WIDTH)
                value = load(v, rows.sequence, rows.key_head, keys, real, WIDTH)
                logits = tl.dot(query, tl.trans(key), input_precision="ieee") * scale
                logits = tl.where(real[None, :], logits, -float("inf"))
                top, total, sums = folded(top, total, sums, logits, value, "ieee")
            write_softmax(g, state_of(rows, n, part), rows.real, top, total, sums)
            tl.debug_barrier()  # another thread may have one of these rows in the next group


@triton.jit
def finish(
    out: View,
    lse: tl.tensor,
    g: Groups,
    lists: Lists,
    sizes: Sizes,
    rule: Rule,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The grid is [tiles, kv_heads, batch]."""
    n, numbers = decoded(sizes), tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    rows = rows_at(numbers, numbers >= 0, lists, n, decoded_rule(rule))
    top, total, sums = read_softmax(g, state_of(rows, n, 0), rows.real, WIDTH)
    for part in range(1, n.parts):
        own_top, own_total, own_sums = read_softmax(g, state_of(rows, n, part), rows.real, WIDTH)
        higher = tl.maximum(top, own_top)
        kept, added = tl.exp(top - higher), tl.exp(own_top - higher)
        sums = sums * kept[:, None] + own_sums * added[:, None]
        top, total = higher, total * kept + own_total * added
    total = tl.where(rows.real, total, 1)
    store(out, rows.sequence, rows.heads, rows.queries, rows.real, sums / total[:, None])
    tl.store(lse + query_of(rows, n), top + tl.log(total), rows.real)
