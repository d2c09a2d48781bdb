"""What the kernels take, and the steps that they share.

A program owns ROWS positions of one block of one head, and streams the other side past them, STEP
positions at a time. The blocks of a list are read as if they lay end to end, as numbered *slots*,
so a step may span several blocks and the block size is only a number. A list ascends and ends with
the diagonal, so causality is one comparison of slots.

Scores stay unscaled until their maximum, `top`, is subtracted. A query's `stats` are its top and
the inverse of its weights' sum, which is zero if it sees nothing.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

LOG2E = tl.constexpr(1.4426950408889634)
LOWEST = tl.constexpr(-1e38)  # the first top: with -inf, a masked score would give NaN


class View(NamedTuple):
    """A tensor [batch, heads, positions, dim]: its strides and its dim are multiples of 16."""

    base: Any
    batch: Any
    head: Any
    position: Any
    dim: Any


class Lists(NamedTuple):
    """A Layout's tensors."""

    offsets: Any
    indices: Any
    head_group: Any
    lengths: Any
    starts: Any
    links: Any
    priors: Any


class Sizes(NamedTuple):
    queries: Any
    length: Any
    heads: Any
    sharing: Any  # query heads per key head
    groups: Any
    blocks: Any
    block_size: Any
    link_heads: Any
    link_rows: Any
    link_slots: Any
    own_priors: Any  # 1 if `priors` has a plane for each link head, and else 0
    window_tokens: Any
    sinks: Any
    parts: Any  # programs per block
    batch: Any


def encoded(numbers: Any) -> Any:
    """Triton compiles anew when a number in a tuple becomes 1 or a multiple of 16."""
    return numbers._make(2 * number + 3 for number in numbers)


@triton.jit
def decoded(sizes: Sizes) -> Sizes:
    return Sizes(*[(size - 3) >> 1 for size in sizes])


