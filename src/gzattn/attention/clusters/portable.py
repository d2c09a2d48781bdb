"""Clusters in plain PyTorch, for any device.

The queries go in chunks of bounded size, and the backward pass runs each chunk again. Inside a
chunk the queries of all heads that share their keys are rows: [batch, kv_heads, rows, ...].
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from gzattn._compile import without_autocast
from gzattn.attention.call import capped, sum_dtype
from gzattn.attention.clusters import rule
from gzattn.attention.clusters.problem import Problem
from gzattn.attention.clusters.rule import SINKS
from gzattn.attention.skipped.portable import _skipped

_CHUNK_FLOATS = {"cpu": 2**22}  # per chunk: near the cache's size on a CPU,
_DEVICE_CHUNK_FLOATS = 2**24  # and enough to hide the launches elsewhere
_USUAL_OPENINGS = 32
_TILE_ROWS = 64


def _blocks(p: Problem, first: int, stop: int) -> Tensor:
    size = p.mask.block_size
    return torch.arange(first * size, stop * size, device=p.k.device).view(1, 1, -1, size)


def _clusters(p: Problem, first: int, stop: int) -> Tensor:
    size = p.mask.block_size
    return p.tables.members[:, :, first * size : stop * size, 0].unflatten(2, (-1, size)).long()


@torch.no_grad()
def describe(p: Problem) -> None:
    size, whole, tables = p.mask.block_size, p.mask.length // p.mask.block_size, p.tables
    if p.known < whole:
        tables.of_blocks[:, :, p.known : whole] = rule.moments(p.k, p.v, _blocks(p, p.known, whole))
    first, stop = p.known * size // p.span, p.mask.length // p.span
    if first >= stop:
        return
    keys = torch.arange(first * p.span, stop * p.span, device=p.k.device).view(-1, p.span)
    points = p.k[:, :, keys.where(keys >= SINKS, p.span - 1)].to(sum_dtype(p.k))
    with without_autocast(p.k.device.type):
        order = rule.median_cut(rule.stretched(points), size)
    part = slice(first * p.span, stop * p.span)
    tables.members[:, :, part, 0] = (order + keys[:, :1]).flatten(2)
    tables.slots[:, :, part, 0] = (order.argsort() + keys[:, :1]).flatten(2)
    first, stop = part.start // size, part.stop // size
    tables.of_clusters[:, :, first:stop] = rule.moments(p.k, p.v, _clusters(p, first, stop))


class _Chunk:
    """What the mask leaves to some queries. Its columns are the clusters that any of them has, and
    then the blocks."""

    def __init__(self, p: Problem, part: slice) -> None:
        self.p, self.part = p, part
        mask, device, size = p.mask, p.q.device, p.mask.block_size
        first, stop = (n + mask.length - p.q.shape[2] for n in (part.start, part.stop))
        self.skipped = self._grouped(_skipped(mask, first, stop, device))  # [..., rows, blocks]
        window = (self.skipped * torch.arange(1, mask.blocks + 1, device=device)).amax(3, True)
        self.clustered = window // (p.span // size) * (p.span // size)  # a row's clusters
        bounds = torch.stack([*self.clustered.aminmax(), window.max()])
        self.first_block, self.clusters, self.stop_block = bounds.tolist()
        blocks = _blocks(p, self.first_block, self.stop_block).expand(*p.k.shape[:2], -1, -1)
        self.keys = torch.cat([_clusters(p, 0, self.clusters), blocks], 2)  # [..., columns, size]
        self.links = self.clustered[..., :0]  # [..., rows, slots], or -1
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
        """[..., rows, columns]: the keys that a group would add to a row, or 0 if not its own."""
        p, size, clusters = self.p, self.p.mask.block_size, self.clusters
        per_span, real = p.span // size, (self.keys >= SINKS).float()
        origins = self.keys[:, :, :clusters] // size % per_span
        shared = real.new_zeros((*origins.shape[:3], per_span))  # with each block of its span
        shared = shared.scatter_add_(3, origins, real[:, :, :clusters]).unflatten(2, (-1, per_span))
        skipped = self.skipped[..., :clusters].unflatten(3, (-1, per_span)).float()
        of_clusters = torch.einsum("bhrsn,bhscn->bhrsc", skipped, shared).flatten(3)
        of_blocks = self.skipped[..., self.first_block : self.stop_block]
        of_blocks = of_blocks * real[:, :, None, clusters:].sum(4)
        numbers = torch.arange(self.stop_block, device=real.device)
        counts = torch.cat(
            [
                of_clusters * (numbers[:clusters] < self.clustered),
                of_blocks * (numbers[self.first_block :] >= self.clustered),
            ],
            3,
        )
        linked = (self.links >= SINKS) & self.skipped.gather(3, self.links.clamp(min=0) // size)
        keys, regrouped = self.links * linked, self.links < self.clustered * size
        slots = p.tables.slots.mT.take_along_dim(keys * regrouped, 3).long()
        columns = torch.where(regrouped, slots // size, keys // size - self.first_block + clusters)
        return counts.scatter_add_(3, columns * linked, -linked.float())

    def merge(self, q: Tensor, out: Tensor, lse: Tensor, *whole: Tensor) -> tuple[Tensor, Tensor]:
        """Both results for these rows. `whole` are k, v and the two tables of moments.

        It leaves the choice in `opened`: bool [..., rows, columns].
        """
        p, (k, v, of_blocks, of_clusters) = self.p, whole
        dim, q = q.shape[3], q * p.scale
        own = (
            of_clusters[:, :, : self.clusters],
            of_blocks[:, :, self.first_block : self.stop_block],
        )
        mean_k, reach, mean_v = torch.cat(own, 2).tensor_split((dim, 2 * dim), 3)
        sink_k, sink_v = (x[:, :, :SINKS].to(q.dtype) for x in (k, v))
        rows = torch.arange(lse.numel(), device=q.device).view_as(lse)
        unseen = self.unseen(rows, torch.arange(sink_k.shape[2], device=q.device))
        seen = torch.cat([lse, capped(q @ sink_k.mT, p.cap).where(unseen, -torch.inf)], 3)
        counts, estimates = self.counts(), (q @ mean_k.mT, q.square() @ reach.mT)
        logits, peaks = (capped(x, p.cap) for x in rule.estimate(*estimates, p.mask.block_size))
        logits = (logits + counts.to(q.dtype).log()).where(counts > 0, -torch.inf)
        total = torch.cat([seen, logits], 3).detach().logsumexp(3, True)
        peaks = peaks.where(counts > 0, -torch.inf)
        self.opened = rule.choose(peaks, total, p.open_blocks, p.share)
        logits = torch.cat([seen, logits.where(~self.opened & p.summaries, -torch.inf)], 3)

        rows, index, real = self._tiles()
        tile_k, tile_v = (x[index].to(q.dtype) for x in (k, v))
        keys = index[2][:, None]
        visible = self.unseen(rows[..., None], keys) & (keys >= SINKS) & real[..., None]
        exact = capped(q.flatten(0, 2)[rows] @ tile_k.mT, p.cap).where(visible, -torch.inf)
        with torch.no_grad():
            top = logits.amax(3).flatten()
            top.scatter_reduce_(0, rows.flatten(), exact.amax(2).flatten(), "amax")
        weights, exact = (logits - top.view_as(lse)).exp(), (exact - top[rows, None]).exp()
        sums = weights[..., :1] * out + weights[..., 1:] @ torch.cat([sink_v, mean_v], 2)
        sums = sums.flatten(0, 2).index_add(0, rows.flatten(), (exact @ tile_v).flatten(0, 1))
        total = weights.sum(3).flatten().index_add(0, rows.flatten(), exact.sum(2).flatten())
        return (sums / total[:, None]).view_as(out), (top + total.log()).view_as(lse)

    def _tiles(self) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor], Tensor]:
        """The openings, sorted into tiles of one group each.

        Gives the flat rows [tiles, height], an index of the keys [tiles, size] in k, and which rows
        are real: a tile that is not full repeats its first.
        """
        _, kv_heads, height, columns = self.opened.shape
        groups, rows = self.opened.mT.flatten(0, 2).nonzero().T.contiguous()
        most = min(max(len(rows) // self.opened[:, :, 0].numel(), 1), _TILE_ROWS)
        ranks = torch.arange(len(rows), device=rows.device) - torch.searchsorted(groups, groups)
        firsts = (ranks % most == 0).nonzero()
        pairs, group = firsts + torch.arange(most, device=rows.device), groups[firsts]
        real = pairs < torch.searchsorted(groups, group, right=True)
        head = group // columns
        index = (head // kv_heads, head % kv_heads, self.keys.flatten(0, 2)[group[:, 0]])
        return head * height + rows[pairs.where(real, firsts)], index, real


def _chunks(p: Problem) -> Iterator[_Chunk]:
    """Those that skip anything."""
    batch, heads, queries, dim = p.q.shape
    per_opening = p.mask.block_size * (1 + p.mask.links.shape[2] // 4) + dim + p.v.shape[3]
    openings = min(p.open_blocks + _USUAL_OPENINGS * bool(p.share), p.mask.blocks)
    floats = batch * heads * (4 * p.mask.blocks + openings * per_opening + dim)
    step = max(_CHUNK_FLOATS.get(p.q.device.type, _DEVICE_CHUNK_FLOATS) // floats, 1)
    chunks = (_Chunk(p, slice(n, min(n + step, queries))) for n in range(0, queries, step))
    return (chunk for chunk in chunks if chunk.stop_block)


def forward(p: Problem, out: Tensor, lse: Tensor, tally: Tensor | None) -> None:
    describe(p)
    results = (out, lse[..., None])
    for chunk in _chunks(p):
        rows = map(chunk.rows, (p.q, *results))
        with without_autocast(out.device.type):
            merged = chunk.merge(*rows, p.k, p.v, p.tables.of_blocks, p.tables.of_clusters)
        for to, result in zip(results, merged, strict=True):
            chunk.put(to, result)
        if tally is not None:
            numbers = torch.arange(chunk.stop_block, device=out.device).clamp(
                max=tally.shape[3] - 1
            )
            numbers = torch.cat([numbers[: chunk.clusters], numbers[chunk.first_block :]])
            found = chunk.opened.reshape(*out.shape[:2], -1, len(numbers)).int()
            tally[:, :, chunk.part].index_add_(3, numbers, found)


def backward(p: Problem, *results: Tensor, sums: tuple[Tensor, Tensor, Tensor]) -> None:
    """Adds to the gradients of q, k and v in `sums`. Autograd must be on.

    `results` are the mask's own output and log-sum-exp, and the gradients of the merged ones. Those
    become the gradients of the mask's own, in place. All have four dimensions.
    """
    size, length, listed, grads = p.mask.block_size, p.mask.length, results[:2], results[2:]
    k, v = (x.detach().to(sum_dtype(x)).requires_grad_() for x in (p.k, p.v))
    groups = (_blocks(p, 0, length // size), _clusters(p, 0, length // p.span * p.span // size))
    moments = [rule.moments(k, v, keys) for keys in groups]
    whole = [k, v, *(x.detach().requires_grad_() for x in moments)]
    totals = [*sums[1:], *map(torch.zeros_like, moments)]
    for chunk in _chunks(p):
        rows = [chunk.rows(x.detach()).requires_grad_() for x in (p.q, *listed)]
        seeds = [chunk.rows(x.detach()) for x in grads]
        found = torch.autograd.grad(chunk.merge(*rows, *whole), rows + whole, seeds)
        for to, part in zip((sums[0], *grads), found[:3], strict=True):
            chunk.put(to.detach(), part)
        for total, part in zip(totals, found[3:], strict=True):
            total += part
    for total, part in zip(totals, torch.autograd.grad(moments, (k, v), totals[2:]), strict=False):
        total += part
