"""Clusters in plain PyTorch, for any device. It has no codes, and reads open clusters whole.

The queries go in chunks of bounded size, and the backward pass runs each chunk again. Inside a
chunk the queries of all heads that share their keys are rows: [batch, kv_heads, rows, ...].
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gzattn._compile import without_autocast
from gzattn.attention.call import capped, sum_dtype
from gzattn.attention.clusters import rule
from gzattn.attention.clusters.problem import Problem
from gzattn.attention.clusters.rule import SINKS
from gzattn.masks.layout import Layout, sent

_CHUNK_FLOATS = {"cpu": 2**23}  # per chunk: near the cache's size on a CPU,
_DEVICE_CHUNK_FLOATS = 2**26  # and enough to hide the launches elsewhere
_USUALLY_OPEN = 1 / 3  # of the clusters, under open_share
_TILE_ROWS = 64


class Tables(NamedTuple):
    """The pages end to end, [batch, kv_heads, rows, width] each, perhaps with rows to spare."""

    members: Tensor  # int32, of width 1: the keys of each cluster, end to end
    slots: Tensor  # the inverse: each key's row in `members`
    moments: Tensor  # the clusters' `rule.moments`


def cut(k: Tensor, size: int, span: int, first: int, stop: int) -> Tensor:
    """The members of these spans' clusters: [batch, kv_heads, spans, span]."""
    keys = torch.arange(first * span, stop * span, device=k.device).view(stop - first, span)
    points = k.detach()[:, :, keys.where(keys >= SINKS, keys[:, -1:])].to(sum_dtype(k))
    with without_autocast(k.device.type):
        return rule.median_cut(rule.stretched(points), size) + keys[:, :1]


