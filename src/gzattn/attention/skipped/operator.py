"""The PyTorch operators gzattn::skipped and gzattn::skipped_backward.

They take the output and the log-sum-exp of attention over the mask, and give both with the skipped
blocks merged in. Like gzattn::attention, they check their arguments themselves.
"""

import math
from typing import Any

import torch
from torch import Tensor

from gzattn._compile import can_skip_dispatch, refuse
from gzattn.attention import native as kernel
from gzattn.attention import transforms
from gzattn.attention.checks import (
    SMALLEST_SCALE,
    check_inputs,
    check_layout,
    check_lists,
    check_tensors,
    needs_grad,
)
from gzattn.attention.operator import TAGS
from gzattn.attention.skipped import native, portable
from gzattn.attention.skipped.problem import Means, Problem, Skipping, wide
from gzattn.errors import GzattnError
from gzattn.masks.layout import TENSORS, Layout
from gzattn.masks.limits import MAX_LENGTH, check_int


def check_options(summaries: bool, open_blocks: int, backend: str) -> Skipping | None:
    """None if skipped blocks stay unseen."""
    if not isinstance(summaries, bool):
        refuse(f"summaries must be True or False, not {summaries!r}")
    check_int("open_blocks", open_blocks, 0, MAX_LENGTH)
    if not (summaries or open_blocks):
        return None
    if backend == "flex":
        refuse('summaries and open_blocks need a log-sum-exp that flex lacks: pass backend="sdpa"')
    return Skipping(summaries, int(open_blocks))


def extend(
    inputs: tuple[Tensor, Tensor, Tensor],
    listed: tuple[Tensor, Tensor],
    mask: Layout,
    scale: float | None,
    backend: str,
    skipping: Skipping,
) -> tuple[Tensor, Tensor]:
    """`listed` is what `backend` gave for these checked arguments, and may be overwritten."""
    if can_skip_dispatch(*inputs) and not (needs_grad(*inputs) or mask.unchecked):
        _run(*inputs, *listed, mask, scale, backend, skipping)
        return listed
    fields = (*mask.tensors, *mask.numbers, scale, backend, *skipping[:2])
    return torch.ops.gzattn.skipped(*inputs, *listed, *fields)[:2]


def _chosen_shape(q: Tensor, starts: Tensor, open_blocks: int) -> tuple[int, ...]:
    return *q.shape[:3], torch.sym_min(open_blocks, starts.shape[1] - 1)


def _run(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    out: Tensor,
    lse: Tensor,
    mask: Layout,
    scale: float | None,
    backend: str,
    skipping: Skipping,
) -> Tensor:
    chosen = q.new_full(_chosen_shape(q, mask.starts, skipping.open_blocks), -1, dtype=torch.int32)
    mask, scale = mask.host.widened(*q.shape[:2]), scale or q.shape[3] ** -0.5
    means = skipping.means or Means()
    problem = Problem(q, k, v, lse, chosen, mask, scale, skipping.summaries, means)
    if backend == "native":
        native.forward(problem, out)
    else:
        with torch.autocast(q.device.type, enabled=False):
            portable.forward(problem, out)
    return chosen


def _checked(
    q: Tensor, k: Tensor, v: Tensor, outs: list[Tensor], sums: list[Tensor], rest: tuple[Any, ...]
) -> tuple[Layout, float | None, str, Skipping]:
    """`outs` must be like the output, and `sums` like its log-sum-exp."""
    *fields, scale, backend, summaries, open_blocks = rest
    mask = Layout.from_fields(*fields)
    check_tensors(q, k, v)
    check_layout(mask)
    check_inputs(q, k, v, mask)
    if backend == "native" and (reason := kernel.obstacle(q)):
        raise GzattnError(f'{reason}: pass backend="sdpa"')
    check_lists(mask, q.shape[2], read=backend != "native")  # whose kernel reads them itself
    rows = q.shape[:3]
    wanted = [((*rows, v.shape[3]), q.dtype, q.device)] * len(outs)
    wanted += [(rows, wide(q), q.device)] * len(sums)
    fits = wanted == [(x.shape, x.dtype, x.device) for x in (*outs, *sums)]
    if not fits or open_blocks < 0 or not (scale is None or SMALLEST_SCALE <= scale < math.inf):
        raise GzattnError("the operator for skipped blocks got arguments that do not fit together")
    return mask, scale, backend, Skipping(summaries, open_blocks)


