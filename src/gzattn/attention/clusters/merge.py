"""Merging clusters into a back end's results over the mask."""

import torch
from torch import Tensor

from gzattn._compile import autograd_in_operator
from gzattn.attention.backend import Backend
from gzattn.attention.call import Backward, Call, sum_dtype
from gzattn.attention.clusters import portable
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
    stats, out, lse = given.stats.split(widths(call), 3)
    grad = given.grad.clone(memory_format=torch.contiguous_format)
    grad_lse = torch.zeros_like(lse)
    if given.grad_lse is not None:
        grad_lse.copy_(given.grad_lse[..., None])
    sums = [x.new_zeros(x.shape, dtype=sum_dtype(x)) for x in call[:3]]
    assert call.clustering
    call = call._replace(clustering=call.clustering._replace(pages=None))  # they may have moved on
    for document, problem in problems(call):
        members = (backend.clusters or portable).members(problem)
        results = map(document.of_queries, (out, lse, grad, grad_lse))
        cut = document.cut(*sums)
        with autograd_in_operator(grad.device.type):
            portable.backward(problem, members, *results, sums=cut)
    return Backward(out.to(grad.dtype), stats.float().contiguous(), grad, grad_lse[..., 0]), sums
