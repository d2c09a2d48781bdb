"""The operators' rules for autograd and vmap.

`torch.library.register_autograd` fails under torch.func.grad and drops tangents, which would read
as a derivative of zero. These rules act on one level of transforms and hand the call down to the
next, as PyTorch's own operators do. So they also hold in compiled, traced and exported programs.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from gzattn._compile import SingleLevelFunction, autograd_kernel
from gzattn.attention.checks import check_layout
from gzattn.errors import GzattnError
from gzattn.masks.layout import NUMBERS, TENSORS, Layout

MASK_FIELDS = len(TENSORS) + len(NUMBERS)
_OPTIONS = 10  # the arguments that follow the mask
_LIBRARY = torch.library.Library("gzattn", "DEF")


class Rule(SingleLevelFunction):
    """Its first argument runs the operator on the others.

    As it stands, it is the rule of a backward pass. That of a forward pass overrides three methods.
    """

    @staticmethod
    def complete(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """The operator's arguments, as `forward` is to get them."""
        return arguments

    @staticmethod
    def forward(run: Callable[..., Any], *arguments: Any) -> Any:
        return run(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        """There is nothing to save."""

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        raise GzattnError('this back end has no second derivative: pass backend="reference"')

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise GzattnError('this back end has no forward-mode derivative: pass backend="reference"')


def _batched(operator: Any, info: Any, dims: tuple[int | None, ...], *arguments: Any) -> Any:
    """The mapped dimension joins the batch of the arguments that come before the mask."""
    copies, end = info.batch_size, len(arguments) - _OPTIONS
    first = end - MASK_FIELDS
    if any(dim is not None for dim in dims[first:end]):
        raise GzattnError("vmap cannot map over a mask: give it None in in_dims")

    def joined(x: Tensor | None, dim: int | None) -> Tensor | None:
        if x is None:
            return None
        return (x.expand(copies, *x.shape) if dim is None else x.movedim(dim, 0)).flatten(0, 1)

    mask = Layout(*arguments[first:end])
    check_layout(mask)
    if mask.batch > 1:
        mask = mask.repeated(copies, 1)
    inputs = map(joined, arguments[:first], dims)
    results = operator(*inputs, *mask.tensors, *mask.numbers, *arguments[end:])
    split = tuple(x.unflatten(0, (copies, x.shape[0] // copies)) for x in results)
    return split, (0,) * len(split)


def define(schema: str, run: Any, fake: Any, rule: type[Rule] = Rule) -> None:
    """An operator that takes tensors [batch, ...], a mask, and then a call's options."""
    # A CUDA graph's replay would skip the planning for a new mask.
    name = _LIBRARY.define(schema, tags=[torch.Tag.cudagraph_unsafe])
    operator = getattr(torch.ops.gzattn, name).default
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    _LIBRARY.impl(name, autograd_kernel(operator, rule), "Autograd", with_keyset=True)
    torch.library.register_fake(operator, fake, lib=_LIBRARY)
    torch.library.register_vmap(operator, functools.partial(_batched, operator), lib=_LIBRARY)
