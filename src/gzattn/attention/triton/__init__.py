"""Our kernels for CUDA. Only `launch` and what it imports load Triton, and that on first use."""

import functools
import importlib
from types import ModuleType

import torch
from torch import Tensor

from gzattn._compile import untraced_shape, while_compiling
from gzattn.attention import trial
from gzattn.attention.checks import needs_grad
from gzattn.attention.triton.tiles import FEW_QUERIES, SMALL_BLOCK, WIDTHS, Config, configure
from gzattn.errors import GzattnError, import_extra
from gzattn.masks import build_mask
from gzattn.masks.layout import Layout

_MOST_PLANES = 2**16 - 1  # of a grid's second and third axes, which are heads and batch
_INTERPRETED = 86  # the architecture whose tiles Triton's interpreter runs on a CPU


def is_preferred(q: Tensor) -> bool:
    """Whether `auto` tries this back end first."""
    return q.is_cuda and torch.version.hip is None


def obstacle(q: Tensor) -> str:
    """Why no configuration can take these inputs, or nothing."""
    if not _is_recorded() and max(q.shape[:2]) > _MOST_PLANES:
        return f"the triton back end takes up to {_MOST_PLANES:,} sequences and as many heads"
    return _unavailable(q.device)


def failure(q: Tensor, k: Tensor, v: Tensor, mask: Layout) -> str:
    """An obstacle, or why this call's kernels have failed their trial, or nothing."""
    tasks: tuple[str, ...] = ("forward", "decoding") if _is_recorded() else (_task(q),)
    if needs_grad(q, k, v):
        tasks = (*tasks, "backward")
    # A compiler's sizes may be symbols, so each is replaced by a number that stands for its class.
    dim = WIDTHS[-1] + 1
    for width in WIDTHS[::-1]:
        if untraced_shape(q)[3] <= width and untraced_shape(v)[3] <= width:
            dim = width
    block_size = SMALL_BLOCK if mask.block_size <= SMALL_BLOCK else SMALL_BLOCK + 1
    reason = obstacle(q)
    for task in tasks:
        reason = reason or _failure(q.device, q.dtype, dim, block_size, task)
    return reason


def forward(
    inputs: list[Tensor], out: Tensor, stats: Tensor, lse: Tensor | None, mask: Layout, scale: float
) -> None:
    with torch.cuda.device_of(out):
        _launcher().forward(_proven(out, mask, _task(out)), inputs, out, stats, mask, scale)
    if lse is not None:
        top, inverse = stats.unbind(3)
        torch.where(inverse == 0, inverse.log(), top * scale - inverse.log(), out=lse)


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
    config = _proven(out, mask, "backward")
    with torch.cuda.device_of(out):
        return _launcher().backward(config, inputs, out, stats, grad, grad_lse, grad_q, mask, scale)


def _is_recorded() -> bool:
    """A recorded program serves other sizes too, so only the operator may look at them."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _task(q: Tensor) -> str:
    return "decoding" if q.shape[2] <= FEW_QUERIES else "forward"


def _launcher() -> ModuleType:
    return importlib.import_module("gzattn.attention.triton.launch")


@while_compiling
def _unavailable(device: torch.device) -> str:
    if device.type not in ("cuda", "cpu") or torch.version.hip:
        return f"the triton back end needs an NVIDIA GPU, which this {device.type} device is not"
    missing, interprets = _installation()
    if device.type == "cpu" and not (missing or interprets):
        return "the triton back end runs on CUDA, not on cpu"
    return missing


@functools.cache
def _installation() -> tuple[str, bool]:
    """What is wrong with Triton, and whether TRITON_INTERPRET is set."""
    try:
        return "", import_extra("triton", "the triton back end").knobs.runtime.interpret
    except GzattnError as error:
        return str(error), False
    except Exception as error:  # a version or a build that does not suit
        return f"Triton does not load ({trial.summary(error)})", False


@functools.cache
def _architecture(device: torch.device) -> int:
    if device.type == "cpu":
        return _INTERPRETED
    major, minor = torch.cuda.get_device_capability(device)
    return 10 * major + minor


@while_compiling
def _failure(device: torch.device, dtype: torch.dtype, dim: int, block_size: int, task: str) -> str:
    config = configure(_architecture(device), dtype, dim, block_size)
    return config if isinstance(config, str) else _verdict(device, config, task)


def _proven(x: Tensor, mask: Layout, task: str) -> Config:
    """An exported program gets here without `failure` having been asked in this process."""
    config = configure(_architecture(x.device), x.dtype, x.shape[3], mask.block_size)
    reason = config if isinstance(config, str) else _verdict(x.device, config, task)
    if reason or isinstance(config, str):
        raise GzattnError(f'{reason}: pass backend="sdpa"')
    return config


@functools.cache
def _verdict(device: torch.device, config: Config, task: str) -> str:
    """A local head and a link head share their keys, over blocks of two tiles and a short one."""

    def case() -> trial.Case:
        block_size = config.forward.rows + 8
        text = trial.text(3 * block_size + 5)
        mask = build_mask(text, "lz", 2, block_size=block_size, sinks=1, links=3).layout
        queries = 2 if task == "decoding" else mask.length
        dim = config.width - 16
        return trial.Case(mask, 1, queries, (dim, dim), config.dtype, device, task == "backward")

    def run(inputs: list[Tensor], grad: Tensor | None, mask: Layout, scale: float) -> list[Tensor]:
        out, grad_q = torch.empty_like(inputs[0]), torch.empty_like(inputs[0])
        stats = out.new_empty((*out.shape[:3], 2), dtype=torch.float32)
        _launcher().forward(config, inputs, out, stats, mask, scale)
        if grad is None:
            return [out]
        grads = _launcher().backward(config, inputs, out, stats, grad, None, grad_q, mask, scale)
        return [out, grad_q, *grads]

    name = f"Triton's {task} pass in {config.dtype} for heads of up to {config.width}"
    return trial.failure(name, case, run)
