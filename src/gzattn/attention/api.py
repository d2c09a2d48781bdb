"""Check the arguments, choose a back end, and call it."""

import math
import numbers
from typing import Literal, overload

import torch
from torch import Tensor

from gzattn._compile import (
    ONNX,
    eager,
    has_autocast,
    outside_transforms,
    recorder,
    refuse,
    transformed,
    warn,
)
from gzattn.attention import flex, native, operator, reference, sdpa, skipped, triton
from gzattn.attention.checks import (
    DTYPES,
    SMALLEST_SCALE,
    check_inputs,
    check_layout,
    check_lists,
    check_tensors,
)
from gzattn.masks import Mask
from gzattn.masks.layout import Layout

BACKENDS = ("auto", "native", "triton", "flex", "sdpa", "reference")


@overload
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None = ...,
    backend: str = ...,
    *,
    return_lse: Literal[False] = ...,
    summaries: bool = ...,
    open_blocks: int = ...,
) -> Tensor: ...
@overload
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None = ...,
    backend: str = ...,
    *,
    return_lse: Literal[True],
    summaries: bool = ...,
    open_blocks: int = ...,
) -> tuple[Tensor, Tensor]: ...
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None = None,
    backend: str = "auto",
    *,
    return_lse: bool = False,
    summaries: bool = False,
    open_blocks: int = 0,
) -> Tensor | tuple[Tensor, Tensor]:
    """Causal attention over the blocks and links of `mask`.

    `q` is [batch, heads, queries, dim]; `k` and `v` are [batch, kv_heads, length, dim], where
    kv_heads divides heads, and `v` may have a dim of its own. Fewer queries than keys are the last
    positions. Padding gives zeros. A mask of one sequence or one head serves any number.
    `scale` defaults to 1 / sqrt(dim). `backend` is auto, native, triton, flex, sdpa or reference.
    With `return_lse`, each query's log-sum-exp of scores [batch, heads, queries] comes second.
    With `summaries`, each earlier block that the mask skips stands in as its mean key and value.
    Each query sees the real keys of the `open_blocks` skipped blocks whose means score highest.
    """
    skipping = skipped.check_options(summaries, open_blocks, backend)
    out, lse = run(q, k, v, mask, scale, backend, return_lse, skipping)
    return (out, lse) if return_lse else out


def run(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None,
    backend: str,
    return_lse: bool,
    skipping: skipped.Skipping | None,
) -> tuple[Tensor, Tensor]:
    """As `attention`. The log-sum-exp may be empty unless it is asked for."""
    return_lse = return_lse or skipping is not None
    if not isinstance(mask, Mask):
        refuse(
            f"mask must be a gzattn.Mask, not {type(mask).__name__}: "
            "make one with build_mask or Mask.from_blocks"
        )
    check_tensors(q, k, v)
    device = q.device.type
    if has_autocast(device) and torch.is_autocast_enabled(device):
        dtype = torch.get_autocast_dtype(device)  # as SDPA does; autocast leaves fp64 alone
        q, k, v = (x.to(dtype) if x.dtype in DTYPES[:3] else x for x in (q, k, v))
    recorded = torch.compiler.is_dynamo_compiling() or torch.jit.is_tracing()
    if not recorded:  # else the operator checks each later call
        check_inputs(q, k, v, mask.layout)
    if scale is not None:
        if not isinstance(scale, numbers.Real) or not abs(scale) < math.inf:
            refuse(f"scale must be a finite number or None, not {scale!r}")
        q, scale = (q * scale, 1.0) if scale < SMALLEST_SCALE else (q, float(scale))
    if backend not in BACKENDS:
        refuse(f"unknown backend {backend!r}: choose from {', '.join(BACKENDS)}")
    if (recorded or torch.compiler.is_compiling()) and recorder() == ONNX:
        refuse("ONNX has no sparse attention: export SDPA, with mask.to_bias() as an input")
    backend = _choose(q, k, v, mask.layout, backend, return_lse)
    if skipping and backend == "reference":
        return skipped.define(q, k, v, _checked(q, k, v, mask.layout), scale, skipping)
    if backend in operator.BACKENDS:
        listed = operator.attend(q, k, v, mask.layout, scale, backend, return_lse, not recorded)
    else:
        listed = _attend_eagerly(q, k, v, mask.layout, scale, backend, return_lse)
    if skipping is None:
        return listed
    return skipped.extend((q, k, v), listed, mask.layout, scale, backend, skipping)


