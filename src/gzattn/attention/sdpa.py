"""Gather the listed keys and hand them to PyTorch's SDPA. Runs on any device.

A unit is the queries of one block of one head. Units with equally long lists go together, in chunks
of bounded size, and the backward pass gathers again, so memory stays linear in the length. SDPA
takes no keys of a single query and gives no log-sum-exp, so for those the softmax is written out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import forward_ad

from gzattn.masks.layout import Layout

_CHUNK_KEYS = {"cpu": 2**15}  # gathered keys per call: near the cache's size on a CPU,
_DEVICE_CHUNK_KEYS = 2**19  # and enough to hide the launches elsewhere
_MOST_UNITS = 2**16 - 1  # they are SDPA's batch, which on CUDA is an axis of a grid


class _Units(NamedTuple):
    """int64 [units, 1] each."""

    batch: Tensor
    head: Tensor
    first: Tensor  # query position
    last: Tensor  # the last real one
    blocks: Tensor  # [units, listed]: where the key blocks start


class _Chunk(NamedTuple):
    rows: Tensor  # [units, queries] of q; a short unit repeats its last one,
    real: Tensor  # which is marked here
    keys: Tensor  # [units, keys] of k: those of the blocks, and then each query's links
    allowed: Tensor  # bool [units, queries, keys of the blocks]
    priors: Tensor | None  # [units, queries, slots]


def obstacle(q: Tensor) -> str:
    return ""


def causal(q: Tensor, k: Tensor, v: Tensor, scale: float) -> Tensor:
    """For a dense mask, which needs no gathering."""
    grouped = k.shape[1] != q.shape[1]
    if grouped and not _shares_keys(q, k, v):  # SDPA would write out every score
        k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))
        grouped = False
    return F.scaled_dot_product_attention(q, k, v, is_causal=True, scale=scale, enable_gqa=grouped)


def _shares_keys(q: Tensor, k: Tensor, v: Tensor) -> bool:
    """On CUDA, grouped heads need the flash kernel, which takes no float32 and no sm75."""
    if not q.is_cuda:
        return q.is_cpu
    call = torch.backends.cuda.SDPAParams(q, k, v, None, 0.0, True, True)
    return torch.backends.cuda.can_use_flash_attention(call)


def _plan(mask: Layout, queries: int, device: torch.device) -> list[tuple[_Units, bool]]:
    """The chunks' units, and whether they have links."""
    key = ("sdpa", queries, device)
    if key in mask.derived:
        return mask.derived[key]
    firsts = mask.starts[:, :-1].clamp(min=mask.length - queries)
    stops = mask.starts[:, 1:].minimum(mask.lengths[:, None])
    offsets, counts = mask.by_head(mask.offsets[:-1]), mask.by_head(mask.offsets.diff())
    linked = torch.arange(mask.heads, device="cpu")[:, None] >= mask.heads - mask.link_heads
    kinds = (2 * counts + linked) * (firsts < stops)[:, None]
    plan = []
    for kind in kinds[kinds > 0].unique().tolist():
        count, links = divmod(kind, 2)
        size = count * mask.block_size + links * min(queries, mask.block_size) * mask.links.shape[2]
        budget = _CHUNK_KEYS.get(device.type, _DEVICE_CHUNK_KEYS)
        for found in (kinds == kind).nonzero().split(min(max(budget // size, 1), _MOST_UNITS)):
            batch, head, block = found.T[..., None]
            listed = mask.indices[offsets[batch, head, block] + torch.arange(count, device="cpu")]
            span = (firsts[batch, block], stops[batch, block] - 1)
            fields = (batch, head, *span, mask.starts[batch, listed])
            plan.append((_Units(*(x.to(device) for x in fields)), bool(links)))
    mask.derived[key] = plan
    return plan


def _chunks(q: Tensor, k: Tensor, mask: Layout) -> Iterator[_Chunk]:
    """Rows are numbered as in a contiguous tensor."""
    heads, queries = q.shape[1:3]
    within = torch.arange(mask.block_size, device=q.device)
    links, priors = mask.on(q.device).links, mask.on(q.device).priors
    for (batch, head, first, last, blocks), linked in _plan(mask, queries, q.device):
        wanted = first + within[:queries]
        positions = wanted.minimum(last)
        keys = (blocks[..., None] + within).flatten(1)
        allowed = keys[:, None] <= positions[..., None]
        keys, own_priors = keys.minimum(last), None  # padding may hold anything
        if linked:
            row = (batch, positions - mask.length)
            own_priors = priors[row]
            targets = torch.where(own_priors.isfinite(), links[row], positions[..., None])
            keys = torch.cat([keys, targets.flatten(1)], 1)
        rows = (batch * heads + head + 1) * queries + positions - mask.length
        keys = (batch * heads + head) // (heads // k.shape[1]) * mask.length + keys
        yield _Chunk(rows, wanted <= last, keys, allowed, own_priors)


def _gather(x: Tensor, rows: Tensor) -> Tensor:
    """Only the rows that are asked for are read, so a cache is never copied."""
    if x.is_contiguous():
        return x.flatten(0, 2).index_select(0, rows.flatten()).unflatten(0, rows.shape)
    return x[_unravelled(x, rows)]


def _unravelled(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    _, heads, length = x.shape[:3]
    return rows // (heads * length), rows // length % heads, rows % length


def _parts(inputs: list[Tensor], chunk: _Chunk) -> list[Tensor]:
    rows = (chunk.rows, chunk.keys, chunk.keys)
    return [_gather(x, own) for x, own in zip(inputs, rows, strict=True)]


def capped(logits: Tensor, cap: float) -> Tensor:
    """Gemma 2's soft limit on the scaled scores, unless `cap` is 0."""
    return (logits / cap).tanh() * cap if cap else logits


def _attend(
    parts: list[Tensor], chunk: _Chunk, scale: float, lse: bool, cap: float = 0
) -> list[Tensor]:
    """The output [units, queries, dim], and if asked for the log-sum-exp [units, queries]."""
    if chunk.priors is None and not lse and not cap:
        q, k, v, allowed = (x[:, None] for x in (*parts, chunk.allowed))
        return [F.scaled_dot_product_attention(q, k, v, allowed, scale=scale)[:, 0]]
    q, k, v = (x.to(torch.promote_types(x.dtype, torch.float32)) for x in parts)
    shared = chunk.allowed.shape[2]
    logits = capped(q @ k[:, :shared].mT * scale, cap).masked_fill(~chunk.allowed, -torch.inf)
    if chunk.priors is not None:
        keys, values = (x[:, shared:].unflatten(1, chunk.priors.shape[1:]) for x in (k, v))
        own = capped((q[:, :, None] * keys).sum(3) * scale, cap)
        logits = torch.cat([logits, own + chunk.priors], 2)
    weights = logits.softmax(2)
    out = weights[..., :shared] @ v[:, :shared]
    if chunk.priors is not None:
        out = out + (weights[..., shared:, None] * values).sum(2)
    return [out.to(parts[0].dtype), *([logits.logsumexp(2)] if lse else [])]


def forward(
    inputs: list[Tensor],
    out: Tensor,
    stats: Tensor,
    lse: Tensor | None,
    mask: Layout,
    scale: float,
    cap: float = 0,
) -> None:
    stats.zero_()
    targets = [out.zero_(), *([] if lse is None else [lse.fill_(-torch.inf)])]
    with torch.autocast(out.device.type, enabled=False):
        for chunk in _chunks(inputs[0], inputs[1], mask):
            results = _attend(_parts(inputs, chunk), chunk, scale, lse is not None, cap)
            for target, result in zip(targets, results, strict=True):
                target[_unravelled(out, chunk.rows)] = result


def backward(
    inputs: list[Tensor],
    out: Tensor,
    stats: Tensor,
    grad: Tensor,
    grad_lse: Tensor | None,
    grad_q: Tensor,
    mask: Layout,
    scale: float,
) -> tuple[Tensor, Tensor]:
    wide = torch.promote_types(out.dtype, torch.float32)  # a key sums over many units
    totals = [x.new_zeros(x.shape, dtype=wide) for x in inputs]
    given = [grad, *([] if grad_lse is None else [grad_lse[..., None]])]
    autograd = torch._C.DispatchKey.AutogradFunctionality  # which is off inside an operator
    with (
        torch._C._SetExcludeDispatchKeyGuard(autograd, False),
        forward_ad._set_fwd_grad_enabled(False),  # the operator's rule refuses tangents
        torch.autocast(out.device.type, enabled=False),
    ):
        for chunk in _chunks(inputs[0], inputs[1], mask):
            with torch.no_grad():
                parts = [x.requires_grad_() for x in _parts(inputs, chunk)]
                seeds = [_gather(x, chunk.rows).where(chunk.real[..., None], 0) for x in given]
            with torch.enable_grad():
                results = _attend(parts, chunk, scale, grad_lse is not None)
            seeds = [seed.view_as(result) for seed, result in zip(seeds, results, strict=True)]
            grads = torch.autograd.grad(results, parts, seeds)
            rows = (chunk.rows, chunk.keys, chunk.keys)
            for total, own, part in zip(totals, rows, grads, strict=True):
                total.flatten(0, 2).index_add_(0, own.flatten(), part.flatten(0, 1).to(wide))
    grad_q.copy_(totals[0])
    return totals[1], totals[2]
