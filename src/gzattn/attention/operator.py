"""The PyTorch operators gzattn::attention and gzattn::attention_backward.

They hide a back end's bookkeeping from compilers and tracers. A traced program calls them without
`gzattn.attention`, so they check their arguments themselves. A back end here is a module with:

- `obstacle(q)`: why it cannot take these inputs, or nothing.
- `forward([q, k, v], out, stats, lse, mask, scale)` fills `out`, `lse` unless it is None, and
  `stats`, float32 [batch, heads, queries, 2], with whatever its backward pass needs.
- `backward([q, k, v], out, stats, grad, grad_lse, grad_q, mask, scale)` fills `grad_q`, and gives
  the gradients of k and v, in any floating type and perhaps with features to spare.

It gets values as wide as the keys, and a mask of the inputs' batch and heads, on the CPU:
`mask.on(q.device)` gives it on theirs.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn._compile import can_skip_dispatch, recorder, transformed
from gzattn.attention import native, sdpa, transforms, triton
from gzattn.attention.checks import (
    SMALLEST_SCALE,
    check_inputs,
    check_layout,
    check_lists,
    check_tensors,
    needs_grad,
)
from gzattn.errors import GzattnError
from gzattn.masks.layout import TENSORS, Layout

BACKENDS: dict[str, Any] = {"native": native, "triton": triton, "sdpa": sdpa}


def attend(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Layout,
    scale: float | None,
    backend: str,
    lse: bool,
    checked: bool,
) -> tuple[Tensor, Tensor]:
    """The output, and the log-sum-exp or an empty tensor.

    The operator's dispatch takes as long as a decoding step, so it is skipped for plain inputs that
    have been `checked` by `check_inputs`. Only the caller knows that: a compiled one leaves the
    check to the operator, and after a graph break the compiler may run this function uncompiled.
    """
    if checked and not mask.unchecked and can_skip_dispatch(q, k, v):
        check_lists(mask, q.shape[2])
        if needs_grad(q, k, v):
            return _Direct.apply(q, k, v, mask.host, scale, backend, lse)
        return _run_forward(q, k, v, mask, scale, backend, lse)[:2]
    if not (recorder() or torch.compiler.is_compiling() or q.is_meta or transformed()):
        mask = mask.host.interned()
    fields = (*mask.tensors, *mask.numbers)
    return torch.ops.gzattn.attention(q, k, v, *fields, scale, backend, lse)[:2]


class _Direct(torch.autograd.Function):
    """Both passes without the operators, as long as nothing observes them."""

    @staticmethod
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
        out, sums, stats = _run_forward(q, k, v, *rest)
        *ctx.rest, ctx.lse = rest
        ctx.save_for_backward(out, stats, q, k, v)
        if not ctx.lse:
            ctx.mark_non_differentiable(sums)
        return out, sums

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (out, stats, *inputs), (mask, *rest) = ctx.saved_tensors, ctx.rest
        tensors = (out, stats, grads[0], grads[1] if ctx.lse else None, *inputs)
        if not torch.is_grad_enabled() and can_skip_dispatch(out, *grads):
            found = _run_backward(*tensors, mask, *rest)
        else:
            found = torch.ops.gzattn.attention_backward(
                *tensors, *mask.tensors, *mask.numbers, *rest
            )
        return *found, None, None, None, None


class _Attention(transforms.Rule):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        end = 4 + len(TENSORS)
        *ctx.numbers, ctx.lse = inputs[end:]
        ctx.save_for_backward(output[0], output[2], *inputs[1:end])
        ctx.mark_non_differentiable(*output[1 + ctx.lse :])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        out, stats, *inputs = ctx.saved_tensors
        found = torch.ops.gzattn.attention_backward(
            out, stats, grads[0], grads[1] if ctx.lse else None, *inputs, *ctx.numbers
        )
        return None, *found, *[None] * (len(TENSORS) + len(ctx.numbers) + 1)


def _checked(q: Tensor, k: Tensor, v: Tensor, *rest: Any) -> tuple[Layout, float | None, str]:
    *fields, scale, backend = rest
    mask = Layout.from_fields(*fields)
    check_tensors(q, k, v)
    check_layout(mask)
    check_inputs(q, k, v, mask)
    if backend not in BACKENDS or not (scale is None or SMALLEST_SCALE <= scale < math.inf):
        raise GzattnError(f"the operator takes no back end {backend!r} with a scale of {scale}")
    if reason := BACKENDS[backend].obstacle(q):
        raise GzattnError(f'{reason}: pass backend="sdpa"')
    check_lists(mask, q.shape[2], read=backend != "native")  # whose kernel reads them itself
    return mask, scale, backend


def _empty_like(q: Tensor, dim: int) -> Tensor:
    """Heads stay inside positions if they are in q, so that merging them again copies nothing."""
    batch, heads, queries, _ = q.shape
    if q.stride(1) < q.stride(2):
        strides = (queries * heads * dim, dim, heads * dim, 1)
        return q.new_empty_strided((batch, heads, queries, dim), strides)
    return q.new_empty((batch, heads, queries, dim))


def _padded(tensors: list[Tensor], dim: int) -> list[Tensor]:
    """Features of zero change neither scores nor the other features' sums."""
    return [x if x.shape[3] == dim else F.pad(x, (0, dim - x.shape[3])) for x in tensors]


