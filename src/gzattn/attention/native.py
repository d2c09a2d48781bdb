"""The C++ kernel, as the PyTorch operators gzattn::attention and gzattn::attention_backward."""

import os
from typing import Any

import torch
from torch import Tensor

from gzattn.errors import GzattnError
from gzattn.masks.layout import Layout

try:
    import gzattn._kernel as _kernel
except ImportError as error:
    _MISSING = (
        f"gzattn's C++ kernel is not available ({error}; to build it, reinstall gzattn with "
        "GCC or Clang present)"
    )
else:
    _MISSING = ""

_DTYPES = (torch.float32, torch.bfloat16, torch.float16)  # in the order of the kernel's DType


def obstacle(q: Tensor) -> str:
    """Why the kernel cannot take these inputs, or nothing."""
    if q.device.type != "cpu":
        return f"the native kernel runs on the CPU, not on {q.device.type}"
    if q.dtype not in _DTYPES:
        return f"the native kernel takes float32, bfloat16 and float16, not {q.dtype}"
    return _MISSING


def instruction_sets() -> list[str]:
    """The builds that this processor can run, fastest first."""
    return [] if _MISSING else _kernel.instruction_sets()


def instruction_set() -> str:
    """The build in use."""
    known = instruction_sets()
    name = os.environ.get("GZATTN_ISA") or known[0]
    if name not in known:
        raise GzattnError(
            f"GZATTN_ISA is {name!r}, which this processor cannot run: "
            f"unset it, or choose from {', '.join(known)}"
        )
    return name


def burn(dtype: torch.dtype, rounds: int) -> float:
    """Runs bare multiply-adds of the kind used for `dtype` on all threads; gives their FLOPs."""
    return _kernel.burn(instruction_set(), torch.get_num_threads(), _DTYPES.index(dtype), rounds)


def attend(q: Tensor, k: Tensor, v: Tensor, mask: Layout, scale: float) -> Tensor:
    lists = [mask.offsets, mask.indices, mask.head_group, mask.lengths]
    return torch.ops.gzattn.attention(q, k, v, *lists, mask.block_size, scale)[0]


def _launch(inputs: list[Tensor], outputs: list[Tensor], mask: tuple[Any, ...]) -> None:
    """The tensors are in the order of the kernel's Problem, and `mask` as in _MASK."""
    *lists, block_size, scale = mask
    inputs = [x if x.stride(3) == 1 else x.contiguous() for x in inputs]
    q, k = inputs[:2]
    batch, kv_heads, length, _ = k.shape
    groups = (len(lists[0]) - 1) // (batch * -(-length // block_size))
    sizes = (*q.shape, kv_heads, length, block_size, groups)
    _call(_DTYPES.index(q.dtype), sizes, scale, lists, inputs + outputs)


def _call(
    dtype: int, sizes: tuple[int, ...], scale: float, lists: list[Tensor], tensors: list[Tensor]
) -> None:
    addresses = [x.data_ptr() for x in lists]
    strided = [(x.data_ptr(), *x.stride()[:3]) for x in tensors]
    threads = torch.get_num_threads()
    _kernel.attend(instruction_set(), threads, dtype, sizes, scale, addresses, strided)


def _empty_like(q: Tensor) -> Tensor:
    """Heads stay inside positions if they are in q, so that merging them again copies nothing."""
    _, heads, queries, dim = q.shape
    if q.stride(1) < q.stride(2):
        strides = (queries * heads * dim, dim, heads * dim, 1)
        return q.new_empty_strided(q.shape, strides)
    return q.new_empty(q.shape)


def _new_outputs(q: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return _empty_like(q), q.new_empty((*q.shape[:3], 2), dtype=torch.float32)


def _forward(q: Tensor, k: Tensor, v: Tensor, *mask: Any) -> tuple[Tensor, Tensor]:
    out, stats = _new_outputs(q)
    _launch([q, k, v], [out, stats], mask)
    return out, stats


def _new_grads(q: Tensor, k: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Those of k and v are summed in fp32, with rows padded to whole vectors."""
    shape = (*k.shape[:3], (k.shape[3] + _kernel.BAND - 1) // _kernel.BAND * _kernel.BAND)
    grad_k, grad_v = (k.new_empty(shape, dtype=torch.float32) for _ in range(2))
    return _empty_like(q), grad_k, grad_v


def _backward(
    q: Tensor, k: Tensor, v: Tensor, out: Tensor, stats: Tensor, grad: Tensor, *mask: Any
) -> tuple[Tensor, Tensor, Tensor]:
    grads = _new_grads(q, k)
    _launch([q, k, v, out, stats, grad], list(grads), mask)
    return grads


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    *tensors, ctx.block_size, ctx.scale = inputs
    ctx.save_for_backward(*tensors, *output)
    ctx.mark_non_differentiable(output[1])


def _differentiate(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    q, k, v, *lists, out, stats = ctx.saved_tensors
    grad_q, *sums = torch.ops.gzattn.attention_backward(
        q, k, v, out, stats, grad, *lists, ctx.block_size, ctx.scale
    )
    return grad_q, *(x[..., : k.shape[3]].to(k.dtype) for x in sums), *[None] * (len(lists) + 2)


def _refuse(*_: Any) -> None:
    raise GzattnError('the kernel has no second derivative: pass backend="reference" for one')


_MASK = (
    "Tensor offsets, Tensor indices, Tensor head_group, Tensor lengths, SymInt block_size, "
    "float scale"
)
_LIBRARY = torch.library.Library("gzattn", "DEF")
_LIBRARY.define(f"attention(Tensor q, Tensor k, Tensor v, {_MASK}) -> (Tensor, Tensor)")
_LIBRARY.define(
    "attention_backward(Tensor q, Tensor k, Tensor v, Tensor out, Tensor stats, Tensor grad, "
    f"{_MASK}) -> (Tensor, Tensor, Tensor)"
)
_LIBRARY.impl("attention", _forward, "CPU")
_LIBRARY.impl("attention_backward", _backward, "CPU")
torch.library.register_fake("gzattn::attention", _new_outputs)
torch.library.register_fake("gzattn::attention_backward", _new_grads)
torch.library.register_autograd("gzattn::attention", _differentiate, setup_context=_save)
torch.library.register_autograd("gzattn::attention_backward", _refuse)
