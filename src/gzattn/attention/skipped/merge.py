"""Merging the skipped blocks into a back end's results over the mask, inside the operator.

The operator has one tensor for its backward pass, so all that this one needs is packed into that:
[batch, heads, queries, sum(widths)].
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn._compile import without_autocast
from gzattn.attention.backend import Backend
from gzattn.attention.call import Backward, Call, sum_dtype
from gzattn.attention.skipped import portable
from gzattn.attention.skipped.problem import Means, Problem
from gzattn.errors import GzattnError

_MOST_BLOCKS = 2**24  # whose numbers are exact in float32


def widths(call: Call) -> list[int]:
    """The back end's stats, output and log-sum-exp; a Problem's stats; the opened blocks."""
    assert call.skipping
    return [2, call.v.shape[3], 1, 3, torch.sym_min(call.skipping.open_blocks, call.mask.blocks)]


def _means(call: Call) -> Means:
    assert call.skipping
    state = call.skipping.state
    return state.means(call.mask.block_size) if state else Means()


def _problem(call: Call, lse: Tensor, chosen: Tensor, stats: Tensor | None) -> Problem:
    assert call.skipping
    summaries, means = call.skipping.summaries, _means(call)
    return Problem(*call[:3], lse, chosen, call.mask, call.scale, summaries, means, call.cap, stats)


def forward(backend: Backend, call: Call, out: Tensor, lse: Tensor, stats: Tensor | None) -> Tensor:
    """Changes `out` and `lse` in place. With `stats`, it gives what the backward pass needs."""
    chosen = out.new_full((*lse.shape, widths(call)[-1]), -1, dtype=torch.int32)
    saved, merged = [], None
    if stats is not None:
        merged = F.pad(torch.ones_like(lse)[..., None], (0, 2))  # for a query that skips nothing
        saved = [stats, out.clone(), lse[..., None].clone(), merged, chosen]
    with without_autocast(out.device.type):
        (backend.skipped or portable).forward(_problem(call, lse, chosen, merged), out)
    return torch.cat(saved, 3) if saved else chosen


def backward(backend: Backend, call: Call, given: Backward) -> tuple[Backward, list[Tensor]]:
    """What the back end's own pass gets, and what the skipped blocks add to the three gradients."""
    if call.mask.blocks > _MOST_BLOCKS:
        raise GzattnError(f"gradients take up to {_MOST_BLOCKS:,} blocks: raise block_size")
    merged, saved, grad, grad_lse = given
    stats, out, lse, merged_stats, chosen = saved.split(widths(call), 3)
    lse, padding = lse[..., 0], lse == -torch.inf
    g = grad.to(sum_dtype(grad)).masked_fill(padding, 0)
    grad_lse = torch.zeros_like(lse) if grad_lse is None else grad_lse.where(~padding[..., 0], 0)
    delta = (g * merged).sum(3) - grad_lse
    sums = [x.new_zeros(x.shape, dtype=g.dtype) for x in call[:3]]
    problem = _problem(call, lse, chosen.int().contiguous(), merged_stats.contiguous())
    problem = problem._replace(means=Means())  # a decoder's own may have changed since
    with without_autocast(out.device.type):
        (backend.skipped or portable).backward(problem, grad, grad_lse, delta, sums)
    share = merged_stats[..., 0]  # of the listed keys
    of_lse = share * ((g * (out - merged)).sum(3) + grad_lse)
    out, grad = out.to(grad.dtype), (g * share[..., None]).to(grad.dtype)
    return Backward(out, stats.float().contiguous(), grad, of_lse), sums
