"""The layers around attention on the C++ kernel, for a model in fp32 on a CPU.

They give what the modules give, up to rounding, with fewer passes over memory. They read the
modules' weights and do not call them, so only a model that nobody has altered may use them.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gzattn import _native
from gzattn.attention.native import machine

_TASKS = 16  # that the gradient of a weight is cut into, if there are enough rows
_SLAB_ROWS = 256  # fewer would not pay for a partial sum of their own


def fits(x: Tensor) -> bool:
    return (
        not torch.compiler.is_compiling()
        and x.is_cpu
        and x.dtype == torch.float32
        and not torch.is_autocast_enabled("cpu")
        and not _native.MISSING
    )


def _product(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    transposed: bool = True,
    gelu: bool = False,
    slopes: Tensor | None = None,
    factors: Tensor | None = None,
    residual: Tensor | None = None,
) -> Tensor:
    """As `Linear` in csrc/layers/layers.h."""
    columns, depth = weight.shape if transposed else reversed(weight.shape)
    out = x.new_empty((*x.shape[:-1], columns))
    given = {"x": x, "weight": weight, "bias": bias, "factors": factors, "residual": residual}
    inputs = {name: own.contiguous() for name, own in given.items() if own is not None}
    sizes = {"rows": x.numel() // depth, "depth": depth, "columns": columns}
    options = {"transposed": transposed, "gelu": gelu, "out": out, "slopes": slopes}
    _native.kernel.linear(*machine(), sizes | options | inputs)
    return out


def _weight_grads(x: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """Of the weight and the bias of a layer that took `x`."""
    x, grad, kernel = x.contiguous(), grad.contiguous(), _native.kernel
    depth, columns = x.shape[-1], grad.shape[-1]
    rows, parts = (
        x.numel() // depth,
        -(-depth // kernel.GRAD_SIDE) * -(-columns // kernel.GRAD_SIDE),
    )
    slabs = max(min(_TASKS // parts, rows // _SLAB_ROWS), 1)
    weight = x.new_empty((slabs, columns, depth + -depth % kernel.BAND))
    bias = x.new_empty((slabs, columns + -columns % kernel.BAND))
    sizes = {"rows": rows, "depth": depth, "columns": columns, "slabs": slabs}
    kernel.weight_grads(*machine(), dict(sizes, x=x, grad=grad, weight=weight, bias=bias))
    return weight[..., :depth].sum(0), bias[:, :columns].sum(0)


class Linear(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, residual: Tensor | None
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        return _product(x, weight, bias, residual=residual)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        grads = (_product(grad, weight, transposed=False), *_weight_grads(x, grad), grad)
        return tuple(
            g if used else None for g, used in zip(grads, ctx.needs_input_grad, strict=True)
        )


class FeedForward(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, residual: Tensor | None, needs_grad: bool, *w: Tensor
    ) -> Tensor:
        up, up_bias, down, down_bias = w
        slopes = x.new_empty((*x.shape[:-1], len(up))) if needs_grad else None
        hidden = _product(x, up, up_bias, gelu=True, slopes=slopes)
        ctx.save_for_backward(x, hidden, slopes, up, down)
        return _product(hidden, down, down_bias, residual=residual)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, hidden, slopes, up, down = ctx.saved_tensors
        of_down = _weight_grads(hidden, grad)
        inner = _product(grad, down, transposed=False, factors=slopes)
        of_x, of_up = _product(inner, up, transposed=False), _weight_grads(x, inner)
        return of_x, grad if ctx.needs_input_grad[1] else None, None, *of_up, *of_down


class QKV(torch.autograd.Function):
    """Gives q, k and v, [batch, length, heads, head_dim] each.

    q and k are rotated in place, and rotated back on the way into one gradient for all three.
    """

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, table: Tensor | None, heads: int
    ) -> tuple[Tensor, ...]:
        ctx.save_for_backward(x, weight, table)
        qkv = _product(x, weight, bias).unflatten(2, (3, heads, -1))
        if table is not None:
            _complex(qkv[:, :, :2]).mul_(torch.view_as_complex(table)[:, None])
        return qkv.unbind(2)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, table = ctx.saved_tensors
        joined = x.new_empty((*x.shape[:2], 3, *grads[0].shape[2:]))
        back = None if table is None else torch.view_as_complex(table).conj_physical()
        for own, grad, rotation in zip(joined.unbind(2), grads, (back, back, None), strict=True):
            if rotation is None:
                own.copy_(grad)
            else:
                torch.mul(_complex(grad), rotation, out=_complex(own))
        grad = joined.flatten(2)
        return _product(grad, weight, transposed=False), *_weight_grads(x, grad), None, None


def _complex(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.unflatten(-1, (-1, 2)))
