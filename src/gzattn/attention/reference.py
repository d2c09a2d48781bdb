"""Attention by its definition, with the mask written out: quadratic, for checking the others."""

import torch
from torch import Tensor

from gzattn._compile import outside_transforms
from gzattn.masks.layout import Layout


def attend(q: Tensor, k: Tensor, v: Tensor, mask: Layout, scale: float) -> tuple[Tensor, Tensor]:
    """The output and the log-sum-exp."""
    k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))
    bias = outside_transforms(mask.bias)(q.shape[2]).to(q)
    logits = (q @ k.transpose(-1, -2) * scale + bias).masked_fill(bias.isinf(), -torch.inf)
    wide = torch.promote_types(q.dtype, torch.float32)
    return logits.softmax(-1) @ v, logits.to(wide).logsumexp(-1)
