"""Moving keys and values to the ranks that read them, and their gradients back."""

from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from gzattn.attention.call import sum_dtype
from gzattn.attention.parallel.plan import Plan, Route


class Exchange(torch.autograd.Function):
    """From a shard's k and v to the compact ones. A slot that its head does not read holds zeros.

    The shard itself passes through, so a rank that receives nothing still joins the backward pass.
    """

    @staticmethod
    def forward(ctx: Any, k: Tensor, v: Tensor, plan: Plan, group: Any) -> tuple[Tensor, ...]:
        ctx.plan, ctx.group, ctx.first = plan, group, plan.mask.length - k.shape[2]
        compact = [F.pad(x, (0, 0, ctx.first, 0)).contiguous() for x in (k, v)]
        arrived = _all_to_all(compact, plan.sent, plan.received, group)
        for x, rows in zip(compact, arrived, strict=True):
            x.flatten(0, 2).index_copy_(0, plan.received.rows, rows)
        return tuple(compact)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        plan, totals = ctx.plan, []
        compact = [grad.contiguous() for grad in grads]
        arrived = _all_to_all(compact, plan.received, plan.sent, ctx.group)
        for grad, rows in zip(compact, arrived, strict=True):
            wide = sum_dtype(grad)  # a key sums over many ranks
            total = grad.flatten(0, 2).to(wide).index_add(0, plan.sent.rows, rows.to(wide))
            totals.append(total.view_as(grad)[:, :, ctx.first :].to(grad.dtype))
        return *totals, None, None


def _all_to_all(tensors: list[Tensor], out: Route, back: Route, group: Any) -> list[Tensor]:
    """Sends the rows `out` of all `tensors` in one call, and gives those that come `back`."""
    sent = torch.cat([x.flatten(0, 2).index_select(0, out.rows) for x in tensors], 1)
    received = sent.new_empty(len(back.rows), sent.shape[1])
    dist.all_to_all_single(received, sent, back.counts, out.counts, group)
    return list(received.split([x.shape[3] for x in tensors], 1))
