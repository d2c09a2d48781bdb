"""The attention call. On a CPU, every sparse contender builds its mask within the timed call.

Beside a GPU the host can build it meanwhile, so there they get a finished one.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from gzattn._compile import recompile_limit
from gzattn.attention import attention, flex, native
from gzattn.errors import warn
from gzattn.lab.bench.setup import Setup
from gzattn.lab.bench.timing import BASELINE, OURS, PEAK, Call, Row, peak_memory, race, rows
from gzattn.lm.training.hardware import memory_limit
from gzattn.masks import Mask, build_mask

RIVALS = (BASELINE, "flex", "sdpa", "materialised")
GPU_RIVALS = (BASELINE, "flash", "cudnn", "flex")
KERNELS = {"flash": SDPBackend.FLASH_ATTENTION, "cudnn": SDPBackend.CUDNN_ATTENTION}  # of SDPA
ONE_THREAD = "one-thread"  # ours again; only on request
FORWARD, BOTH = "forward", "forward+backward"

# Per unmasked pair and feature: two products forward and five backward, two FLOPs each.
_FLOPS = {FORWARD: 4, BOTH: 14}
_MOST_DENSE_FLOPS = 2e13  # per call on a CPU, where that takes minutes
_BURN_ROUNDS = 2_000_000
_MOST_SHAPES = 256  # that FlexAttention is compiled for


def measure(setup: Setup, length: int) -> Iterator[Row]:
    setup.check_fits(9, length)
    shape = (setup.texts(length), setup.method, setup.heads)
    build = functools.partial(build_mask, *shape, kv_heads=setup.kv_heads)
    mask, on_cpu = build(), setup.device.type == "cpu"
    yield from rows(length, "build the mask", race({OURS: build}, setup.rounds, setup.device))
    make_mask = build if on_cpu else lambda: mask
    inputs, grad = setup.inputs(length), setup.random(length)
    for task, per_pair in _FLOPS.items():
        inputs = [x.requires_grad_(task == BOTH) for x in inputs]
        calls: dict[str, Call] = {}
        for name in (OURS, *(setup.rivals or (RIVALS if on_cpu else GPU_RIVALS))):
            if reason := _obstacle(name, inputs, mask, per_pair):
                warn(f"{name} is left out of {task} at length {length:,}: {reason}")
            else:
                calls[name] = functools.partial(_run, _attend(name, make_mask), inputs, grad)
        if ONE_THREAD in calls:
            calls[ONE_THREAD] = functools.partial(_on_one_thread, calls[ONE_THREAD])
        if "flex" in calls:
            calls["flex"]()  # compiles
        flops = dict.fromkeys(calls, per_pair * setup.dim * float(mask.layout.pairs()))
        for name in calls.keys() & {BASELINE, *KERNELS}:
            flops[name] /= mask.density
        if not native.obstacle(grad):
            calls[PEAK] = functools.partial(native.burn, grad.dtype, _BURN_ROUNDS)
            flops[PEAK] = native.burn(grad.dtype, _BURN_ROUNDS)
        seconds = race(calls, setup.rounds, setup.device)
        memory = {name: peak_memory(calls[name], setup.device) for name in calls if name != PEAK}
        yield from rows(length, task, seconds, memory, flops)


def _run(attend: Callable[..., Tensor], inputs: list[Tensor], grad: Tensor) -> None:
    out = attend(*inputs)
    if out.requires_grad:
        torch.autograd.grad(out, inputs, grad)


def dense(q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None = None) -> Tensor:
    """Causal, unless there is a `bias` or a single query."""
    causal, shared = bias is None and q.shape[2] > 1, q.shape[1] != k.shape[1]
    return F.scaled_dot_product_attention(q, k, v, bias, is_causal=causal, enable_gqa=shared)


def _attend(name: str, make_mask: Callable[[], Mask]) -> Callable[..., Tensor]:
    if name == BASELINE:
        return dense
    if name in KERNELS:
        return sdpa_kernel(KERNELS[name])(dense)
    if name == "materialised":
        return lambda q, k, v: dense(q, k, v, make_mask().to_bias().to(q))
    if name == "flex":
        return lambda q, k, v: compiled_flex(q, k, v, make_mask())
    backend = "sdpa" if name == "sdpa" else "auto"
    return lambda q, k, v: attention(q, k, v, make_mask(), backend=backend)


def compiled_flex(q: Tensor, k: Tensor, v: Tensor, mask: Mask) -> Tensor:
    """FlexAttention at its best: compiled for this very shape and scale."""
    blocks = flex.block_mask(mask.layout, q.device)
    with recompile_limit(_MOST_SHAPES):
        return _static_flex()(q, k, v, block_mask=blocks, enable_gqa=q.shape[1] != k.shape[1])


@functools.cache
def _static_flex() -> Callable[..., Any]:
    from torch.nn.attention.flex_attention import flex_attention

    return torch.compile(flex_attention, dynamic=False, fullgraph=True)


def _on_one_thread(call: Call) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        call()
    finally:
        torch.set_num_threads(threads)


def _obstacle(name: str, inputs: list[Tensor], mask: Mask, per_pair: int) -> str:
    q, k, v = inputs
    square = mask.batch * mask.heads * mask.length**2
    if name == "flex":
        if mask.layout.link_heads:  # our back end gathers them beside it
            return "FlexAttention cannot express links"
        if q.device.type == "cpu" and torch.backends.cpu.get_cpu_capability()[:3] != "AVX":
            return "PyTorch compiles it for a CPU only if that has AVX2"
        return flex.obstacle(q, k, v, mask.layout)
    if name in KERNELS:
        usable = getattr(torch.backends.cuda, f"can_use_{name}_attention")
        call = torch.backends.cuda.SDPAParams(q, k, v, None, 0.0, True, q.shape[1] != k.shape[1])
        return "" if q.is_cuda and usable(call) else "it needs a recent NVIDIA GPU and 16 bits"
    if name == "materialised" and square * (5 + q.itemsize) > memory_limit(q.device) / 2:
        return "its mask would not fit in half of the memory"
    on_cpu = q.device.type == "cpu"
    if name == BASELINE and on_cpu and square / 2 * per_pair * q.shape[3] > _MOST_DENSE_FLOPS:
        return "one call would take many minutes"
    return ""
