"""The definition, as one softmax over all keys and all summaries: quadratic, for checks."""

import math

import torch
from torch import Tensor

from gzattn._compile import eager, outside_transforms
from gzattn.attention.skipped.problem import Skipping, origins, own_blocks, wide
from gzattn.masks.layout import Layout


@eager
def define(
    q: Tensor, k: Tensor, v: Tensor, mask: Layout, scale: float | None, skipping: Skipping
) -> tuple[Tensor, Tensor]:
    """The output and the log-sum-exp."""
    mask, queries = outside_transforms(mask.widened)(*q.shape[:2]), q.shape[2]
    scale = q.shape[3] ** -0.5 if scale is None else scale
    block_of, blocks = own_blocks(mask, 0, mask.length), torch.arange(mask.blocks, device="cpu")
    own = block_of[:, None, -queries:, None]
    listed = mask.table().take_along_dim(own, 2)
    origin = origins(mask).gather(1, block_of)[:, None, -queries:, None]
    skipped = ((blocks >= origin) & (blocks < own) & ~listed).to(q.device)
    member = (block_of[:, None, None] == blocks[:, None]).to(q.device)  # [batch, 1, blocks, length]
    padding = torch.arange(mask.length, device="cpu") >= mask.lengths[:, None]
    padding = padding[:, None, :, None].to(q.device)
    q, k, v = (x.masked_fill(padding[:, :, -x.shape[2] :], 0) for x in (q, k, v))
    k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))

    with torch.autocast(q.device.type, enabled=False):
        exact = wide(q)  # a choice by rounded scores would be another choice
        mean_k, mean_v = (member.to(exact) @ x.to(exact) / mask.block_size for x in (k, v))
        scores = (q.to(exact) @ mean_k.mT).masked_fill(~skipped, -torch.inf)
        places = scores.argsort(dim=3, stable=True).argsort(dim=3)
        opened = skipped & (places >= mask.blocks - skipping.open_blocks)

        bias = outside_transforms(mask.bias)(queries).to(q)
        bias = torch.where((opened.to(exact) @ member.to(exact) > 0) & bias.isinf(), 0, bias)
        summarised = skipped & ~opened & skipping.summaries
        bias = torch.cat([bias, torch.where(summarised, 0, -torch.inf).to(q)], 3)
        prior = torch.cat([q.new_zeros(mask.length), q.new_ones(mask.blocks)])
        k, v = (torch.cat([x, mean.to(x.dtype)], 2) for x, mean in ((k, mean_k), (v, mean_v)))
        logits = q @ k.mT * scale + bias + prior * math.log(mask.block_size)
        logits = logits.masked_fill(bias.isinf(), -torch.inf)
        out, lse = logits.softmax(3) @ v, logits.to(exact).logsumexp(3)
    padding = padding[:, :, -queries:]
    return out.masked_fill(padding, 0), lse.masked_fill(padding[..., 0], -torch.inf)
