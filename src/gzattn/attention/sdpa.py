"""Gather the listed keys and hand them to PyTorch's SDPA. Runs on any device.

A unit is the queries of one block of one head. Units with equally long lists go together, in chunks
of bounded size, and the backward pass gathers again, so memory stays linear in the length. SDPA
takes no keys of a single query and gives no log-sum-exp, so for those the softmax is written out.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn._compile import autograd_in_operator, transformed, without_autocast
from gzattn.attention.backend import GRID_LIMIT, Backend
from gzattn.attention.call import Backward, Call, capped, sum_dtype
from gzattn.masks.layout import Layout

_CHUNK_KEYS = {"cpu": 2**15}  # gathered keys per call: near the cache's size on a CPU,
_DEVICE_CHUNK_KEYS = 2**19  # and enough to hide the launches elsewhere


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
    link_rows: Tensor  # [units, queries] of the link heads' own priors, if it has links


class Sdpa(Backend, name="sdpa"):
    has_cap = has_link_bias = has_window = True

    def priority(self, call: Call) -> float:
        """On a GPU, nothing beats PyTorch's own kernel for a dense mask."""
        return 4 if not call.q.is_cpu and self.is_eager(call) else 1

    def is_eager(self, call: Call) -> bool:
        """A dense mask needs no gathering."""
        if call.lse or call.cap or call.recorded or call.mask.unchecked or transformed():
            return False
        fits = call.q.is_cpu or max(call.q.shape[:2]) <= GRID_LIMIT
        return fits and call.q.shape[2] == call.mask.length and call.mask.is_dense

    def attend(self, call: Call) -> tuple[Tensor, None]:
        q, k, v = call[:3]
        if k.shape[1] != q.shape[1] and not _shares_keys(q, k, v):  # SDPA would write every score
            k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))
        options: Any = {"scale": call.scale, "enable_gqa": k.shape[1] != q.shape[1]}
        return F.scaled_dot_product_attention(q, k, v, is_causal=True, **options), None

    def forward(self, call: Call, out: Tensor, stats: Tensor, lse: Tensor | None) -> None:
        stats.zero_()
        targets = [out.zero_(), *([] if lse is None else [lse.fill_(-torch.inf)])]
        with without_autocast(out.device.type):
            for chunk in _chunks(call):
                results = _attend(_parts(call, chunk), chunk, call)
                for target, result in zip(targets, results, strict=True):
                    target[_unravelled(out, chunk.rows)] = result

    def backward(self, call: Call, given: Backward, grad_q: Tensor) -> tuple[Tensor, Tensor]:
        wide = sum_dtype(grad_q)  # a key sums over many units
        totals = [x.new_zeros(x.shape, dtype=wide) for x in call[:3]]
        of_results = [given.grad, *([] if given.grad_lse is None else [given.grad_lse[..., None]])]
        for chunk in _chunks(call):
            seeds = [_gather(x, chunk.rows).where(chunk.real[..., None], 0) for x in of_results]
            parts = _parts(call, chunk)
            with autograd_in_operator(grad_q.device.type):
                parts = [x.detach().requires_grad_() for x in parts]
                if learns := call.grad_priors is not None and chunk.priors is not None:
                    parts.append(chunk.priors.detach().requires_grad_())
                    chunk = chunk._replace(priors=parts[3])
                results = _attend(parts[:3], chunk, call)
                seeds = [seed.view_as(result) for seed, result in zip(seeds, results, strict=True)]
                grads = torch.autograd.grad(results, parts, seeds)
            rows = (chunk.rows, chunk.keys, chunk.keys)
            for total, own, part in zip(totals, rows, grads[:3], strict=True):
                total.flatten(0, 2).index_add_(0, own.flatten(), part.flatten(0, 1).to(wide))
            if learns and call.grad_priors is not None:
                of_links = chunk.link_rows.flatten(), grads[3].flatten(0, 1)
                call.grad_priors.flatten(0, 2).index_add_(0, *of_links)
        grad_q.copy_(totals[0])
        return totals[1], totals[2]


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
        # The units are SDPA's batch, which on CUDA is an axis of a grid.
        for units in (kinds == kind).nonzero().split(min(max(budget // size, 1), GRID_LIMIT)):
            batch, head, block = units.T[..., None]
            listed = mask.indices[offsets[batch, head, block] + torch.arange(count, device="cpu")]
            span = (firsts[batch, block], stops[batch, block] - 1)
            fields = (batch, head, *span, mask.starts[batch, listed])
            plan.append((_Units(*(x.to(device) for x in fields)), bool(links)))
    mask.derived[key] = plan
    return plan


def _chunks(call: Call) -> Iterator[_Chunk]:
    """Rows are numbered as in a contiguous tensor."""
    q, k, _, mask = call[:4]
    heads, queries = q.shape[1:3]
    within = torch.arange(mask.block_size, device=q.device)
    links, priors = mask.on(q.device).links, mask.on(q.device).priors
    given = None if call.own_priors is None else call.link_priors()
    for (batch, head, first, last, blocks), linked in _plan(mask, queries, q.device):
        wanted = first + within[:queries]
        positions = wanted.minimum(last)
        keys = (blocks[..., None] + within).flatten(1)
        allowed = keys[:, None] <= positions[..., None]
        if mask.window_tokens:
            cut = max(blocks.shape[1] - mask.window_blocks, mask.sinks) * mask.block_size
            allowed[..., cut:] &= keys[:, None, cut:] > positions[..., None] - mask.window_tokens
        keys, own_priors = keys.minimum(last), None  # padding may hold anything
        if linked:
            row = (batch, positions - mask.length)
            own_priors = priors[row]
            targets = torch.where(own_priors.isfinite(), links[row], positions[..., None])
            keys = torch.cat([keys, targets.flatten(1)], 1)
        link_rows = rows = (batch * heads + head + 1) * queries + positions - mask.length
        if linked and given is not None:
            link_rows = rows - (batch + 1) * (heads - mask.link_heads) * queries
            own_priors = _gather(given, link_rows)
        keys = (batch * heads + head) // (heads // k.shape[1]) * mask.length + keys
        yield _Chunk(rows, wanted <= last, keys, allowed, own_priors, link_rows)


def _gather(x: Tensor, rows: Tensor) -> Tensor:
    """Only the rows that are asked for are read, so a cache is never copied."""
    if x.is_contiguous():
        return x.flatten(0, 2).index_select(0, rows.flatten()).unflatten(0, rows.shape)
    return x[_unravelled(x, rows)]


def _unravelled(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    _, heads, length = x.shape[:3]
    return rows // (heads * length), rows // length % heads, rows % length


def _parts(call: Call, chunk: _Chunk) -> list[Tensor]:
    rows = (chunk.rows, chunk.keys, chunk.keys)
    return [_gather(x, own) for x, own in zip(call[:3], rows, strict=True)]


def _attend(parts: list[Tensor], chunk: _Chunk, call: Call) -> list[Tensor]:
    """The output [units, queries, dim], and if asked for the log-sum-exp [units, queries]."""
    scale, lse, cap = call.scale, call.lse, call.cap
    if chunk.priors is None and not lse and not cap:
        q, k, v, allowed = (x[:, None] for x in (*parts, chunk.allowed))
        return [F.scaled_dot_product_attention(q, k, v, allowed, scale=scale)[:, 0]]
    q, k, v = (x.to(sum_dtype(x)) for x in parts)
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
    if not lse:
        return [out.to(parts[0].dtype)]
    top = logits.detach().amax(2)  # logsumexp's gradient subtracts its result, which is rounded
    return [out.to(parts[0].dtype), top + (logits - top[..., None]).logsumexp(2)]
