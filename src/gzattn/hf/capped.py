"""Soft-capped attention, as in Gemma 2. Only the forward pass in plain PyTorch has it."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from gzattn.attention import sdpa
from gzattn.attention.skipped import Means, Skipping, portable
from gzattn.attention.skipped.problem import Problem, wide
from gzattn.hf.support import unsupported
from gzattn.masks import Mask


class _Capped(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        mask: Mask,
        scale: float | None,
        cap: float,
        skipping: Skipping | None,
    ) -> Tensor:
        q, k, v = (x.to(v.dtype) for x in (q, k, v))  # under autocast, rotation has widened two
        rows, layout, scale = (
            q.shape[:3],
            mask.layout,
            q.shape[3] ** -0.5 if scale is None else scale,
        )
        out, lse = q.new_empty((*rows, v.shape[3])), q.new_empty(rows, dtype=wide(q))
        sdpa.forward([q, k, v], out, q.new_empty(0), lse, layout, scale, cap)
        if skipping:
            summaries, count, means = skipping
            chosen = q.new_empty((*rows, min(count, layout.blocks)), dtype=torch.int32)
            problem = Problem(q, k, v, lse, chosen, layout, scale, summaries, means or Means())
            with torch.autocast(q.device.type, enabled=False):
                portable.forward(problem, out, cap)
        return out

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise unsupported("training through soft-capped attention", "call gzattn.hf.disable")


attend = _Capped.apply
