"""Attention by its definition, with the mask written out: quadratic, for checking the others."""

import torch

from gzattn.masks.layout import Layout


def token_mask(mask: Layout, queries: int, device: torch.device) -> torch.Tensor:
    """bool [batch, heads, queries, length], for the last `queries` positions."""
    keys = torch.arange(mask.length, device=device)
    rows = keys[mask.length - queries :]
    blocks = mask.table().to(device)
    allowed = blocks[:, :, rows // mask.block_size][..., keys // mask.block_size]
    return allowed & (keys <= rows[:, None])


def attend(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Layout, scale: float
) -> torch.Tensor:
    k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))
    logits = q @ k.transpose(-1, -2) * scale
    logits = logits.masked_fill(~token_mask(mask, q.shape[2], q.device), -torch.inf)
    return logits.softmax(-1) @ v
