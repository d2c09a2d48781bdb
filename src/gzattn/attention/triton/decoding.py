"""A few queries cannot fill a GPU, so several programs share each one's keys, and one merges them.

A lone query has no use for matrix products. Its links are slots after those of its list.
"""

import triton
import triton.language as tl

from gzattn.attention.triton.common import (
    LOWEST,
    Lists,
    Sizes,
    View,
    decoded,
    head_and_sequence,
    keys_at,
    link_plane,
    list_of,
    load,
    store,
    weight,
    whole_slots,
)


@triton.jit
def decode(
    q: View,
    k: View,
    v: View,
    parts: tl.tensor,  # float32 [batch, heads, queries, parts, WIDTH + 2]: sums, top and total
    lists: Lists,
    sizes: Sizes,
    scale: tl.tensor,
    STEP: tl.constexpr,
    WIDTH: tl.constexpr,
    WINDOWED: tl.constexpr,
) -> None:
    """The grid is [queries * parts, heads, batch]."""
    n = decoded(sizes)
    head, sequence = head_and_sequence(n)
    row, part = tl.program_id(0) // n.parts, tl.program_id(0) % n.parts
    position = n.length - n.queries + row
    real = position < tl.load(lists.lengths + sequence)
    starts, block = lists.starts + sequence * (n.blocks + 1), n.blocks - 1
    while tl.load(starts + block) > position:
        block -= 1
    listed, count = list_of(lists.offsets, lists, n, sequence, head, block)
    whole = whole_slots(n, count)
    within = position - tl.load(starts + block).to(tl.int32)
    count = tl.where(real & (count > 0), (count - 1) * n.block_size + within + 1, 0)
    stop = count + tl.where(real & (head >= n.heads - n.link_heads), n.link_slots, 0)
    links = ((sequence + 1) * n.link_rows + position - n.length) * n.link_slots - count
    plane = link_plane(n, head) * n.own_priors

    one = tl.arange(0, 1)
    query = load(q, sequence, head, row + one, real & (one == 0), WIDTH).to(tl.float32)
    top, total = tl.full([], LOWEST, tl.float32), tl.full([], 0, tl.float32)
    sums = tl.full([WIDTH], 0, tl.float32)
    for first in range(part * STEP, stop, n.parts * STEP):
        slots = first + tl.arange(0, STEP)
        linked = (slots >= count) & (slots < stop)
        priors = tl.load(lists.priors + plane + links + slots, linked, -float("inf"))
        priors = tl.where(slots < count, 0, priors)
        if WINDOWED:
            past = (slots >= whole) & (slots < count - n.window_tokens)
            priors = tl.where(past, -float("inf"), priors)
        keys = keys_at(lists, n, sequence, listed, slots, count)
        keys = tl.where(linked, tl.load(lists.links + links + slots, linked, 0), keys)
        key = load(k, sequence, head // n.sharing, keys, priors > -float("inf"), WIDTH)
        value = load(v, sequence, head // n.sharing, keys, priors > -float("inf"), WIDTH)
        scores = tl.sum(query * key, 1) + priors / scale
        higher = tl.maximum(top, tl.max(scores))
        kept, weights = weight(top, higher, scale), weight(scores, higher, scale)
        sums = sums * kept + tl.sum(weights[:, None] * value, 0)
        top, total = higher, total * kept + tl.sum(weights)

    own = parts + (((sequence * n.heads + head) * n.queries + row) * n.parts + part) * (WIDTH + 2)
    tl.store(own + tl.arange(0, WIDTH), sums)
    tl.store(own + WIDTH, top)
    tl.store(own + WIDTH + 1, total)


@triton.jit
def merge(
    parts: tl.tensor,
    out: View,
    stats: tl.tensor,
    sizes: Sizes,
    scale: tl.tensor,
    PARTS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The grid is [queries, heads, batch]."""
    n = decoded(sizes)
    head, sequence = head_and_sequence(n)
    at = (sequence * n.heads + head) * n.queries + tl.program_id(0)
    own = parts + (at * n.parts + tl.arange(0, PARTS)) * (WIDTH + 2)
    used = tl.arange(0, PARTS) < n.parts
    tops = tl.load(own + WIDTH, used, LOWEST)
    top = tl.max(tops)
    kept = weight(tops, top, scale)
    total = tl.sum(kept * tl.load(own + WIDTH + 1, used, 0.0))
    inverse = tl.where(total != 0, 1 / total, 0)
    sums = tl.load(own[:, None] + tl.arange(0, WIDTH)[None, :], used[:, None], 0.0)
    mixed = tl.sum(sums * kept[:, None], 0) * inverse
    one = tl.arange(0, 1)
    store(out, sequence, head, tl.program_id(0) + one, one == 0, mixed[None, :])
    tl.store(stats + 2 * at, top)
    tl.store(stats + 2 * at + 1, inverse)
