"""The C++ kernel, for the CPU."""

import functools
import os

import torch
from torch import Tensor

from gzattn import _native
from gzattn.errors import GzattnError
from gzattn.masks.layout import Layout

_DTYPES = (torch.float32, torch.bfloat16, torch.float16)  # in the order of the kernel's DType


def obstacle(q: Tensor) -> str:
    """Why the kernel cannot take these inputs, or nothing."""
    if q.device.type != "cpu":
        return f"the native kernel runs on the CPU, not on {q.device.type}"
    if q.dtype not in _DTYPES:
        return f"the native kernel takes float32, bfloat16 and float16, not {q.dtype}"
    return _native.MISSING


@functools.cache
def instruction_sets() -> list[str]:
    """The builds that this processor can run, fastest first."""
    return [] if _native.MISSING else _native.kernel.instruction_sets()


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
    threads = torch.get_num_threads()
    return _native.kernel.burn(instruction_set(), threads, _DTYPES.index(dtype), rounds)


def forward(
    inputs: list[Tensor], out: Tensor, stats: Tensor, lse: Tensor | None, mask: Layout, scale: float
) -> None:
    _launch(inputs, [out, stats], mask, scale, decodes=_decodes(out))
    if lse is not None:
        top, inverse = stats.unbind(3)
        lse.copy_(top * scale - inverse.log()).masked_fill_(inverse == 0, -torch.inf)


def backward(
    inputs: list[Tensor],
    out: Tensor,
    stats: Tensor,
    grad: Tensor,
    grad_lse: Tensor | None,
    grad_q: Tensor,
    mask: Layout,
    scale: float,
) -> tuple[Tensor, Tensor]:
    if _decodes(out):  # the tiles must find their own bits again, and decoding rounds otherwise
        out, stats = out.new_empty(out.shape), stats.new_empty(stats.shape)
        _launch(inputs, [out, stats], mask, scale)
    *rows, dim = inputs[1].shape
    band = _native.kernel.BAND  # the sums' rows are padded to whole vectors
    sums = [stats.new_empty((*rows, -(-dim // band) * band)) for _ in range(2)]
    extra = [] if grad_lse is None else [grad_lse[..., None]]
    _launch([*inputs, out, stats, grad], [grad_q, *sums, *extra], mask, scale)
    return sums[0], sums[1]


def _decodes(q: Tensor) -> bool:
    return q.shape[2] <= _native.kernel.FEW_QUERIES


def _launch(
    inputs: list[Tensor], outputs: list[Tensor], mask: Layout, scale: float, decodes: bool = False
) -> None:
    """The tensors are in the order of the kernel's Problem."""
    inputs = [x if x.stride(3) == 1 else x.contiguous() for x in inputs]
    q, k = inputs[:2]
    counts = sizes(q.shape, k.shape[1], mask, decodes)
    _call(_DTYPES.index(q.dtype), counts, scale, mask.tensors, inputs + outputs)


def sizes(q: tuple[int, ...], kv_heads: int, mask: Layout, decodes: bool) -> tuple[int, ...]:
    """The kernel's Sizes, for queries of the shape `q`."""
    lists = (mask.length, mask.block_size, mask.blocks, mask.groups, mask.indices.shape[0])
    _, rows, slots = mask.links.shape
    return (*q, kv_heads, *lists, mask.link_heads, rows, slots, int(decodes))


def _call(
    dtype: int,
    sizes: tuple[int, ...],
    scale: float,
    lists: tuple[Tensor, ...],
    tensors: list[Tensor],
) -> None:
    addresses = [x.data_ptr() for x in lists]
    strided = [(x.data_ptr(), *x.stride()[:3]) for x in tensors]
    isa, threads = instruction_set(), torch.get_num_threads()
    try:
        _native.kernel.attend(isa, threads, dtype, sizes, scale, addresses, strided)
    except ValueError as error:
        raise GzattnError(f"the mask is damaged, since {error}: build it again") from error
