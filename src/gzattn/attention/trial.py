"""Kernels that are compiled on the user's machine must first match a back end that is not."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor

from gzattn.attention.call import Call
from gzattn.attention.reference import Reference
from gzattn.masks.layout import Layout

# From a call and the output's gradient or None, to the output and any gradients.
Run = Callable[[Call, Tensor | None], list[Tensor]]

_RESULTS = ("output", "gradient of q", "gradient of k", "gradient of v")


class Case(NamedTuple):
    mask: Layout
    key_heads: int
    queries: int
    dims: tuple[int, int]  # of keys and of values
    dtype: torch.dtype
    device: torch.device
    backward: bool


def text(length: int) -> bytes:
    """Bytes with repeats at many distances."""
    return bytes(n * n // 7 % 5 for n in range(length))


def failure(name: str, case: Callable[[], Case], run: Run) -> str:
    """Why `run` cannot be trusted, or nothing. It must not use autograd on a GPU.

    The caller may be autograd's one thread for that GPU, as under checkpointing, and waits here.
    """
    return apart(name, lambda: _run_case(case(), run))


def apart(name: str, attempt: Callable[[], str]) -> str:
    # A new thread is outside the caller's autocast, inference mode, checkpoint and tracer.
    with ThreadPoolExecutor(1, thread_name_prefix="gzattn-trial") as pool:
        return pool.submit(judged, name, attempt).result()


def judged(name: str, attempt: Callable[[], str]) -> str:
    """Why a kernel has failed its `attempt`, which gives a `difference`, or nothing."""
    try:
        fault = attempt()
    except torch.OutOfMemoryError:
        raise  # which says nothing about the kernels
    except Exception as error:  # compilers, drivers and assemblers each have their own
        return f"{name} failed to compile or run ({summary(error)})"
    return fault and f"{name} failed its check against the reference ({fault})"


def summary(error: Exception) -> str:
    """One line. A compiler's message quotes source first and gives the cause last."""
    lines = [line.strip() for line in str(error).strip().split("\n\nSet TORCH")[0].splitlines()]
    ends = dict.fromkeys(lines[:1] + lines[-1:])
    return f"{type(error).__name__}: {' ... '.join(line[:200] for line in ends)}"


def _run_case(case: Case, run: Run) -> str:
    mask, (dim, value_dim) = case.mask, case.dims
    like_q, like_k = (1, mask.heads, case.queries), (1, case.key_heads, mask.length)
    shapes = ((*like_q, dim), (*like_k, dim), (*like_k, value_dim), (*like_q, value_dim))
    generator = torch.Generator().manual_seed(0)  # the user's own random state stays as it is
    tensors = [torch.randn(shape, generator=generator).to(case.dtype) for shape in shapes]

    q, k, v, grad = (x.double().requires_grad_() for x in tensors)
    expected = [Reference().attend(Call(q, k, v, mask, dim**-0.5))[0]]
    if case.backward:
        expected += torch.autograd.grad(expected, (q, k, v), [grad])
    q, k, v, grad = (x.to(case.device) for x in tensors)
    with torch.cuda.device_of(grad):
        results = run(Call(q, k, v, mask, dim**-0.5), grad if case.backward else None)
    return difference(results, expected, case.dtype)


def difference(results: list[Tensor], expected: list[Tensor], dtype: torch.dtype) -> str:
    """Of an output and any gradients. It is for wrong results and not rounding, so TF32 passes."""
    allowed = 2 * max(torch.finfo(dtype).eps, torch.finfo(torch.float16).eps)
    for name, ours, truth in zip(_RESULTS, results, expected, strict=False):
        # The 1 is for a gradient that is truly zero, as with a single key.
        ours, truth = ours.detach().to(truth), truth.detach()
        error = float((ours - truth).norm() / truth.norm().clamp(min=1))
        if not error <= allowed:
            return f"the {name} has a relative error of {error:.2g}"
    return ""
