"""Living with PyTorch's compilers and tracers, which cannot follow bookkeeping on the host.

PyTorch's private names are used here alone. Nothing imports the compiler before it is in use.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch._C import _functorch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.utils import _pytree as pytree

from gzattn import errors
from gzattn.errors import GzattnError

P = ParamSpec("P")
R = TypeVar("R")

SingleLevelFunction = torch.autograd.function._SingleLevelFunction
_MODES, _PRE_DISPATCH = torch._C._TorchDispatchModeKey, torch._C.DispatchKey.PreDispatch


class _Untraceable(GzattnError, AssertionError):
    """torch.compile rewords most errors as internal ones, but lets an AssertionError through."""


def while_compiling(function: Callable[P, R]) -> Callable[P, R]:
    """As `torch.compiler.assume_constant_result`: it is run once, by the compiler itself."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_recorded() -> bool:
    """Whether this call becomes part of a program, which will get other values."""
    return torch.compiler.is_compiling() or bool(_recorder(False))


def recorder() -> str:
    """What is recording this call as one program, with no room for Python in it, or nothing."""
    return _recorder(torch.compiler.is_dynamo_compiling())


@while_compiling
def _recorder(in_dynamo: bool) -> str:
    if torch.compiler.is_exporting():
        return "torch.export"
    if in_dynamo:
        whole = torch._dynamo.symbolic_convert.InstructionTranslator.current_tx().one_graph
        return "torch.compile(fullgraph=True)" if whole else ""
    if torch._C._is_tracing():
        return "torch.jit.trace"
    # make_fx(pre_dispatch=True) keeps its mode on a stack of its own.
    early = torch._C._dispatch_tls_is_dispatch_key_included(_PRE_DISPATCH)
    if not (early or torch._C._len_torch_dispatch_stack()):
        return ""
    if early or torch._C._get_dispatch_mode(_MODES.PROXY):
        return "make_fx"
    return "FakeTensorMode" if torch._C._get_dispatch_mode(_MODES.FAKE) else ""


@while_compiling
def in_onnx_export() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def can_skip_dispatch(*tensors: torch.Tensor) -> bool:
    """Whether nothing but autograd would see an operator on these, unless `is_recorded`."""
    return not transformed() and all(map(_is_plain, tensors))


def _is_plain(x: torch.Tensor) -> bool:
    """Whether its values lie in its memory. Autograd makes zeros that have none, as for `sgn`."""
    return type(x) is torch.Tensor and not (
        torch._C._dispatch_isTensorSubclassLike(x)  # also meta, batched, or under a dispatch mode
        or x._is_zerotensor()
        or x.is_neg()
    )


def is_differentiated(x: torch.Tensor) -> bool:
    """In either mode. A tensor under vmap would not say so itself."""
    while _functorch.is_batchedtensor(x):
        x = _functorch.get_unwrapped(x)
    tangent = forward_ad.unpack_dual(x).tangent
    return tangent is not None or (x.requires_grad and torch.is_grad_enabled())


def in_backward_pass() -> bool:
    """As when activation checkpointing runs a forward pass again."""
    return torch._C._current_graph_task_id() != -1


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
    return forward_ad._current_level >= 0 or under_torch_func()


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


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


def without_autocast(device: str) -> contextlib.AbstractContextManager[Any]:
    """Turning it off takes as long as a small operation, so that is done only where it is on."""
    on = has_autocast(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if on else contextlib.nullcontext()


def version(x: torch.Tensor) -> int:
    """How often it has been changed in place."""
    return x._version


def is_shared(x: torch.Tensor) -> bool:
    """Whether another tensor, or an array, lies in its memory. Autograd counts as one."""
    storage = x.untyped_storage()  # which is a second user
    return x.requires_grad or torch._C._storage_Use_Count(storage._cdata) > 2


def mark_sizes_dynamic(x: torch.Tensor) -> None:
    """As torch.export's Dim.AUTO marks them."""
    vars(x)["_dynamo_weak_dynamic_indices"] = set(range(x.ndim))


def has_bf16_instructions() -> bool:
    return torch.cpu._is_avx512_bf16_supported()


def mark_static_address(x: torch.Tensor) -> None:
    torch._dynamo.mark_static_address(x)


def forward_hooks(model: torch.nn.Module) -> list[dict[Any, Any]]:
    """The live tables of the hooks that run around its modules' forward passes."""
    every = torch.nn.modules.module
    hooks: list[dict[Any, Any]] = [every._global_forward_hooks, every._global_forward_pre_hooks]
    for module in model.modules():
        hooks += [module._forward_hooks, module._forward_pre_hooks]
    return hooks


def recompile_limit(limit: int) -> contextlib.AbstractContextManager[Any]:
    return torch._dynamo.config.patch(recompile_limit=limit)


@contextlib.contextmanager
def autograd_in_operator(device: str) -> Iterator[None]:
    """Lets an operator's backward pass differentiate a forward pass of its own."""
    with (
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.AutogradFunctionality, False),
        forward_ad._set_fwd_grad_enabled(False),  # the operator's rule refuses tangents
        torch.enable_grad(),
        without_autocast(device),
    ):
        yield


@contextlib.contextmanager
def hidden_from_checkpoints() -> Iterator[None]:
    """For work that is not repeated. A checkpoint counts saved tensors, and may count operators."""
    hooks = torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda x: x)
    with hooks, torch.utils._python_dispatch._disable_current_modes():
        yield


def autograd_kernel(operator: Any, rule: Any) -> Callable[..., Any]:
    """Applies a SingleLevelFunction to a function that runs `operator`, and to its arguments."""

    def kernel(keys: torch._C.DispatchKeySet, *arguments: Any) -> Any:
        backward, forward = torch.is_grad_enabled(), forward_ad._is_fwd_grad_enabled()

        def run(*arguments: Any) -> Any:
            with (  # a rule turns both modes off, but outer transforms need them
                torch.set_grad_enabled(backward),
                forward_ad._set_fwd_grad_enabled(forward),
                torch._C._AutoDispatchBelowAutograd(),
            ):
                return operator.redispatch(keys & torch._C._after_autograd_keyset, *arguments)

        with enable_single_level_autograd_function():
            return rule.apply(run, *rule.complete(arguments))

    return kernel


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Like `torch.compiler.disable`."""
    name = function.__qualname__

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not torch.compiler.is_dynamo_compiling():
            return function(*args, **kwargs)
        if by := recorder():
            refuse(f"gzattn's {name} runs in Python, which {by} cannot record: call it outside")
        return torch.compiler.disable(function)(*args, **kwargs)

    return wrapper


def outside_transforms(build: Callable[P, R]) -> Callable[P, R]:
    """Under torch.func, it gets plain tensors and makes plain ones: a mask has no derivative."""

    @functools.wraps(build)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not under_torch_func():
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