def _cropped(x: Tensor, q: Tensor, dim: int) -> Tensor:
    return x if x.shape[3] == dim else _empty_like(q, dim).copy_(x[..., :dim])


def _new_outputs(q: Tensor, dim: int, lse: bool) -> tuple[Tensor, Tensor, Tensor]:
    rows, wide = q.shape[:3], torch.float64 if q.dtype == torch.float64 else torch.float32
    stats = q.new_empty((*rows, 2), dtype=torch.float32)
    return _empty_like(q, dim), q.new_empty(rows if lse else 0, dtype=wide), stats


def _run_forward(
    q: Tensor, k: Tensor, v: Tensor, mask: Layout, scale: float | None, backend: str, lse: bool
) -> tuple[Tensor, Tensor, Tensor]:
    batch, heads, _, dim = q.shape
    wide = max(dim, v.shape[3])
    out, sums, stats = _new_outputs(q, wide, lse)
    inputs, mask = _padded([q, k, v], wide), mask.host.widened(batch, heads)
    BACKENDS[backend].forward(inputs, out, stats, sums if lse else None, mask, scale or dim**-0.5)
    return _cropped(out, q, v.shape[3]), sums, stats


def _forward(q: Tensor, k: Tensor, v: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    return _run_forward(q, k, v, *_checked(q, k, v, *rest[:-1]), rest[-1])


def _backward(
    out: Tensor,
    stats: Tensor,
    grad: Tensor,
    grad_lse: Tensor | None,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    *rest: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    checked = _checked(q, k, v, *rest)
    like_out, like_lse, like_stats = _new_outputs(q.to("meta"), v.shape[3], True)
    for x, like in ((out, like_out), (grad, like_out), (stats, like_stats), (grad_lse, like_lse)):
        if x is not None and (x.shape, x.dtype, x.device) != (like.shape, like.dtype, q.device):
            raise GzattnError("the backward pass got results or gradients of other inputs")
    return _run_backward(out, stats, grad, grad_lse, q, k, v, *checked)


def _run_backward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """As `_backward`, with the mask as a Layout."""
    out, stats, grad, grad_lse, q, k, v, mask, scale, backend = arguments
    batch, heads, _, dim = q.shape
    wide = max(dim, v.shape[3])
    *inputs, out, grad = _padded([q, k, v, out, grad], wide)
    grad_q, mask = _empty_like(q, wide), mask.host.widened(batch, heads)
    sums = BACKENDS[backend].backward(
        inputs, out, stats, grad, grad_lse, grad_q, mask, scale or dim**-0.5
    )
    grad_k, grad_v = (
        (total if total.shape == x.shape else total[..., : x.shape[3]]).to(x.dtype).contiguous()
        for total, x in zip(sums, (k, v), strict=True)
    )
    return _cropped(grad_q, q, dim), grad_k, grad_v


def _fake_forward(q: Tensor, k: Tensor, v: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    if rest[0].device.type == "meta" != q.device.type:  # one meta tensor leads a real call here
        raise GzattnError("the mask is on the meta device: move it to that of the inputs")
    return _new_outputs(q, v.shape[3], rest[-1])


def _fake_backward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    q, k, v = arguments[4:7]
    return _empty_like(q, q.shape[3]), k.new_empty(k.shape), v.new_empty(v.shape)


_INPUTS = (
    "".join(f"Tensor {name}, " for name in ("q", "k", "v", *TENSORS))
    + "SymInt length, SymInt block_size, SymInt link_heads, float? scale, str backend"
)
TAGS = (torch.Tag.cudagraph_unsafe,)  # a replay would skip the planning for a new mask
_LIBRARY = torch.library.Library("gzattn", "DEF")
_LIBRARY.define(f"attention({_INPUTS}, bool lse) -> (Tensor, Tensor, Tensor)", tags=TAGS)
_LIBRARY.define(
    f"attention_backward(Tensor out, Tensor stats, Tensor grad, Tensor? grad_lse, {_INPUTS}) "
    "-> (Tensor, Tensor, Tensor)",
    tags=TAGS,
)
_LIBRARY.impl("attention", _forward, "CompositeExplicitAutograd")
_LIBRARY.impl("attention_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake("gzattn::attention", _fake_forward)
torch.library.register_fake("gzattn::attention_backward", _fake_backward)
transforms.register(_LIBRARY, torch.ops.gzattn.attention.default, 3, _Attention)
transforms.register(_LIBRARY, torch.ops.gzattn.attention_backward.default, 7)
