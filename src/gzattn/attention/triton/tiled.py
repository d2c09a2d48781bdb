"""The forward pass, by an online softmax, and the two halves of the backward pass.

Each loop fetches the next step's positions last, so that the compiler can overlap the loads of keys
and values with the products. "ieee" keeps float32 from being rounded to TF32.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from gzattn.attention.triton.common import (
    LOWEST,
    Lists,
    Sizes,
    View,
    decoded,
    follow,
    keys_at,
    link_plane,
    list_of,
    load,
    place,
    query_tile,
    store,
    visible,
    weight,
)


class Transposed(NamedTuple):
    """Who sees each key. Summing over these needs no atomics, so the bits repeat."""

    offsets: Any  # as a Layout's, by key block
    indices: Any  # query blocks, ascending
    cut: Any  # like `indices`: 1 where a window in tokens cuts the key block
    link_offsets: Any  # [batch * length + 1], by key
    link_entries: Any  # places in the flattened `links`


class Saved(NamedTuple):
    """What `grad_keys` takes over from the passes before it. All are float32."""

    stats: Any
    deltas: Any  # [batch, heads, queries]: grad . out, less the gradient of the log-sum-exp
    links: Any  # [link_heads, *links.shape, 2]: each link's weight and its score's gradient


@triton.jit
def forward(
    q: View,
    k: View,
    v: View,
    out: View,
    stats: tl.tensor,
    lists: Lists,
    sizes: Sizes,
    scale: tl.tensor,
    ROWS: tl.constexpr,
    STEP: tl.constexpr,
    WIDTH: tl.constexpr,
    WINDOWED: tl.constexpr,
) -> None:
    n = decoded(sizes)
    tile = query_tile(lists, n, ROWS)
    sequence, key_head = tile.sequence, tile.head // n.sharing
    query = load(q, sequence, tile.head, tile.rows, tile.real, WIDTH)
    top = tl.full([ROWS], LOWEST, tl.float32)
    total = tl.full([ROWS], 0, tl.float32)
    sums = tl.full([ROWS, WIDTH], 0, tl.float32)

    for slot in tl.range(tile.link_slots, num_stages=1):
        _, linked, score = follow(query, k, v, lists, n, tile, slot, scale)
        higher = tl.maximum(top, score)
        kept, added = weight(top, higher, scale), weight(score, higher, scale)
        sums = sums * kept[:, None] + linked * added[:, None]
        top, total = higher, total * kept + added

    keys = keys_at(lists, n, sequence, tile.listed, tl.arange(0, STEP), tile.slots)
    for first in range(0, tile.slots, STEP):
        slots = first + tl.arange(0, STEP)
        key = load(k, sequence, key_head, keys, slots < tile.slots, WIDTH)
        value = load(v, sequence, key_head, keys, slots < tile.slots, WIDTH)
        scores = tl.dot(query, tl.trans(key), input_precision="ieee")
        scores = tl.where(visible(tile, n, slots, WINDOWED), scores, -float("inf"))
        higher = tl.maximum(top, tl.max(scores, 1))
        kept, weights = weight(top, higher, scale), weight(scores, higher[:, None], scale)
        sums = tl.dot(weights.to(value.dtype), value, sums * kept[:, None], input_precision="ieee")
        top, total = higher, total * kept + tl.sum(weights, 1)
        keys = keys_at(lists, n, sequence, tile.listed, slots + STEP, tile.slots)

    sees = tile.real & (total != 0)
    inverse = tl.where(sees, 1 / total, 0)
    mixed = tl.where(sees[:, None], sums * inverse[:, None], 0)
    store(out, sequence, tile.head, tile.rows, tile.owned, mixed)
    tl.store(stats + 2 * tile.stats, top, tile.owned)
    tl.store(stats + 2 * tile.stats + 1, inverse, tile.owned)


@triton.jit
def grad_queries(
    q: View,
    k: View,
    v: View,
    out: View,
    grad: View,
    grad_q: View,
    saved: Saved,
    lists: Lists,
    sizes: Sizes,
    scale: tl.tensor,
    ROWS: tl.constexpr,
    STEP: tl.constexpr,
    WIDTH: tl.constexpr,
    WINDOWED: tl.constexpr,
) -> None:
    """`saved.deltas` comes in as the gradient of the log-sum-exp."""
    n = decoded(sizes)
    tile = query_tile(lists, n, ROWS)
    sequence, key_head = tile.sequence, tile.head // n.sharing
    own = (sequence, tile.head, tile.rows, tile.real)
    top = tl.load(saved.stats + 2 * tile.stats, tile.real, 0.0)
    inverse = tl.load(saved.stats + 2 * tile.stats + 1, tile.real, 0.0)
    grad_lse = tl.load(saved.deltas + tile.stats, tile.real, 0.0)
    sums = tl.full([ROWS, WIDTH], 0, tl.float32)

    # The rows are loaded for each link: kept as float32, they would not fit in registers.
    plane = link_plane(n, tile.head)
    for slot in tl.range(tile.link_slots, num_stages=1):
        linked_key, linked, score = follow(load(q, *own, WIDTH), k, v, lists, n, tile, slot, scale)
        share = weight(score, top, scale) * inverse
        gain = tl.sum(load(grad, *own, WIDTH) * (linked - load(out, *own, WIDTH)), 1)
        slope = share * (gain + grad_lse)
        sums += slope[:, None] * linked_key
        tl.store(saved.links + 2 * (plane + tile.links + slot), share, tile.real)
        tl.store(saved.links + 2 * (plane + tile.links + slot) + 1, slope, tile.real)

    query, given = load(q, *own, WIDTH), load(grad, *own, WIDTH)
    # Summed as grad . value is below, so that the two cancel exactly where one key has all weight.
    products = tl.dot(given, tl.trans(load(out, *own, WIDTH)), input_precision="ieee")
    diagonal = tl.arange(0, ROWS)[:, None] == tl.arange(0, ROWS)[None, :]
    delta = tl.sum(tl.where(diagonal, products, 0), 1) - grad_lse
    keys = keys_at(lists, n, sequence, tile.listed, tl.arange(0, STEP), tile.slots)
    for first in range(0, tile.slots, STEP):
        slots = first + tl.arange(0, STEP)
        key = load(k, sequence, key_head, keys, slots < tile.slots, WIDTH)
        value = load(v, sequence, key_head, keys, slots < tile.slots, WIDTH)
        scores = tl.dot(query, tl.trans(key), input_precision="ieee")
        shares = weight(scores, top[:, None], scale) * inverse[:, None]
        slopes = shares * (tl.dot(given, tl.trans(value), input_precision="ieee") - delta[:, None])
        slopes = tl.where(visible(tile, n, slots, WINDOWED), slopes, 0)
        sums = tl.dot(slopes.to(key.dtype), key, sums, input_precision="ieee")
        keys = keys_at(lists, n, sequence, tile.listed, slots + STEP, tile.slots)

    sums = tl.where(tile.real[:, None], sums * scale, 0)
    store(grad_q, sequence, tile.head, tile.rows, tile.owned, sums)
    tl.debug_barrier()  # every warp has read what this overwrites
    tl.store(saved.deltas + tile.stats, delta, tile.real)


@triton.jit
def _queries_at(
    starts: tl.tensor,
    listed: tl.tensor,
    n: Sizes,
    slots: tl.tensor,
    count: tl.tensor,
    end: tl.tensor,
) -> Any:
    """The rows of q for a transposed list's slots; negative where there is none."""
    blocks = tl.load(listed + slots // n.block_size, slots < count, 0)
    positions = tl.load(starts + blocks).to(tl.int32) + slots % n.block_size
    stops = tl.minimum(tl.load(starts + blocks + 1).to(tl.int32), end)
    return tl.where((slots < count) & (positions < stops), positions - n.length + n.queries, -1)


@triton.jit
def _by_key(keys: tl.tensor, queries: tl.tensor) -> tl.tensor:
    """[keys, queries]. In float32 the last bits count, so the operands keep the forward order."""
    if keys.dtype == tl.float32:
        products = tl.trans(tl.dot(queries, tl.trans(keys), input_precision="ieee"))
    else:
        products = tl.dot(keys, tl.trans(queries))
    return products


@triton.jit
def grad_keys(
    q: View,
    k: View,
    v: View,
    grad: View,
    grad_k: View,
    grad_v: View,
    saved: Saved,
    transposed: Transposed,
    lists: Lists,
    sizes: Sizes,
    scale: tl.tensor,
    ROWS: tl.constexpr,
    STEP: tl.constexpr,
    WIDTH: tl.constexpr,
    WINDOWED: tl.constexpr,
) -> None:
    n = decoded(sizes)
    sequence, key_head, block, part = place(n, n.heads // n.sharing)
    starts = lists.starts + sequence * (n.blocks + 1)
    end = tl.load(lists.lengths + sequence).to(tl.int32)
    start, stop = tl.load(starts + block).to(tl.int32), tl.load(starts + block + 1).to(tl.int32)
    skipped = part * ROWS
    within = skipped + tl.arange(0, ROWS)
    keys = start + within
    real = keys < tl.minimum(stop, end)
    busy = start + skipped < tl.minimum(stop, end)
    sums_k = tl.full([ROWS, WIDTH], 0, tl.float32)
    sums_v = tl.full([ROWS, WIDTH], 0, tl.float32)
    first_head, stop_head = key_head * n.sharing, (key_head + 1) * n.sharing

    for head in range(tl.maximum(first_head, n.heads - n.link_heads), stop_head):
        begins = tl.load(transposed.link_offsets + sequence * n.length + keys, real, 0)
        ends = tl.load(transposed.link_offsets + sequence * n.length + keys + 1, real, 0)
        plane = link_plane(n, head)
        for turn in tl.range(tl.max((ends - begins).to(tl.int32)), num_stages=1):
            entries = tl.load(transposed.link_entries + begins + turn, begins + turn < ends, 0)
            back = (entries // n.link_slots - (sequence + 1) * n.link_rows).to(tl.int32)
            used = (begins + turn < ends) & (back >= -n.queries) & (n.length + back < end)
            share = tl.load(saved.links + 2 * (plane + entries), used, 0.0)
            slope = tl.load(saved.links + 2 * (plane + entries) + 1, used, 0.0)
            sums_k += slope[:, None] * load(q, sequence, head, n.queries + back, used, WIDTH)
            sums_v += share[:, None] * load(grad, sequence, head, n.queries + back, used, WIDTH)

    key = load(k, sequence, key_head, keys, real, WIDTH)
    value = load(v, sequence, key_head, keys, real, WIDTH)
    for head in range(first_head, stop_head):
        begin, count = list_of(transposed.offsets, lists, n, sequence, head, block)
        listed, count = transposed.indices + begin, tl.where(busy, count * n.block_size, 0)
        # The diagonal comes first, except in a layout for decoding, where its row may be empty.
        diagonal = tl.load(listed, count > 0, -1) == block
        earliest, origin = tl.where(diagonal, within, 0), tl.where(diagonal, skipped, 0)
        rows = _queries_at(starts, listed, n, origin + tl.arange(0, STEP), count, end)
        for first in range(origin, count, STEP):
            slots = first + tl.arange(0, STEP)
            query = load(q, sequence, head, rows, rows >= 0, WIDTH)
            given = load(grad, sequence, head, rows, rows >= 0, WIDTH)
            at = (sequence * n.heads + head) * n.queries + rows
            top = tl.load(saved.stats + 2 * at, rows >= 0, 0.0)[None, :]
            inverse = tl.load(saved.stats + 2 * at + 1, rows >= 0, 0.0)[None, :]
            delta = tl.load(saved.deltas + at, rows >= 0, 0.0)[None, :]
            seen = (slots[None, :] >= earliest[:, None]) & (inverse != 0)
            if WINDOWED:
                cut = tl.load(transposed.cut + begin + slots // n.block_size, rows >= 0, 0)
                oldest = tl.where(cut != 0, rows + n.length - n.queries - n.window_tokens + 1, 0)
                seen &= keys[:, None] >= oldest[None, :]
            scores = _by_key(key, query)
            shares = tl.where(seen, weight(scores, top, scale) * inverse, 0)
            sums_v = tl.dot(shares.to(given.dtype), given, sums_v, input_precision="ieee")
            slopes = shares * (_by_key(value, given) - delta)
            slopes = tl.where(seen, slopes, 0)
            sums_k = tl.dot(slopes.to(query.dtype), query, sums_k, input_precision="ieee")
            rows = _queries_at(starts, listed, n, slots + STEP, count, end)

    store(grad_k, sequence, key_head, keys, keys < stop, tl.where(real[:, None], sums_k * scale, 0))
    store(grad_v, sequence, key_head, keys, keys < stop, tl.where(real[:, None], sums_v, 0))
