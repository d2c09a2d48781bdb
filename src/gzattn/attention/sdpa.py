"""Gather the listed blocks and hand them to PyTorch's SDPA. Runs on any device.

A unit is one query block of one head. Units with equally long lists go through SDPA together, in
chunks of bounded size, and the backward pass gathers again, so memory stays linear in the length.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F

from gzattn.errors import GzattnError
from gzattn.masks.layout import Layout

_CHUNK_KEYS = {"cpu": 2**15}  # gathered keys per SDPA call: near the cache's size on a CPU,
_DEVICE_CHUNK_KEYS = 2**19  # and enough to hide the launches elsewhere


class _Chunk(NamedTuple):
    queries: torch.Tensor  # [units] rows of q as [batch * heads * query blocks, block, dim]
    keys: torch.Tensor  # [units, listed] rows of k as [batch * kv_heads * blocks, block, dim]


def _lists(mask: Layout, first: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Where each list starts and its length, [batch, heads, blocks - first] each."""
    starts, ends = (mask.by_head(x)[:, :, first:] for x in (mask.offsets[:-1], mask.offsets[1:]))
    return starts, ends - starts


def _plan(mask: Layout, first: int, kv_heads: int, device: torch.device) -> list[_Chunk]:
    key = ("sdpa", first, kv_heads, device)
    if key not in mask.derived:
        starts, counts = (x.flatten() for x in _lists(mask, first))
        budget = _CHUNK_KEYS.get(device.type, _DEVICE_CHUNK_KEYS) // mask.block_size
        units_per_kv_head = (mask.blocks - first) * (mask.heads // kv_heads)
        chunks = []
        with torch.inference_mode(False):  # the plan may be reused in a later backward pass
            for count in counts.unique().tolist():
                for units in (counts == count).nonzero()[:, 0].split(max(budget // count, 1)):
                    keys = mask.indices[starts[units, None] + torch.arange(count, device="cpu")]
                    keys = keys + (units // units_per_kv_head * mask.blocks)[:, None]
                    chunks.append(_Chunk(units.to(device), keys.to(device)))
        mask.derived[key] = chunks
    return mask.derived[key]


def _gather(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, chunks: list[_Chunk]
) -> Iterator[tuple[_Chunk, list[torch.Tensor], torch.Tensor]]:
    block, dim = k.shape[1:]
    for chunk in chunks:
        units, listed = chunk.keys.shape
        keys = chunk.keys.flatten()
        parts = [q.index_select(0, chunk.queries), k.index_select(0, keys), v.index_select(0, keys)]
        # The diagonal block is last in every list, so one mask serves the whole chunk.
        allowed = torch.ones(block, listed * block, dtype=torch.bool, device=q.device)
        yield chunk, [x.view(units, 1, -1, dim) for x in parts], allowed.tril((listed - 1) * block)


class _GatheredAttention(torch.autograd.Function):
    """On q, k and v of shape [rows, block, dim]."""

    @staticmethod
    def forward(
        ctx: Any, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, chunks: Any, scale: float
    ) -> torch.Tensor:
        ctx.save_for_backward(q, k, v)
        ctx.chunks, ctx.scale = chunks, scale
        out = torch.empty_like(q)
        for chunk, (qs, ks, vs), allowed in _gather(q, k, v, chunks):
            part = F.scaled_dot_product_attention(qs, ks, vs, allowed, scale=scale)
            out.index_copy_(0, chunk.queries, part[:, 0])
        return out

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        grads = _GatheredGradients.apply(ctx.chunks, ctx.scale, grad, *ctx.saved_tensors)
        return *grads, None, None


class _GatheredGradients(torch.autograd.Function):
    """Refuses a second derivative. `once_differentiable` lets one through q, k and v count as 0."""

    @staticmethod
    def forward(
        ctx: Any, chunks: Any, scale: float, grad: torch.Tensor, *inputs: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        q, k, v = inputs
        wide = torch.promote_types(q.dtype, torch.float32)  # a key block sums over many units
        totals = [torch.zeros_like(x, dtype=wide) for x in (q, k, v)]
        for chunk, parts, allowed in _gather(q, k, v, chunks):
            with torch.enable_grad(), torch.autocast(q.device.type, enabled=False):
                qs, ks, vs = (x.detach().requires_grad_() for x in parts)
                out = F.scaled_dot_product_attention(qs, ks, vs, allowed, scale=scale)
            grads = torch.autograd.grad(out, (qs, ks, vs), grad[chunk.queries, None])
            rows = (chunk.queries, chunk.keys.flatten(), chunk.keys.flatten())
            for total, index, part in zip(totals, rows, grads, strict=True):
                total.index_add_(0, index, part.reshape(-1, *k.shape[1:]).to(wide))
        return tuple(total.to(q.dtype) for total in totals)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> None:
        raise GzattnError('sdpa has no second derivative: pass backend="reference" for one')


def _decode(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Layout, scale: float
) -> torch.Tensor:
    """Queries within the last block: read the listed keys in place, and no others."""
    key = ("sdpa-decode", q.device)
    if key not in mask.derived:
        starts, counts = _lists(mask, mask.blocks - 1)  # [batch, heads, 1]
        slots = torch.arange(int(counts.max()), device="cpu")
        blocks = mask.indices[starts + slots.minimum(counts - 1)].long()
        within = torch.arange(mask.block_size, device="cpu")
        positions = blocks[..., None] * mask.block_size + within
        positions[slots >= counts] = mask.length  # later than any query, and so masked
        mask.derived[key] = positions.flatten(2).to(q.device)
    positions = mask.derived[key]  # [batch, heads, keys]
    batch = torch.arange(mask.batch, device=q.device)[:, None, None]
    head = torch.arange(mask.heads, device=q.device)[:, None] // (mask.heads // k.shape[1])
    index = (batch, head, positions.clamp(max=mask.length - 1))
    queries = torch.arange(mask.length - q.shape[2], mask.length, device=q.device)
    allowed = positions[:, :, None] <= queries[:, None]
    return F.scaled_dot_product_attention(q, k[index], v[index], allowed, scale=scale)


def attend(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Layout, scale: float
) -> torch.Tensor:
    batch, heads, queries, dim = q.shape
    block, blocks = mask.block_size, mask.blocks
    first, before = divmod(mask.length - queries, block)
    if queries == mask.length and mask.is_dense:
        return F.scaled_dot_product_attention(
            q, k, v, is_causal=True, scale=scale, enable_gqa=k.shape[1] != heads
        )
    if first == blocks - 1:
        return _decode(q, k, v, mask, scale)
    after = blocks * block - mask.length
    rows = [
        (F.pad(x, (0, 0, front, after)) if front or after else x).reshape(-1, block, dim)
        for x, front in ((q, before), (k, 0), (v, 0))
    ]
    out = _GatheredAttention.apply(*rows, _plan(mask, first, k.shape[1], q.device), scale)
    return out.reshape(batch, heads, -1, dim)[:, :, before : before + queries]
