"""The definition, as one softmax over all keys and all summaries: quadratic, for checks."""

import torch
from torch import Tensor

from gzattn._compile import outside_transforms
from gzattn.attention.call import Call, capped, sum_dtype
from gzattn.attention.clusters import portable, rule
from gzattn.attention.clusters.problem import Problem, problems, work_of
from gzattn.attention.work import RECORDS


def attend(call: Call) -> tuple[Tensor, Tensor]:
    """The output and the log-sum-exp of a prepared call."""
    q, records = call.q, RECORDS.get()
    out = q.new_zeros((*q.shape[:3], call.v.shape[3]))
    lse = q.new_zeros(q.shape[:3], dtype=sum_dtype(q))
    for document, problem in problems(call):
        portable.describe(problem._replace(k=problem.k.detach(), v=problem.v.detach()))
        *results, choice = define(problem)
        for to, result in zip((out, lse), results, strict=True):
            document.of_queries(to).copy_(result)
        if records:
            document.of_queries(records[-1]).add_(work_of(problem, choice.sum(3)))
    return out, lse


def define(p: Problem, choice: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The output, the log-sum-exp and the choice: bool [batch, heads, queries, blocks].

    Of the tables it reads the members alone. A `choice` that is given replaces the rule's.
    """
    q, mask = p.q, p.mask
    exact = sum_dtype(q)  # a choice by rounded scores would be another choice
    size, queries, device = mask.block_size, q.shape[2], q.device
    keys, blocks = (torch.arange(n, device=device) for n in (mask.length, mask.blocks))
    bias = outside_transforms(mask.bias)(queries).to(q)
    own = keys[-queries:, None] // size
    skipped = ~mask.table().to(device)[:, :, own[:, 0]] & (blocks < own)
    window = (skipped * (blocks + 1)).amax(3, keepdim=True)
    unseen = skipped[..., keys // size] & bias.isinf()
    sinks, unseen = unseen & (keys < rule.SINKS), unseen & (keys >= rule.SINKS)

    # Each key is in a cluster and in a block, of which a query uses one: 2 * blocks groups.
    regrouped = mask.length // p.span * p.span
    in_order = torch.arange(mask.blocks * size, device=device).expand(*p.k.shape[:2], -1)
    members = p.tables.members[:, :, :regrouped, 0]
    order = torch.cat([members, in_order[..., regrouped:], in_order], 2)
    groups = order.clamp(max=mask.length - 1).unflatten(2, (-1, size))  # none skips the last
    member = (groups[..., None] == keys).any(3).to(exact)
    k, v, member, moments = (
        x.repeat_interleave(q.shape[1] // x.shape[1], dim=1)
        for x in (p.k, p.v, member, rule.moments(p.k, p.v, groups))
    )
    mean_k, reach, mean_v = moments.tensor_split((q.shape[3], 2 * q.shape[3]), 3)
    clustered = blocks < window * size // p.span * p.span // size
    counts = unseen.to(exact) @ member.mT * torch.cat([clustered, ~clustered], 3)

    def logits_in(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Of all keys and then all summaries, and the groups' peaks."""
        own, all_k = q.to(dtype), torch.cat([k.to(dtype), mean_k.to(dtype)], 2)
        of_keys, of_means = (own @ all_k.mT * p.scale).tensor_split([mask.length], 3)
        squared_radii = (own * p.scale).square() @ reach.to(dtype).mT
        of_means, peaks = rule.estimate(of_means, squared_radii, size)
        return capped(torch.cat([of_keys, of_means], 3), p.cap), capped(peaks, p.cap)

    if choice is None:
        logits, peaks = logits_in(exact)
        priors = torch.cat([bias.masked_fill(sinks, 0), counts.log()], 3)
        total = (logits + priors).logsumexp(3, keepdim=True)
        of_clusters, of_blocks = peaks.where(counts > 0, -torch.inf).chunk(2, 3)
        peaks = of_clusters.where(clustered, of_blocks)
        choice = rule.choose(peaks, total, p.open_blocks, p.share)
    opened = torch.cat([choice & clustered, choice & ~clustered], 3)

    bias = bias.masked_fill(sinks | (unseen & (opened.to(exact) @ member > 0)), 0)
    bias = torch.cat([bias, (counts * (~opened & p.summaries)).log().to(q)], 3)
    logits = (logits_in(q.dtype)[0] + bias).masked_fill(bias.isinf(), -torch.inf)
    values = torch.cat([v, mean_v.to(v.dtype)], 2)
    return logits.softmax(3) @ values, logits.to(exact).logsumexp(3), choice
