"""Skipped blocks in the C++ kernel, csrc/skipped."""

import torch
from torch import Tensor

from gzattn import _native
from gzattn.attention.native import instruction_set
from gzattn.attention.skipped.problem import Problem
from gzattn.errors import GzattnError

_DTYPES = (torch.float32, torch.bfloat16, torch.float16)  # in the order of the kernel's DType


def forward(problem: Problem, out: Tensor) -> None:
    _launch(problem, [out])


def backward(problem: Problem, grad: Tensor, delta: Tensor, sums: list[Tensor]) -> None:
    _launch(problem, [delta, _in_rows(grad), *sums])


def _in_rows(x: Tensor) -> Tensor:
    return x if x.stride(3) == 1 else x.contiguous()


def _launch(problem: Problem, others: list[Tensor]) -> None:
    """The sizes and tensors are in the order of csrc/skipped/host.h."""
    q, k, v = map(_in_rows, problem[:3])
    _, _, _, lse, chosen, mask, scale, summaries, means = problem
    blocks = mask.blocks
    lists = (mask.block_size, blocks, mask.groups, mask.indices.shape[0])
    links = (mask.link_heads, *mask.links.shape[1:])
    options = (chosen.shape[3], int(summaries), means.known)
    tensors = (q, k, v, *means.room(k, v, blocks), lse, chosen, *others)
    try:
        _native.kernel.attend_skipped(
            instruction_set(),
            torch.get_num_threads(),
            _DTYPES.index(q.dtype),
            (*q.shape, *v.shape[1:], *lists, *links, *options),
            scale,
            [x.data_ptr() for x in mask.tensors],
            [(x.data_ptr(), *x.stride()[:3]) for x in tensors],
        )
    except ValueError as error:
        raise GzattnError(f"the mask is damaged, since {error}: build it again") from error
    means.known = mask.length // mask.block_size
