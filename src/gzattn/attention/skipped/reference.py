"""The definition, as one softmax over all keys and all summaries: quadratic, for checks."""

import math

import torch
from torch import Tensor

from gzattn.attention.call import sum_dtype
from gzattn.attention.skipped.problem import Skipping, origins, own_blocks
from gzattn.masks.layout import Layout


def with_skipped_blocks(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor, mask: Layout, skipping: Skipping
) -> tuple[Tensor, Tensor, Tensor]:
    """The keys, the values and the bias of the mask, with a summary for each block at their end."""
    queries = q.shape[2]
    block_of, blocks = own_blocks(mask, 0, mask.length), torch.arange(mask.blocks, device="cpu")
    own = block_of[:, None, -queries:, None]
    listed = mask.table().take_along_dim(own, 2)
    origin = origins(mask).gather(1, block_of)[:, None, -queries:, None]
    skipped = ((blocks >= origin) & (blocks < own) & ~listed).to(q.device)
    member = (block_of[:, None, None] == blocks[:, None]).to(q.device)  # [batch, 1, blocks, length]

    exact = sum_dtype(q)  # a choice by rounded scores would be another choice
    mean_k, mean_v = (member.to(exact) @ x.to(exact) / mask.block_size for x in (k, v))
    scores = (q.to(exact) @ mean_k.mT).masked_fill(~skipped, -torch.inf)
    places = scores.argsort(dim=3, stable=True).argsort(dim=3)
    opened = skipped & (places >= mask.blocks - skipping.open_blocks)

    bias = torch.where((opened.to(exact) @ member.to(exact) > 0) & bias.isinf(), 0, bias)
    summarised = skipped & ~opened & skipping.summaries
    priors = q.new_full((), math.log(mask.block_size)).where(summarised, -torch.inf)
    k, v = (torch.cat([x, mean.to(x.dtype)], 2) for x, mean in ((k, mean_k), (v, mean_v)))
    return k, v, torch.cat([bias, priors], 3)