@triton.jit
def place(n: Sizes, heads: tl.tensor) -> Any:
    """This program's sequence, head, block and part. Only a grid's first axis has no low limit."""
    plane = (tl.program_id(0) // (n.blocks * n.parts)).to(tl.int64)
    block, part = tl.program_id(0) // n.parts % n.blocks, tl.program_id(0) % n.parts
    return plane // heads, plane % heads, block, part


class Tile(NamedTuple):
    """A program's queries."""

    sequence: Any
    head: Any
    rows: Any  # [ROWS], of q
    owned: Any  # [ROWS]: whether the row is in this block,
    real: Any  # and also not padding
    stats: Any  # [ROWS], in a contiguous [batch, heads, queries]
    listed: Any  # where its list begins in `indices`
    slots: Any  # how many of them any row sees
    last: Any  # [ROWS]: the last slot that each sees
    whole: Any  # the first slots, which a window in tokens does not cut
    links: Any  # [ROWS]: where each one's links begin
    link_slots: Any  # none unless this is a link head


@triton.jit
def load(
    x: View,
    sequence: tl.tensor,
    head: tl.tensor,
    rows: tl.tensor,
    real: tl.tensor,
    WIDTH: tl.constexpr,
) -> Any:
    """[rows, WIDTH], with zeros past the dim and for rows that are not real."""
    head = tl.cast(head, tl.int64)  # in the interpreter, a loop's counter would count as 32 bits
    features = tl.arange(0, WIDTH)[None, :]
    starts = x.base + sequence * x.batch + head * x.head + rows.to(tl.int64) * x.position
    return tl.load(starts[:, None] + features, real[:, None] & (features < x.dim), 0.0)


@triton.jit
def store(
    x: View,
    sequence: tl.tensor,
    head: tl.tensor,
    rows: tl.tensor,
    owned: tl.tensor,
    tile: tl.tensor,
) -> None:
    features = tl.arange(0, tile.shape[1])[None, :]
    starts = x.base + sequence * x.batch + head * x.head + rows.to(tl.int64) * x.position
    tl.store(starts[:, None] + features, tile, owned[:, None] & (features < x.dim))


@triton.jit
def list_of(
    offsets: tl.tensor,
    lists: Lists,
    n: Sizes,
    sequence: tl.tensor,
    head: tl.tensor,
    block: tl.tensor,
) -> Any:
    """Where a block's list begins, and its length."""
    row = (sequence * n.groups + tl.load(lists.head_group + head)) * n.blocks + block
    begin = tl.load(offsets + row)
    return begin, (tl.load(offsets + row + 1) - begin).to(tl.int32)


@triton.jit
def visible(tile: Tile, n: Sizes, slots: tl.tensor, WINDOWED: tl.constexpr) -> Any:
    """[ROWS, slots]"""
    slots, last = slots[None, :], tile.last[:, None]
    seen = slots <= last
    if WINDOWED:
        seen &= (slots < tile.whole) | (slots > last - n.window_tokens)
    return seen


@triton.jit
def keys_at(
    lists: Lists,
    n: Sizes,
    sequence: tl.tensor,
    listed: tl.tensor,
    slots: tl.tensor,
    count: tl.tensor,
) -> Any:
    """The positions of a list's slots, of which there are `count`."""
    blocks = tl.load(lists.indices + listed + slots // n.block_size, slots < count, 0)
    starts = tl.load(lists.starts + sequence * (n.blocks + 1) + blocks)
    return starts.to(tl.int32) + slots % n.block_size


@triton.jit
def query_tile(lists: Lists, n: Sizes, ROWS: tl.constexpr) -> Tile:
    sequence, head, block, part = place(n, n.heads)
    block = n.blocks - 1 - block  # late blocks go first, as their lists are longest
    starts = lists.starts + sequence * (n.blocks + 1) + block
    start, stop = tl.load(starts).to(tl.int32), tl.load(starts + 1).to(tl.int32)
    end = tl.minimum(stop, tl.load(lists.lengths + sequence).to(tl.int32))
    first = tl.maximum(start, n.length - n.queries) + part * ROWS
    positions = first + tl.arange(0, ROWS)
    rows = positions - (n.length - n.queries)
    listed, count = list_of(lists.offsets, lists, n, sequence, head, block)
    shift = (count - 1) * n.block_size - start  # from a position in the diagonal block to its slot
    near = (n.window_tokens + n.block_size - 2) // n.block_size + 1  # the blocks of a window
    return Tile(
        sequence,
        head,
        rows,
        positions < stop,
        positions < end,
        (sequence * n.heads + head) * n.queries + rows,
        listed,
        tl.where((count > 0) & (first < end), tl.minimum(first + ROWS, end) + shift, 0),
        positions + shift,
        tl.minimum(tl.maximum(count - near, n.sinks), count) * n.block_size,
        ((sequence + 1) * n.link_rows + positions - n.length) * n.link_slots,
        tl.where((head >= n.heads - n.link_heads) & (first < end), n.link_slots, 0),
    )


@triton.jit
def link_plane(n: Sizes, head: tl.tensor) -> Any:
    """Where a head begins in a table [link_heads, *links.shape]."""
    return (head - n.heads + n.link_heads) * n.batch * n.link_rows * n.link_slots


@triton.jit
def follow(
    query: tl.tensor,
    k: View,
    v: View,
    lists: Lists,
    n: Sizes,
    tile: Tile,
    slot: tl.tensor,
    scale: tl.tensor,
) -> Any:
    """Each query's key, value and score for one link. Rows share no keys, so this is no product."""
    plane = link_plane(n, tile.head) * n.own_priors
    priors = tl.load(lists.priors + plane + tile.links + slot, tile.real, -float("inf"))
    used = priors > -float("inf")
    targets = tl.load(lists.links + tile.links + slot, used, 0)
    head = tile.head // n.sharing
    key = load(k, tile.sequence, head, targets, used, query.shape[1]).to(tl.float32)
    value = load(v, tile.sequence, head, targets, used, query.shape[1]).to(tl.float32)
    return key, value, tl.sum(query.to(tl.float32) * key, 1) + priors / scale


@triton.jit
def weight(scores: tl.tensor, top: tl.tensor, scale: tl.tensor) -> Any:
    return tl.exp2((scores - top) * (scale * LOG2E))
