"""Which keys a shard of the queries reads, and its mask over those alone.

Every rank has the whole mask, so each works out for itself what it sends and what it receives.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gzattn.masks.layout import Layout


class Route(NamedTuple):
    """Rows of a rank's compact keys, flattened to [batch * kv_heads * mask.length, dim]."""

    rows: Tensor  # int64, by the other rank and then ascending
    counts: list[int]  # for each rank


class Plan(NamedTuple):
    """A rank's compact keys are the earlier positions that any head reads, and then its shard."""

    mask: Layout
    sent: Route
    received: Route


def reads(mask: Layout, kv_heads: int, queries: range, keys: range) -> np.ndarray:
    """bool [batch, kv_heads, len(keys)]: whether any of `queries` sees that earlier key."""
    offsets, indices, starts = mask.offsets.numpy(), mask.indices.numpy(), mask.starts.numpy()
    read = np.zeros((mask.batch, mask.heads, len(keys)), bool)
    # Whether each listed block is cut by a window in tokens, and which keys are inside that.
    cut = mask.cut_blocks().numpy() if mask.window_tokens else np.zeros(len(indices), bool)
    inside = np.arange(keys.start, keys.stop) > queries.start - mask.window_tokens
    for row, length in enumerate(mask.lengths.tolist()):
        stop = min(queries.stop, length)
        if stop <= queries.start:
            continue
        first, last = starts[row].searchsorted([queries.start, stop - 1], "right") - 1
        listed = np.zeros((2, mask.groups, mask.blocks), bool)  # as a whole block, as a cut one
        for group in range(mask.groups):
            lists = offsets[(row * mask.groups + group) * mask.blocks :]
            own = slice(lists[first], lists[last + 1])
            listed[cut[own].view(np.uint8), group, indices[own]] = True
        sizes = np.diff(starts[row].clip(keys.start, keys.stop))
        whole, partly = listed.repeat(sizes, 2)
        read[row] = (whole | (partly & inside))[mask.head_group.numpy()]
        if mask.link_heads:
            links, priors = (
                x.numpy()[row, queries.start : stop] for x in (mask.links, mask.priors)
            )
            links = links[(priors > -np.inf) & (links >= keys.start) & (links < keys.stop)]
            read[row][-mask.link_heads :, links - keys.start] = True
    return read.reshape(mask.batch, kv_heads, mask.heads // kv_heads, len(keys)).max(2)


def plan(
    mask: Layout, kv_heads: int, sizes: Sequence[int], rank: int, device: torch.device
) -> Plan:
    """For shards of these `sizes`, and a mask on the CPU with the inputs' batch and heads."""
    shards = list(itertools.starmap(range, itertools.pairwise([0, *itertools.accumulate(sizes)])))
    own = shards[rank]
    read = reads(mask, kv_heads, own, range(own.start))
    uncut = replace(mask, window_tokens=0, sinks=0)  # listed blocks keep room for all their keys
    room = reads(uncut, 1, own, range(own.start)) if mask.window_tokens else read
    kept = np.pad(room.any(1), ((0, 0), (0, len(own))), constant_values=True)
    # [batch, own.stop + 1]: where each position comes to lie. All rows end together.
    places = np.pad(kept, ((0, 0), (1, 0))).cumsum(1)
    length = int(places[:, -1].max())
    places += length - places[:, -1:]

    def route(parts: dict[int, np.ndarray], firsts: Sequence[int]) -> Route:
        rows = [np.empty(0, np.int64)] * len(shards)
        for other, part in parts.items():
            row, head, key = part.nonzero()
            rows[other] = (row * kv_heads + head) * length + places[row, firsts[other] + key]
        return Route(torch.from_numpy(np.concatenate(rows)).to(device), list(map(len, rows)))

    sent = {n: reads(mask, kv_heads, x, own) for n, x in enumerate(shards) if n > rank}
    received = {n: read[..., x.start : x.stop] for n, x in enumerate(shards) if n < rank}
    with torch.inference_mode(False):  # a later backward pass may use them
        return Plan(
            _compact(mask, own, places),
            route(sent, [own.start] * len(shards)),
            route(received, [shard.start for shard in shards]),
        )


def _compact(mask: Layout, own: range, places: np.ndarray) -> Layout:
    """A layout as for decoding. Blocks shrink to their kept keys, so the listed ones stay whole.

    A new first block fills up the rows that keep fewer keys than others.
    """
    starts, lengths = mask.starts.numpy(), mask.lengths.numpy()[:, None]
    ends = lengths.clip(own.start, own.stop)
    asks = np.diff(starts.clip(own.start, ends)) > 0  # [batch, blocks]: it has real queries here
    counts = np.diff(mask.offsets.numpy()).reshape(mask.batch, mask.groups, mask.blocks)
    asks = np.broadcast_to(asks[:, None], counts.shape)
    blocks = int((starts < own.stop).sum(1).max())

    def placed(positions: np.ndarray) -> np.ndarray:
        flat = positions.clip(0, own.stop).reshape(mask.batch, -1)
        return np.take_along_axis(places, flat, 1).reshape(positions.shape)

    own_counts = np.pad((counts * asks)[..., :blocks], ((0, 0), (0, 0), (1, 0)))
    links = mask.links.numpy()[:, own.start : own.stop]
    arrays = {
        "offsets": np.pad(own_counts.cumsum(), (1, 0)),
        "indices": mask.indices.numpy()[asks.ravel().repeat(counts.ravel())] + 1,
        "lengths": placed(ends)[:, 0],
        "starts": np.pad(placed(starts[:, : blocks + 1]), ((0, 0), (1, 0))),
        "links": np.where(links < 0, links, placed(links)).astype(np.int32),
        "priors": mask.priors.numpy()[:, own.start : own.stop],
    }
    fields: dict[str, Any] = {name: torch.from_numpy(x.copy()) for name, x in arrays.items()}
    return replace(mask, length=int(places[0, -1]), **fields).interned()