def _choose(q: Tensor, k: Tensor, v: Tensor, mask: Layout, backend: str, lse: bool) -> str:
    """Only `auto` may step down, and it says so. "causal" is PyTorch's own dense kernel."""
    on_cpu = q.device.type == "cpu"
    if backend == "reference":
        if by := recorder():
            refuse(f'{by} cannot record the reference back end: pass backend="sdpa"')
        return backend
    if backend == "sdpa" or (backend == "auto" and not on_cpu):
        plain = not (torch.compiler.is_compiling() or mask.unchecked or transformed() or recorder())
        if plain and mask.is_dense and q.shape[2] == mask.length and not lse:
            return "causal"
    if backend == "triton" or (backend == "auto" and triton.is_preferred(q)):
        if not (reason := triton.failure(q, k, v, mask)):
            return "triton"
        if backend == "triton":
            refuse(f'{reason}: pass backend="sdpa"')
        warn(f"{reason}, so attention steps down from the triton back end")
    if backend == "sdpa":
        return backend
    may_look = backend == "auto" and not (on_cpu or recorder())  # a recording serves any size
    if may_look and q.shape[2] < min(mask.length, mask.block_size + 1):
        return "sdpa"  # which in decoding reads only the listed keys
    if backend == "native" or (backend == "auto" and on_cpu):
        wanted, reason = "native", native.obstacle(q)
    else:
        wanted, reason = "flex", _flex_obstacle(q, k, v, mask, lse)
    if not reason:
        return wanted
    if backend != "auto":
        refuse(f'{reason}: pass backend="sdpa"')
    warn(f"{reason}, so attention uses the slower sdpa back end")
    return "sdpa"


def _flex_obstacle(q: Tensor, k: Tensor, v: Tensor, mask: Layout, lse: bool) -> str:
    if by := recorder():
        return f"{by} cannot record the flex back end"
    if transformed():
        return "the flex back end does not run under torch.func or forward-mode autograd"
    if lse:
        return "the flex back end gives no log-sum-exp"
    return _obstacle_to_flex(q, k, v, _checked(q, k, v, mask))


_obstacle_to_flex = eager(flex.obstacle)


@eager
def _checked(q: Tensor, k: Tensor, v: Tensor, mask: Layout) -> Layout:
    """Plain tensors on the CPU, checked as the operator would check them."""
    check_layout(mask)
    check_inputs(q, k, v, mask)
    if transformed():
        mask = outside_transforms(Layout.from_fields)(*mask.tensors, *mask.numbers)
    outside_transforms(check_lists)(mask, q.shape[2])
    return mask.host


@eager
def _attend_eagerly(
    q: Tensor, k: Tensor, v: Tensor, mask: Layout, scale: float | None, backend: str, lse: bool
) -> tuple[Tensor, Tensor]:
    """The back ends that are made of PyTorch's own differentiable operations."""
    mask = outside_transforms(_checked(q, k, v, mask).widened)(*q.shape[:2])
    scale = q.shape[3] ** -0.5 if scale is None else scale
    padded = bool(mask.lengths.min() < mask.length)
    if padded:  # padding may hold anything, and a zero weight does not cancel a NaN
        padding = torch.arange(mask.length, device="cpu") >= mask.lengths[:, None]
        padding = padding[:, None, :, None].to(q.device)
        q, k, v = (x.masked_fill(padding[:, :, -x.shape[2] :], 0) for x in (q, k, v))
    sums = q.new_empty(0)
    if backend == "reference":
        out, sums = reference.attend(q, k, v, mask, scale)
    elif backend == "flex":
        out = flex.attend(q, k, v, mask, scale)
    else:
        out = sdpa.causal(q, k, v, scale)
    if padded:
        padding = padding[:, :, -q.shape[2] :]
        out = out.masked_fill(padding, 0)
        sums = sums.masked_fill(padding[..., 0], -torch.inf) if lse else sums
    return out, sums
