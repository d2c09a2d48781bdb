"""Skipped blocks in plain PyTorch, for any device.

The queries go in chunks of bounded size, and the backward pass computes their weights again. No
shape depends on the choice of blocks, so the host never waits for the device. Inside a chunk the
queries of all heads that share their keys are rows: [batch, kv_heads, rows, ...].
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from gzattn.attention.call import capped, sum_dtype
from gzattn.attention.skipped.problem import Problem, origins, own_blocks
from gzattn.masks.layout import Layout, _sent

_CHUNK_FLOATS = {"cpu": 2**21}  # per chunk: near the cache's size on a CPU,
_DEVICE_CHUNK_FLOATS = 2**26  # and enough to hide the launches elsewhere
_TILE_QUERIES = 64


def _block_index(problem: Problem, blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For [batch, kv_heads or 1, count] blocks, an index of their rows in k or v."""
    mask, device = problem.mask, blocks.device
    batch = torch.arange(mask.batch, device=device)[:, None, None, None]
    head = torch.arange(problem.k.shape[1], device=device)[:, None, None]
    starts = mask.on(device).starts[batch, blocks[..., None]]
    within = torch.arange(mask.block_size, device=device)
    return batch, head, (starts + within).clamp(max=mask.length - 1)


def _gather(problem: Problem, x: Tensor, index: tuple[Tensor, Tensor, Tensor]) -> Tensor:
    """Padding may hold anything, and a zero weight does not cancel a NaN."""
    rows = x[index].to(sum_dtype(x))
    if problem.mask.lengths.min() == problem.mask.length:
        return rows
    padding = index[2] >= problem.mask.on(x.device).lengths[index[0]]
    return rows.masked_fill(padding[..., None], 0)


def _means(problem: Problem) -> list[Tensor]:
    k, v, mask, known = problem.k, problem.v, problem.mask, problem.means.known
    means = [x[:, :, : mask.blocks] for x in problem.means.room(k, v, mask.blocks)]
    index = _block_index(problem, torch.arange(known, mask.blocks, device=k.device)[None, None])
    for mean, x in zip(means, (k, v), strict=True):
        mean[:, :, known:] = _gather(problem, x, index).mean(3)
    problem.means.known = mask.length // mask.block_size
    return means


def _skipped(mask: Layout, first: int, stop: int, device: torch.device) -> Tensor:
    """bool [batch, heads, stop - first, blocks]. The host makes a row for each query block."""
    own = own_blocks(mask, first, stop)
    span = torch.arange(int((own[:, -1] - own[:, 0]).max()) + 1, device="cpu")
    rows = (own[:, :1] + span).clamp(max=mask.blocks - 1)[:, None]
    blocks = torch.arange(mask.blocks, device="cpu")
    origin = origins(mask)[:, None].take_along_dim(rows, 2)
    table = ((blocks >= origin[..., None]) & (blocks < rows[..., None])).repeat(
        1, mask.groups, 1, 1
    )
    groups = torch.arange(mask.batch * mask.groups, device="cpu").view(mask.batch, -1, 1)
    lists = (groups * mask.blocks + rows).flatten()
    begins, counts = mask.offsets[lists], mask.offsets.diff()[lists]
    owner = torch.repeat_interleave(counts)
    entries = torch.arange(len(owner), device="cpu") + (begins - counts.cumsum(0) + counts)[owner]
    table.flatten(0, 2)[owner, mask.indices[entries].long()] = False
    table, row = (_sent(x, device, non_blocking=True) for x in (table, own - own[:, :1]))
    return table.take_along_dim(row[:, None, :, None], 2)[:, mask.on(device).head_group.long()]


def _best(scores: Tensor, count: int) -> Tensor:
    """The columns of the highest finite scores, or else -1. `topk` alone breaks ties anyhow."""
    last = scores.topk(count, dim=3).values[..., -1:]
    columns = torch.arange(scores.shape[3], dtype=torch.int32, device=scores.device)
    ranks = torch.where(scores > last, scores.shape[3], torch.where(scores == last, columns, -1))
    best = ranks.topk(count, dim=3).indices
    return best.masked_fill(scores.gather(3, best) == -torch.inf, -1)


