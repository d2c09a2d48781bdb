"""Living with PyTorch's compilers and tracers, which cannot follow bookkeeping on the host.

Nothing here imports the compiler before it is in use.
"""

import functools
import sys
from collections.abc import Callable
from typing import NoReturn, ParamSpec, TypeVar

import torch
from torch._C import _functorch
from torch.utils import _pytree as pytree

from gzattn import errors
from gzattn.errors import GzattnError

P = ParamSpec("P")
R = TypeVar("R")

ONNX = "ONNX export"


class _Untraceable(GzattnError, AssertionError):
    """torch.compile rewords most errors as internal ones, but lets an AssertionError through."""


def while_compiling(function: Callable[P, R]) -> Callable[P, R]:
    """As `torch.compiler.assume_constant_result`: it is run once, by the compiler itself."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def recorder() -> str:
    """What is recording this call as one program, with no room for Python in it, or nothing."""
    return _recorder(torch.compiler.is_dynamo_compiling())


@while_compiling
def _recorder(in_dynamo: bool) -> str:
    if "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export():
        return ONNX
    if torch.compiler.is_exporting():
        return "torch.export"
    if in_dynamo:
        whole = torch._dynamo.symbolic_convert.InstructionTranslator.current_tx().one_graph
        return "torch.compile(fullgraph=True)" if whole else ""
    if torch.jit.is_tracing():
        return "torch.jit.trace"
    modes = torch._C._TorchDispatchModeKey
    if torch._C._get_dispatch_mode(modes.PROXY) or _before_dispatch():
        return "make_fx"
    return "FakeTensorMode" if torch._C._get_dispatch_mode(modes.FAKE) else ""


def _before_dispatch() -> bool:
    """`make_fx(pre_dispatch=True)` keeps its mode on a stack of its own."""
    return torch._C._dispatch_tls_is_dispatch_key_included(torch._C.DispatchKey.PreDispatch)


def can_skip_dispatch(*tensors: torch.Tensor) -> bool:
    """Whether nothing but autograd would see an operator on these, so that it may be skipped."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not (transformed() or _before_dispatch()) and all(map(_is_plain, tensors))


def _is_plain(x: torch.Tensor) -> bool:
    """Whether its values lie in its memory. Autograd makes zeros that have none, as for `sgn`."""
    return type(x) is torch.Tensor and not (
        torch._C._dispatch_isTensorSubclassLike(x)  # also meta, batched, or under a dispatch mode
        or x._is_zerotensor()
        or x.is_neg()
    )


def untraced_shape(x: torch.Tensor) -> torch.Size:
    """For a choice that need not hold for later inputs, of which torch.jit.trace would warn."""
    if not torch.jit.is_tracing():
        return x.shape
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        return x.shape
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def transformed() -> bool:
    """Whether this is inside one of torch.func's transforms, or of forward-mode autograd."""
    dual = torch.autograd.forward_ad._current_level >= 0
    return dual or torch._C._are_functorch_transforms_active()


def refuse(message: str) -> NoReturn:
    """Raises a GzattnError, even where the compiler would put a message of its own in its place."""
    if torch.compiler.is_dynamo_compiling() and recorder():
        _stop_compiling(message)
    raise GzattnError(message)


@while_compiling
def _stop_compiling(message: str) -> None:
    raise _Untraceable(message)


@while_compiling
def warn(message: str) -> None:
    """A warning that does not break the graph."""
    errors.warn(message)


@while_compiling
def has_autocast(device: str) -> bool:
    """PyTorch 2.9 cannot compile this question."""
    return torch.amp.is_autocast_available(device)


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Like `torch.compiler.disable`."""
    message = f"gzattn's {function.__qualname__} runs in Python: compile without fullgraph=True"

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not torch.compiler.is_dynamo_compiling():
            return function(*args, **kwargs)
        if recorder():
            refuse(message)
        return torch.compiler.disable(function)(*args, **kwargs)

    return wrapper


def outside_transforms(build: Callable[P, R]) -> Callable[P, R]:
    """Under torch.func, it gets plain tensors and makes plain ones: a mask has no derivative."""

    @functools.wraps(build)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not torch._C._are_functorch_transforms_active():
            return build(*args, **kwargs)
        args, kwargs = pytree.tree_map_only(torch.Tensor, _unwrapped, (args, kwargs))
        with torch._C._DisableFuncTorch():
            return build(*args, **kwargs)

    return wrapper


def _unwrapped(x: torch.Tensor) -> torch.Tensor:
    while _functorch.is_functorch_wrapped_tensor(x):
        if _functorch.is_batchedtensor(x):
            raise GzattnError("vmap cannot map over masks: build one for the whole batch outside")
        if _functorch.is_functionaltensor(x):
            torch._sync(x)  # writes through its views are pending
        x = _functorch.get_unwrapped(x)
    return x
