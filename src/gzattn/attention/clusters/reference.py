"""The definition, as one softmax over all keys and all summaries: quadratic, for checks."""

from typing import NamedTuple

import torch
from torch import Tensor

from gzattn._compile import outside_transforms
from gzattn.attention.call import Call, capped, sum_dtype
from gzattn.attention.clusters import portable, rule
from gzattn.attention.clusters.problem import Problem, problems, work_of
from gzattn.attention.work import RECORDS


class Choice(NamedTuple):
    """Of the keys in a query's clusters that it does not see otherwise.

    Both are bool [batch, heads, queries, length].
    """

    opened: Tensor  # those whose cluster is open
    read: Tensor


def attend(call: Call) -> tuple[Tensor, Tensor]:
    """The output and the log-sum-exp of a prepared call."""
    q, records = call.q, RECORDS.get()
    out = q.new_zeros((*q.shape[:3], call.v.shape[3]))
    lse = q.new_zeros(q.shape[:3], dtype=sum_dtype(q))
    for document, p in problems(call):
        members = portable.cut(p.k, p.mask.block_size, p.span, 0, p.mask.length // p.span)
        *results, choice = define(p, members.flatten(2))
        for to, result in zip((out, lse), results, strict=True):
            document.of_queries(to).copy_(result)
        if records:
            counts = torch.stack([choice.opened & _looks(p), choice.read], 3).sum(4)
            document.of_queries(records[-1]).add_(work_of(p, counts))
    return out, lse


def _looks(p: Problem) -> bool:
    return bool(p.rule.open_share) and not p.rule.whole


def define(
    p: Problem, members: Tensor, choice: Choice | None = None
) -> tuple[Tensor, Tensor, Choice]:
    """The output, the log-sum-exp and the choice. One that is given replaces the rule's."""
    q, mask, cap, none = p.q, p.mask, p.cap, -torch.inf
    size, queries, device = mask.block_size, q.shape[2], q.device
    keys, blocks = (torch.arange(n, device=device) for n in (mask.length, mask.blocks))
    bias = outside_transforms(mask.bias)(queries).to(q)
    own = keys[-queries:, None] // size
    skipped = ~mask.table().to(device)[:, :, own[:, 0]] & (blocks < own)
    paged = (skipped * (blocks + 1)).amax(3, keepdim=True) * size // p.span * p.span
    unseen = skipped[..., keys // size] & bias.isinf()
    clustered = unseen & (keys >= rule.SINKS) & (keys < paged)
    bias = bias.masked_fill(unseen & ~clustered, 0)

    def by_head(x: Tensor) -> Tensor:
        return x.repeat_interleave(q.shape[1] // x.shape[1], dim=1)

    exact = sum_dtype(q)  # a choice by rounded scores would be another choice
    members = members.long()
    clusters = members.unflatten(2, (members.shape[2] // size, size))
    member = by_head((clusters[..., None] == keys).any(3).to(exact))  # [..., clusters, length]
    k, v, moments = map(by_head, (p.k, p.v, rule.moments(p.k, p.v, clusters)))
    mean_k, reach, mean_v = moments.tensor_split((q.shape[3], 2 * q.shape[3]), 3)
    scaled, counts = q.to(exact) * p.scale, clustered.to(exact) @ member.mT
    means = scaled @ mean_k.mT
    summaries, peaks = rule.estimate(means, scaled.square() @ reach.mT, size)
    summaries = (capped(summaries, cap) + counts.log()).where(counts > 0, none)
    seen = (capped(scaled @ k.to(exact).mT, cap) + bias).masked_fill(bias.isinf(), none)

    if choice is None:
        total = torch.cat([seen, summaries], 3).logsumexp(3, keepdim=True)
        peaks = capped(peaks, cap).where(counts > 0, none)
        chosen = rule.choose(peaks, total, p.rule.open_blocks, p.rule.open_share)
        opened = clustered & (chosen.to(exact) @ member > 0)
    else:
        opened = clustered & choice.opened
    summaries = summaries.masked_fill(opened.to(exact) @ member.mT > 0, none)
    read = opened
    if _looks(p) and members.shape[2]:
        codes = rule.Codes(*map(by_head, rule.encode(p.k, clusters, p.span)))
        weights, bounds = (  # in the order of positions
            capped(x, cap).take_along_dim(by_head(members).argsort()[:, :, None], 3)
            for x in rule.look(scaled, means, codes)
        )
        weights, bounds = (torch.cat([x, seen[..., x.shape[3] :]], 3) for x in (weights, bounds))
        total = torch.cat([seen, summaries, weights.where(opened, none)], 3).logsumexp(3, True)
        read = opened & (choice.read if choice else rule.reads(bounds, total, p.rule.open_share))
        rests = weights.where(opened & ~read, none).take_along_dim(by_head(members)[:, :, None], 3)
        summaries = summaries.maximum(rests.unflatten(3, (-1, size)).logsumexp(4))

    bias = bias.masked_fill(read, 0)
    logits = (capped(q @ k.mT * p.scale, cap) + bias).masked_fill(bias.isinf(), none)
    if p.rule.summaries:
        logits, v = torch.cat([logits, summaries.to(q)], 3), torch.cat([v, mean_v.to(v)], 2)
    return logits.softmax(3) @ v, logits.to(exact).logsumexp(3), Choice(opened, read)
