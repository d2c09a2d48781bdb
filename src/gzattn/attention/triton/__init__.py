"""Our kernels for CUDA. Only `launch` and what it imports load Triton, and that on first use."""

import functools
import importlib
from types import ModuleType

import torch
from torch import Tensor

from gzattn._compile import untraced_shape, while_compiling
from gzattn.attention import trial
from gzattn.attention.backend import Backend
from gzattn.attention.call import Backward, Call, fill_lse
from gzattn.attention.triton.tiles import FEW_QUERIES, SMALL_BLOCK, WIDTHS, Config, configure
from gzattn.errors import GzattnError, import_extra
from gzattn.masks import build_mask

_INTERPRETED = 86  # the architecture whose tiles Triton's interpreter runs on a CPU


class Triton(Backend, name="triton"):
    has_link_bias = has_window = True

    def priority(self, call: Call) -> float:
        return 3 if is_preferred(call.q) else 0

    def obstacle(self, call: Call) -> str:
        return failure(call)

    def forward(self, call: Call, out: Tensor, stats: Tensor, lse: Tensor | None) -> None:
        with torch.cuda.device_of(out):
            _launcher().forward(_verified(call, _task(out)), call, out, stats)
        fill_lse(lse, stats, call.scale)

    def backward(self, call: Call, given: Backward, grad_q: Tensor) -> tuple[Tensor, Tensor]:
        with torch.cuda.device_of(grad_q):
            return _launcher().backward(_verified(call, "backward"), call, given, grad_q)


def is_preferred(q: Tensor) -> bool:
    """Whether `auto` tries this back end first."""
    return q.is_cuda and torch.version.hip is None


def failure(call: Call) -> str:
    """Why no configuration takes this call, or its kernels have failed their trial, or nothing."""
    q, v, mask = call.q, call.v, call.mask
    tasks = ["forward", "decoding"] if call.recorded else [_task(q)]  # a recording serves any size
    # A compiler's sizes may be symbols, so each is replaced by a number that stands for its class.
    dim = WIDTHS[-1] + 1
    for width in WIDTHS[::-1]:
        if untraced_shape(q)[3] <= width and untraced_shape(v)[3] <= width:
            dim = width
    block_size = SMALL_BLOCK if mask.block_size <= SMALL_BLOCK else SMALL_BLOCK + 1
    reason, windowed = _unavailable(q.device), False
    if mask.window_tokens:
        windowed = True
    for task in tasks + ["backward"] * call.needs_grad:
        reason = reason or _failure(q.device, q.dtype, dim, block_size, task, windowed)
    return reason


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
def _failure(
    device: torch.device,
    dtype: torch.dtype,
    dim: int,
    block_size: int,
    task: str,
    windowed: bool = False,
) -> str:
    config = configure(_architecture(device), dtype, dim, block_size)
    if isinstance(config, str):
        return config
    return _verdict(device, config._replace(windowed=windowed), task)


def _verified(call: Call, task: str) -> Config:
    """An exported program gets here without `failure` having been asked in this process."""
    q = call.q
    config = configure(_architecture(q.device), q.dtype, q.shape[3], call.mask.block_size)
    if call.mask.window_tokens and not isinstance(config, str):
        config = config._replace(windowed=True)
    reason = config if isinstance(config, str) else _verdict(q.device, config, task)
    if reason or isinstance(config, str):
        raise GzattnError(f'{reason}: pass backend="sdpa"')
    return config


@functools.cache
def _verdict(device: torch.device, config: Config, task: str) -> str:
    """A local head and a link head share their keys, over blocks of two tiles and a short one."""

    def case() -> trial.Case:
        block_size = config.forward.rows + 8
        text = trial.text(3 * block_size + 5)
        window = block_size - 3 if config.windowed else None
        mask = build_mask(
            text, "lz", 2, block_size=block_size, sinks=1, links=3, window_tokens=window
        ).layout
        queries = 2 if task == "decoding" else mask.length
        dim = config.width - 16
        return trial.Case(mask, 1, queries, (dim, dim), config.dtype, device, task == "backward")

    def run(call: Call, grad: Tensor | None) -> list[Tensor]:
        out, grad_q = torch.empty_like(call.q), torch.empty_like(call.q)
        stats = out.new_empty((*out.shape[:3], 2), dtype=torch.float32)
        _launcher().forward(config, call, out, stats)
        if grad is None:
            return [out]
        grads = _launcher().backward(config, call, Backward(out, stats, grad, None), grad_q)
        return [out, grad_q, *grads]

    name = f"Triton's {task} pass in {config.dtype} for heads of up to {config.width}"
    return trial.failure(name, case, run)
