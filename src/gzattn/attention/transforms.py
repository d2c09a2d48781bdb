"""The operators' rules for autograd and vmap.

`torch.library.register_autograd` fails under torch.func.grad and drops tangents, which would read
as a derivative of zero. These rules act on one level of transforms and hand the call down to the
next, as PyTorch's own operators do. So they also hold in compiled, traced and exported programs.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from gzattn._compile import SingleLevelFunction, autograd_kernel
from gzattn.attention.checks import check_layout
from gzattn.errors import GzattnError
from gzattn.masks.layout import TENSORS, Layout

MASK_FIELDS = len(TENSORS) + 3  # among the arguments: its tensors, and then its numbers
OWN_PRIORS = 9  # their place among the arguments that follow the mask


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


def _batched(operator: Any, count: int) -> Callable[..., Any]:
    """The mapped dimension joins the batch of the first `count` arguments; the mask's follow."""

    def rule(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> Any:
        copies, end = info.batch_size, count + MASK_FIELDS
        if any(dim is not None for dim in dims[count:end]):
            raise GzattnError("vmap cannot map over a mask: give it None in in_dims")
        joined = list(arguments)
        for n, (x, dim) in enumerate(zip(arguments, dims, strict=False)):
            if x is not None and (n < count or n == end + OWN_PRIORS):
                stack = x.expand(copies, *x.shape) if dim is None else x.movedim(dim, 0)
                joined[n] = stack.flatten(0, 1)
        mask = Layout(*arguments[count:end])
        check_layout(mask)
        if mask.batch > 1:
            mask = mask.repeated(copies, 1)
        results = operator(*joined[:count], *mask.tensors, *mask.numbers, *joined[end:])
        split = tuple(x.unflatten(0, (copies, x.shape[0] // copies)) for x in results)
        return split, (0,) * len(split)

    return rule


def register(
    library: torch.library.Library, operator: Any, count: int, rule: type[Rule] = Rule
) -> None:
    """For an operator that takes `count` tensors [batch, ...], and then a mask."""
    library.impl(operator, autograd_kernel(operator, rule), "Autograd", with_keyset=True)
    torch.library.register_vmap(operator, _batched(operator, count), lib=library)
