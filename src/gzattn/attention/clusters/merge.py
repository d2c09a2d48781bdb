"""Merging clusters into a back end's results over the mask."""

import torch
from torch import Tensor

from gzattn._compile import autograd_in_operator
from gzattn.attention.backend import Backend
from gzattn.attention.call import Backward, Call, sum_dtype
from gzattn.attention.clusters import portable, rule
from gzattn.attention.clusters.problem import problems, work_of
from gzattn.attention.work import RECORDS


def widths(call: Call) -> list[int]:
    """The back end's stats, output and log-sum-exp. The backward pass finds the rest again."""
    return [2, call.v.shape[3], 1]


def forward(backend: Backend, call: Call, out: Tensor, lse: Tensor, stats: Tensor | None) -> Tensor:
    """Changes `out` and `lse` in place. With `stats`, it gives what the backward pass needs."""
    saved = lse if stats is None else torch.cat([stats, out, lse[..., None]], 3)
    records = RECORDS.get()
    for document, problem in problems(call):
        own_out, own_lse = document.of_queries(out), document.of_queries(lse)
        counts = own_lse.new_zeros((*own_lse.shape, 2), dtype=torch.int32) if records else None
        (backend.clusters or portable).forward(problem, own_out, own_lse, counts)
        if records and counts is not None:
            document.of_queries(records[-1]).add_(work_of(problem, counts))
    return saved


def backward(backend: Backend, call: Call, given: Backward) -> tuple[Backward, list[Tensor]]:
    """What the back end's own pass gets, and what the clusters add to the three gradients."""
    stats, out, lse = given.stats.contiguous().split(widths(call), 3)
    grad = given.grad.clone(memory_format=torch.contiguous_format)
    grad_lse = torch.zeros_like(lse)
    if given.grad_lse is not None:
        grad_lse.copy_(given.grad_lse[..., None])
    sums = [x.new_zeros(x.shape, dtype=sum_dtype(x)) for x in call[:3]]
    assert call.clustering
    clustering = call.clustering._replace(whole=True, pages=None)  # a cache's may have moved on
    own = backend.clusters or portable
    for document, p in problems(call._replace(clustering=clustering)):
        members, size, totals = own.members(p).long(), p.mask.block_size, [*document.cut(*sums)]
        results = list(map(document.of_queries, (out, lse, grad, grad_lse)))
        with autograd_in_operator(grad.device.type):
            k, v = (x.detach().to(sum_dtype(x)).requires_grad_() for x in (p.k, p.v))
            moments = rule.moments(k, v, members.unflatten(2, (members.shape[2] // size, size)))
            own.backward(p, results, [*totals, seed := torch.zeros_like(moments)], moments.detach())
            for total, part in zip(
                totals[1:], torch.autograd.grad(moments, (k, v), seed), strict=True
            ):
                total += part
    return Backward(out.to(grad.dtype), stats.float().contiguous(), grad, grad_lse[..., 0]), sums