class _Tiles:
    """The pairs of a query and a block that it opens, sorted into tiles of one block each."""

    def __init__(self, problem: Problem, chosen: Tensor) -> None:
        blocks, self._shape = problem.mask.blocks, chosen.shape[2:]
        pairs = self._shape.numel()
        self._size = size = min(max(pairs // blocks, 1), _TILE_QUERIES)
        self._count = min(pairs, pairs // size + blocks)
        ordered, order = chosen.flatten(2).clamp(min=0).contiguous().sort(dim=2, stable=True)
        ranks = torch.arange(pairs, device=chosen.device) - torch.searchsorted(ordered, ordered)
        tile = (ranks % size == 0).cumsum(2) - 1
        self._slots = order.scatter(2, order, tile * size + ranks % size)[..., None]
        of_tile = ordered.new_zeros((*chosen.shape[:2], self._count)).scatter_(2, tile, ordered)
        self.index = _block_index(problem, of_tile)
        self.k, self.v = (_gather(problem, x, self.index) for x in (problem.k, problem.v))

    def spread(self, x: Tensor) -> Tensor:
        """From [..., rows, opened or 1, width] to [..., tiles, queries, width]."""
        x = x.expand(-1, -1, *self._shape, -1).flatten(2, 3)
        tiles = x.new_zeros((*x.shape[:2], self._count * self._size, x.shape[3]))
        return tiles.scatter_(2, self._slots.expand_as(x), x).unflatten(2, (-1, self._size))

    def collect(self, x: Tensor) -> Tensor:
        """The other way."""
        slots = self._slots.expand(-1, -1, -1, x.shape[4])
        return x.flatten(2, 3).gather(2, slots).unflatten(2, self._shape)


class Chunk:
    """The scaled logits of some queries: `summaries` [..., rows, blocks], and with any `tiles`
    `opened` [..., rows, opened, block_size]. Those that a query does not have are -inf."""

    def __init__(self, problem: Problem, part: slice, mean_k: Tensor, chooses: bool) -> None:
        self._problem, self._part = problem, part
        q, mask = problem.q, problem.mask
        first, stop = (n + mask.length - q.shape[2] for n in (part.start, part.stop))
        on_device = mask.on(q.device)
        positions = torch.arange(first, stop, device=q.device)
        self._padding = (positions >= on_device.lengths[:, None])[:, None, :, None]
        self.q = self.rows(q)
        seen = self._grouped(~_skipped(mask, first, stop, q.device) | self._padding)
        scores = (self.q @ mean_k.mT).masked_fill(seen, -torch.inf)
        self.tiles, self.opened = None, scores[..., None][..., :0, :]
        if count := problem.chosen.shape[3]:
            if chooses:
                self.put(problem.chosen, _best(scores.detach(), count))
            chosen = self._grouped(problem.chosen[:, :, part]).long()
            scores = scores.scatter(3, chosen % mask.blocks, -torch.inf)  # nobody skips the last
            self.tiles = _Tiles(problem, chosen)
            logits = self.tiles.collect(self.tiles.spread(self.q[..., None, :]) @ self.tiles.k.mT)
            self.opened = logits.masked_fill(self._hidden(chosen, on_device), -torch.inf)
        self.summaries = scores if problem.summaries else scores[..., :0]
        self.summaries, self.opened = self.summaries * problem.scale, self.opened * problem.scale

    def _hidden(self, chosen: Tensor, mask: Layout) -> Tensor:
        """Where a query has no block to open, and the keys that its links have counted."""
        size, heads, queries = mask.block_size, mask.heads, self._problem.q.shape[2]
        hidden = (chosen < 0)[..., None]
        if not mask.link_heads:
            return hidden
        links, priors = (x[:, None, -queries:][:, :, self._part] for x in (mask.links, mask.priors))
        linked = torch.arange(heads, device=chosen.device) >= heads - mask.link_heads
        keys = self._grouped(torch.where(priors.isfinite() & linked[:, None, None], links, -1))
        starts = mask.starts[:, None, None].take_along_dim(chosen.clamp(min=0), 3)
        within = (keys[..., None, :] - starts[..., None]).clamp(-1, size) + 1
        return hidden.repeat(1, 1, 1, 1, size + 2).scatter_(4, within, True)[..., 1:-1]

    def _grouped(self, x: Tensor) -> Tensor:
        return x.unflatten(1, (self._problem.k.shape[1], -1)).flatten(2, 3)

    def rows(self, x: Tensor) -> Tensor:
        """This chunk of a tensor shaped like q, with zeros for padding."""
        return self._grouped(x[:, :, self._part].masked_fill(self._padding, 0)).to(sum_dtype(x))

    def put(self, to: Tensor, rows: Tensor, padding: float | None = None) -> None:
        rows = rows.reshape(to[:, :, self._part].shape)
        to[:, :, self._part] = rows if padding is None else rows.masked_fill(self._padding, padding)


def _parts(problem: Problem) -> Iterator[slice]:
    batch, heads, queries, dim = problem.q.shape
    per_pair = problem.mask.block_size + dim + problem.v.shape[3]
    floats = batch * heads * (problem.mask.blocks + problem.chosen.shape[3] * per_pair + dim)
    step = max(_CHUNK_FLOATS.get(problem.q.device.type, _DEVICE_CHUNK_FLOATS) // floats, 1)
    return (slice(first, min(first + step, queries)) for first in range(0, queries, step))


def forward(problem: Problem, out: Tensor) -> None:
    (mean_k, mean_v), cap = _means(problem), problem.cap
    lse, prior = problem.lse[..., None], math.log(problem.mask.block_size)
    for part in _parts(problem):
        chunk = Chunk(problem, part, mean_k, chooses=True)
        summaries, opened = (
            capped(x, cap).where(x > -torch.inf, x) if cap else x
            for x in (chunk.summaries, chunk.opened)
        )
        parts = [chunk.rows(lse), summaries + prior, opened.flatten(3)]
        logits = torch.cat(parts, 3)
        listed, summaries, opened = logits.softmax(3).split([x.shape[3] for x in parts], 3)
        total = listed * chunk.rows(out) + summaries @ mean_v[:, :, : summaries.shape[3]]
        if tiles := chunk.tiles:
            total += tiles.collect(tiles.spread(opened.view_as(chunk.opened)) @ tiles.v).sum(3)
        chunk.put(out, total, padding=0)
        if problem.stats is not None:
            top = logits.amax(3, keepdim=True)
            weight = 1 / (logits - top).exp().sum(3, keepdim=True)
            chunk.put(problem.stats, torch.cat([listed, top, weight], 3), padding=0)
        chunk.put(lse, logits.logsumexp(3), padding=-torch.inf)


def _differentiate(logits: Tensor, products: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The weights, and the gradient of the logits. `products` are grad . value.

    Where one key has all weight, its product and delta must cancel. They were rounded apart, and a
    large key would magnify the rest, so only the gradient of the log-sum-exp is left there.
    """
    _, top, top_weight, grad_lse, delta = rows.split(1, -1)
    weights = torch.where(top_weight > 0, (logits - top).exp() * top_weight, 0)
    whole = weights >= 1 - 2 * torch.finfo(weights.dtype).eps
    return weights, weights * torch.where(whole, grad_lse, products - delta)


def backward(
    problem: Problem, grad: Tensor, grad_lse: Tensor, delta: Tensor, sums: list[Tensor]
) -> None:
    assert problem.stats is not None
    by_query = torch.cat([problem.stats, grad_lse[..., None], delta[..., None]], 3)
    mask, (grad_q, grad_k, grad_v) = problem.mask, sums
    mean_k, mean_v = _means(problem)
    of_mean_k, of_mean_v = torch.zeros_like(mean_k), torch.zeros_like(mean_v)
    for part in _parts(problem):
        chunk = Chunk(problem, part, mean_k, chooses=False)
        g, rows = chunk.rows(grad), chunk.rows(by_query)
        total = torch.zeros_like(chunk.q)
        if problem.summaries:
            logits = chunk.summaries + math.log(mask.block_size)
            weights, of_logits = _differentiate(logits, g @ mean_v.mT, rows)
            of_logits *= problem.scale
            total += of_logits @ mean_k
            of_mean_k += of_logits.mT @ chunk.q
            of_mean_v += weights.mT @ g
        if tiles := chunk.tiles:
            q, g, rows = (tiles.spread(x[..., None, :]) for x in (chunk.q, g, rows))
            weights, of_logits = _differentiate(tiles.spread(chunk.opened), g @ tiles.v.mT, rows)
            of_logits *= problem.scale
            total += tiles.collect(of_logits @ tiles.k).sum(3)
            grad_k.index_put_(tiles.index, of_logits.mT @ q, accumulate=True)
            grad_v.index_put_(tiles.index, weights.mT @ g, accumulate=True)
        chunk.put(grad_q, total)
    if problem.summaries:
        block_of = _sent(own_blocks(mask, 0, mask.length), grad.device, non_blocking=True)
        for to, of_mean in ((grad_k, of_mean_k), (grad_v, of_mean_v)):
            to += (of_mean / mask.block_size).take_along_dim(block_of[:, None, :, None], 2)