def _like(x: Tensor) -> Tensor:
    """Of the same layout, as long as the last dimension is contiguous."""
    return torch.empty_like(x) if x.stride(-1) == 1 else x.new_empty(x.shape)


def _forward(
    q: Tensor, k: Tensor, v: Tensor, out: Tensor, lse: Tensor, *rest: Any
) -> tuple[Tensor, Tensor, Tensor]:
    checked = _checked(q, k, v, [out], [lse], rest)
    out, lse = _like(out).copy_(out), _like(lse).copy_(lse)
    return out, lse, _run(q, k, v, out, lse, *checked)


def _backward(
    merged: Tensor,
    merged_lse: Tensor,
    chosen: Tensor,
    grad: Tensor,
    grad_lse: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    out: Tensor,
    lse: Tensor,
    *rest: Any,
) -> tuple[Tensor, ...]:
    mask, scale, backend, skipping = _checked(
        q, k, v, [merged, grad, out], [merged_lse, grad_lse, lse], rest
    )
    shape = _chosen_shape(q, mask.starts, skipping.open_blocks)
    if (chosen.shape, chosen.dtype, chosen.device) != (shape, torch.int32, q.device):
        raise GzattnError("the backward pass got the opened blocks of other inputs")
    mask, scale = mask.host.widened(*q.shape[:2]), scale or q.shape[3] ** -0.5
    chosen = chosen.contiguous()
    problem = Problem(q, k, v, merged_lse, chosen, mask, scale, skipping.summaries, Means())
    padding = lse == -torch.inf
    g = grad.to(wide(q)).masked_fill(padding[..., None], 0)
    delta = (g * merged).sum(3) - grad_lse
    sums = [x.new_zeros(x.shape, dtype=wide(x)) for x in (q, k, v)]
    with torch.autocast(q.device.type, enabled=False):
        (native if backend == "native" else portable).backward(problem, grad, delta, sums)
    share = (lse - merged_lse).exp().masked_fill(padding, 0)  # of the listed keys
    of_lse = share * ((g * (out.to(g.dtype) - merged)).sum(3) + grad_lse.masked_fill(padding, 0))
    totals = zip([*sums, g * share[..., None], of_lse], (q, k, v, out, lse), strict=True)
    return tuple(total.to(x.dtype).contiguous() for total, x in totals)


def _fake_forward(
    q: Tensor, k: Tensor, v: Tensor, out: Tensor, lse: Tensor, *rest: Any
) -> tuple[Tensor, Tensor, Tensor]:
    shape = _chosen_shape(q, rest[TENSORS.index("starts")], rest[-1])
    return _like(out), _like(lse), q.new_empty(shape, dtype=torch.int32)


def _fake_backward(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(x.new_empty(x.shape) for x in arguments[5:10])


class _Skipped(transforms.Rule):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        end = 6 + len(TENSORS)
        ctx.numbers = inputs[end:]
        ctx.save_for_backward(*output, *inputs[1:end])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        found = torch.ops.gzattn.skipped_backward(*saved[:3], *grads[:2], *saved[3:], *ctx.numbers)
        return None, *found, *[None] * (len(TENSORS) + len(ctx.numbers))


_INPUTS = (
    "".join(f"Tensor {name}, " for name in ("q", "k", "v", "out", "lse", *TENSORS))
    + "SymInt length, SymInt block_size, SymInt link_heads, float? scale, str backend, "
    + "bool summaries, SymInt open_blocks"
)
_LIBRARY = torch.library.Library("gzattn", "FRAGMENT")
_LIBRARY.define(f"skipped({_INPUTS}) -> (Tensor, Tensor, Tensor)", tags=TAGS)
_LIBRARY.define(
    "skipped_backward(Tensor merged, Tensor merged_lse, Tensor chosen, Tensor grad, "
    f"Tensor grad_lse, {_INPUTS}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=TAGS,
)
_LIBRARY.impl("skipped", _forward, "CompositeExplicitAutograd")
_LIBRARY.impl("skipped_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake("gzattn::skipped", _fake_forward)
torch.library.register_fake("gzattn::skipped_backward", _fake_backward)
transforms.register(_LIBRARY, torch.ops.gzattn.skipped.default, 5, _Skipped)
transforms.register(_LIBRARY, torch.ops.gzattn.skipped_backward.default, 10)
