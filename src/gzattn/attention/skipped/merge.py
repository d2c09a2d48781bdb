"""Merging the skipped blocks into a back end's results over the mask, inside the operator.

The operator has one tensor for its backward pass, so all that this one needs is packed into that:
[batch, heads, queries, sum(widths)].
"""

import torch
from torch import Tensor

from gzattn._compile import without_autocast
from gzattn.attention.backend import Backend
from gzattn.attention.call import Backward, Call, sum_dtype
from gzattn.attention.skipped import portable
from gzattn.attention.skipped.problem import Means, Problem
from gzattn.errors import GzattnError

_MOST_BLOCKS = 2**24  # whose numbers are exact in float32


def widths(call: Call) -> list[int]:
    """The back end's stats, output and log-sum-exp; the merged log-sum-exp; the opened blocks."""
    assert call.skipping
    return [2, call.v.shape[3], 1, 1, torch.sym_min(call.skipping.open_blocks, call.mask.blocks)]


def _means(call: Call) -> Means:
    assert call.skipping
    state = call.skipping.state
    return state.means(call.mask.block_size) if state else call.skipping.means or Means()


def _problem(call: Call, lse: Tensor, chosen: Tensor) -> Problem:
    assert call.skipping
    summaries, means = call.skipping.summaries, _means(call)
    return Problem(*call[:3], lse, chosen, call.mask, call.scale, summaries, means, call.cap)


def forward(backend: Backend, call: Call, out: Tensor, lse: Tensor, stats: Tensor | None) -> Tensor:
    """Changes `out` and `lse` in place. With `stats`, it gives what the backward pass needs."""
    chosen = out.new_full((*lse.shape, widths(call)[-1]), -1, dtype=torch.int32)
    listed = [] if stats is None else [stats, out.clone(), lse[..., None].clone()]
    with without_autocast(out.device.type):
        (backend.skipped or portable).forward(_problem(call, lse, chosen), out)
    return torch.cat([*listed, lse[..., None], chosen], 3) if listed else chosen


def backward(backend: Backend, call: Call, given: Backward) -> tuple[Backward, list[Tensor]]:
    """What the back end's own pass gets, and what the skipped blocks add to the three gradients."""
    if call.mask.blocks > _MOST_BLOCKS:
        raise GzattnError(f"gradients take up to {_MOST_BLOCKS:,} blocks: raise block_size")
    merged, saved, grad, grad_lse = given
    stats, out, lse, merged_lse, chosen = saved.split(widths(call), 3)
    padding = lse == -torch.inf
    g = grad.to(sum_dtype(grad)).masked_fill(padding, 0)
    of_merged = 0 if grad_lse is None else grad_lse[..., None].masked_fill(padding, 0)
    delta = (g * merged).sum(3, keepdim=True) - of_merged
    sums = [x.new_zeros(x.shape, dtype=g.dtype) for x in call[:3]]
    problem = _problem(call, merged_lse[..., 0], chosen.int().contiguous())
    problem = problem._replace(means=Means())  # a decoder's own may have changed since
    with without_autocast(out.device.type):
        (backend.skipped or portable).backward(problem, grad, delta[..., 0], sums)
    share = (lse - merged_lse).exp().masked_fill(padding, 0)  # of the listed keys
    of_lse = share * ((g * (out - merged)).sum(3, keepdim=True) + of_merged)
    out, grad = out.to(grad.dtype), (g * share).to(grad.dtype)
    return Backward(out, stats.float().contiguous(), grad, of_lse[..., 0]), sums
