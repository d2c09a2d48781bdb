"""Soft-capped attention, as in Gemma 2. Only the forward pass in plain PyTorch has it."""

from torch import Tensor

from gzattn.attention import api
from gzattn.attention.skipped import Skipping
from gzattn.masks import Mask


def attend(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None,
    cap: float,
    skipping: Skipping | None,
) -> Tensor:
    return api.run(q, k, v, mask, scale, "auto", False, skipping, cap)[0]