@torch.no_grad()
def describe(p: Problem) -> Tables:
    size, span, exact = p.mask.block_size, p.span, sum_dtype(p.k)
    by_key, width = ((span, 1), torch.int32), 2 * p.k.shape[3] + p.v.shape[3]
    parts, first = p.pages.room(p.k, span, by_key, by_key, ((span // size, width), exact))
    if first < (stop := p.mask.length // span):
        own = cut(p.k, size, span, first, stop)
        slots = own.argsort() + torch.arange(first, stop, device=own.device)[:, None] * span
        moments = rule.moments(p.k, p.v, own.flatten(2).unflatten(2, (-1, size)))
        for part, new in zip(parts, (own, slots, moments), strict=True):
            part[:, :, first:stop] = new.reshape(part[:, :, first:stop].shape)
    p.pages.length = p.mask.length
    return Tables(*(part.flatten(2, 3) for part in parts))


def members(p: Problem) -> Tensor:
    return describe(p).members[:, :, : p.mask.length // p.span * p.span, 0]


def _skipped(mask: Layout, first: int, stop: int, device: torch.device) -> Tensor:
    """bool [batch, heads, stop - first, blocks]. The host makes a row for each query block."""
    size = mask.block_size
    rows = torch.arange(first // size, (stop - 1) // size + 1, device="cpu")
    table = torch.arange(mask.blocks, device="cpu") < rows[:, None]
    table = table.repeat(mask.batch, mask.groups, 1, 1)
    groups = torch.arange(mask.batch * mask.groups, device="cpu")[:, None]
    lists = (groups * mask.blocks + rows).flatten()
    begins, counts = mask.offsets[lists], mask.offsets[lists + 1] - mask.offsets[lists]
    owner = torch.repeat_interleave(counts)
    entries = torch.arange(len(owner), device="cpu") + (begins - counts.cumsum(0) + counts)[owner]
    table.flatten(0, 2)[owner, mask.indices[entries].long()] = False
    own = torch.arange(first, stop, device=device) // size - first // size
    return sent(table, device, non_blocking=True)[:, :, own][:, mask.on(device).head_group.long()]


class _Chunk:
    """What the mask leaves to some queries. Its columns are the clusters that any of them has."""

    def __init__(self, p: Problem, members: Tensor, part: slice) -> None:
        self.p, self.part = p, part
        mask, device, size = p.mask, p.q.device, p.mask.block_size
        first, stop = (n + mask.length - p.q.shape[2] for n in (part.start, part.stop))
        self.skipped = self._grouped(_skipped(mask, first, stop, device))  # [..., rows, blocks]
        window = (self.skipped * torch.arange(1, mask.blocks + 1, device=device)).amax(3, True)
        self.paged = window * size // p.span * p.span  # a row's clusters hold the keys before this
        bounds = [self.paged.where(window > 0, stop).min(), self.paged.max(), window.max() * size]
        first_exact, paged, self.stop = torch.stack(bounds).tolist()
        self.keys = members[:, :, :paged].unflatten(2, (paged // size, size)).long()
        sinks, first_exact = min(SINKS, self.stop), min(max(first_exact, SINKS), self.stop)
        ranges = (0, sinks), (first_exact, self.stop)
        self.exact = torch.cat([torch.arange(*own, device=device) for own in ranges])
        self.links = self.paged[..., :0]  # [..., rows, slots], or -1
        if mask.link_heads:
            rows, own = slice(first - mask.length, stop - mask.length or None), mask.on(device)
            linked = torch.arange(mask.heads, device=device) >= mask.heads - mask.link_heads
            used = own.priors[:, None, rows].isfinite() & linked[:, None, None]
            self.links = self._grouped(own.links[:, None, rows].where(used, -1)).long()

    def _grouped(self, x: Tensor) -> Tensor:
        return x.unflatten(1, (self.p.k.shape[1], -1)).flatten(2, 3)

    def rows(self, x: Tensor) -> Tensor:
        """This chunk of a tensor shaped like q."""
        return self._grouped(x[:, :, self.part]).to(sum_dtype(x))

    def put(self, to: Tensor, rows: Tensor) -> None:
        to[:, :, self.part] = rows.reshape(to[:, :, self.part].shape)

    def unseen(self, rows: Tensor, keys: Tensor) -> Tensor:
        """Whether the mask keeps these keys [..., n] from these flat rows [..., 1]."""
        skipped = self.skipped.flatten(0, 2)[rows, keys // self.p.mask.block_size]
        return skipped & (self.links.flatten(0, 2)[rows] != keys[..., None]).all(-1)

    def counts(self) -> Tensor:
        """[..., rows, columns]: the keys that a cluster would add to a row, or 0 if not its own."""
        size, columns = self.p.mask.block_size, self.keys.shape[2]
        if not columns:
            return self.skipped[..., :0].float()
        per_span, real = self.p.span // size, (self.keys >= SINKS).float()
        shared = real.new_zeros((*real.shape[:3], per_span))  # with each block of its span
        shared = shared.scatter_add_(3, self.keys // size % per_span, real)
        shared = shared.unflatten(2, (-1, per_span))
        skipped = self.skipped[..., :columns].unflatten(3, (-1, per_span)).float()
        counts = torch.einsum("bhrsn,bhscn->bhrsc", skipped, shared).flatten(3)
        if self.links.shape[3]:
            linked = (self.links >= SINKS) & (self.links < self.paged)
            linked &= self.skipped.gather(3, self.links.clamp(min=0) // size)
            slots = (
                self.keys.flatten(2).argsort()[:, :, None].take_along_dim(self.links * linked, 3)
            )
            counts.scatter_add_(3, slots // size, -linked.float())
        return counts * (torch.arange(columns, device=real.device) * size < self.paged)

    def merge(self, q: Tensor, out: Tensor, lse: Tensor, *whole: Tensor) -> tuple[Tensor, Tensor]:
        """Both results for these rows. `whole` are k, v and the clusters' moments.

        It leaves the choice in `opened`, bool [..., rows, columns], and its keys' number in `read`.
        """
        p, (k, v, moments) = self.p, whole
        dim, q = q.shape[3], q * p.scale
        mean_k, reach, mean_v = moments[:, :, : self.keys.shape[2]].tensor_split((dim, 2 * dim), 3)
        near_k, near_v = (x.index_select(2, self.exact).to(q.dtype) for x in (k, v))
        rows = torch.arange(lse.numel(), device=q.device).view_as(lse)
        near = self.unseen(rows, self.exact) & ((self.exact < SINKS) | (self.exact >= self.paged))
        seen = torch.cat([lse, capped(q @ near_k.mT, p.cap).where(near, -torch.inf)], 3)
        counts, estimates = self.counts(), (q @ mean_k.mT, q.square() @ reach.mT)
        logits, peaks = (capped(x, p.cap) for x in rule.estimate(*estimates, p.mask.block_size))
        logits = (logits + counts.to(q.dtype).log()).where(counts > 0, -torch.inf)
        total = torch.cat([seen, logits], 3).detach().logsumexp(3, True)
        peaks = peaks.where(counts > 0, -torch.inf)
        self.opened = rule.choose(peaks, total, p.rule.open_blocks, p.rule.open_share)
        self.read = (counts * self.opened).sum(3)
        logits = torch.cat([seen, logits.where(~self.opened & p.rule.summaries, -torch.inf)], 3)

        rows, index, real = self._tiles()
        tile_k, tile_v = (x[index].to(q.dtype) for x in (k, v))
        keys = index[2][:, None]
        visible = self.unseen(rows[..., None], keys) & (keys >= SINKS) & real[..., None]
        exact = capped(q.flatten(0, 2)[rows] @ tile_k.mT, p.cap).where(visible, -torch.inf)
        # With a gradient through the top, that of a key which has all weight cancels exactly.
        tops = rows.flatten(), exact.max(2).values.flatten()
        top = logits.max(3).values.flatten().scatter_reduce(0, *tops, "amax")
        weights, exact = (logits - top.view_as(lse)).exp(), (exact - top[rows, None]).exp()
        sums = weights[..., :1] * out + weights[..., 1:] @ torch.cat([near_v, mean_v], 2)
        sums = sums.flatten(0, 2).index_add(0, rows.flatten(), (exact @ tile_v).flatten(0, 1))
        total = weights.sum(3).flatten().index_add(0, rows.flatten(), exact.sum(2).flatten())
        return (sums / total[:, None]).view_as(out), (top + total.log()).view_as(lse)

    def _tiles(self) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor], Tensor]:
        """The openings, sorted into tiles of one cluster each.

        Gives the flat rows [tiles, height], an index of the keys [tiles, size] in k, and which rows
        are real: a tile that is not full repeats its first.
        """
        _, kv_heads, height, columns = self.opened.shape
        groups, rows = self.opened.mT.flatten(0, 2).nonzero().T.contiguous()
        most = min(max(len(rows) // max(self.opened[:, :, 0].numel(), 1), 1), _TILE_ROWS)
        ranks = torch.arange(len(rows), device=rows.device) - torch.searchsorted(groups, groups)
        firsts = (ranks % most == 0).nonzero()
        pairs, group = firsts + torch.arange(most, device=rows.device), groups[firsts]
        real = pairs < torch.searchsorted(groups, group, right=True)
        head = group // max(columns, 1)
        index = (head // kv_heads, head % kv_heads, self.keys.flatten(0, 2)[group[:, 0]])
        return head * height + rows[pairs.where(real, firsts)], index, real


def _chunks(p: Problem, members: Tensor) -> Iterator[_Chunk]:
    """Those that skip anything."""
    (batch, heads, queries, dim), blocks = p.q.shape, p.mask.blocks
    per_key = 1 + p.mask.links.shape[2] // 4
    openings = min(
        p.rule.open_blocks + int(blocks * _USUALLY_OPEN) * bool(p.rule.open_share), blocks
    )
    opened = openings * (p.mask.block_size * per_key + dim + p.v.shape[3])
    floats = batch * heads * (4 * blocks + opened + min(p.span, p.mask.length) * per_key + dim)
    step = max(_CHUNK_FLOATS.get(p.q.device.type, _DEVICE_CHUNK_FLOATS) // floats, 1)
    step = min(step, 8 * _TILE_ROWS)  # a row gets the exact keys of all others, and masks them
    parts = (slice(n, min(n + step, queries)) for n in range(0, queries, step))
    return (chunk for part in parts if (chunk := _Chunk(p, members, part)).stop)


def forward(p: Problem, out: Tensor, lse: Tensor, counts: Tensor | None) -> None:
    tables, results = describe(p), (out, lse[..., None])
    for chunk in _chunks(p, tables.members[..., 0]):
        with without_autocast(out.device.type):
            merged = chunk.merge(*map(chunk.rows, (p.q, *results)), p.k, p.v, tables.moments)
        for to, result in zip(results, merged, strict=True):
            chunk.put(to, result)
        if counts is not None:
            chunk.put(counts[..., 1], chunk.read)


def backward(p: Problem, results: list[Tensor], sums: list[Tensor], moments: Tensor) -> None:
    listed, grads = results[:2], results[2:]
    whole = [x.detach().to(moments.dtype).requires_grad_() for x in (p.k, p.v, moments)]
    for chunk in _chunks(p, members(p)):
        rows = [chunk.rows(x.detach()).requires_grad_() for x in (p.q, *listed)]
        seeds = [chunk.rows(x.detach()) for x in grads]
        found = torch.autograd.grad(chunk.merge(*rows, *whole), rows + whole, seeds)
        for to, part in zip((sums[0], *grads), found[:3], strict=True):
            chunk.put(to.detach(), part)
        for total, part in zip(sums[1:], found[3:], strict=True):
            total += part
