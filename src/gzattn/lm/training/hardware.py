"""What the machine can do: which precision is faster, and what plainly does not fit."""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from gzattn._compile import has_bf16_instructions
from gzattn.errors import GzattnError, warn
from gzattn.lm.model import ModelConfig, ngrams
from gzattn.lm.training.batches import PREFETCH
from gzattn.lm.training.settings import PRECISIONS, Settings

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_FINDER_BYTES = 100  # per position of ordinary text
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def pick_precision(asked: str, device: torch.device) -> str:
    """fp32 or bf16. Emulated bf16 is far slower than fp32, so auto wants it in hardware."""
    if asked not in PRECISIONS:
        raise GzattnError(f"precision must be one of {', '.join(PRECISIONS)}, not {asked!r}")
    if asked == "fp32":
        return asked
    if device.type == "cuda":
        fast = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        fast = device.type == "cpu" and has_bf16_instructions()
    if asked == "bf16" and not fast:
        warn(f"{device} has no bf16 arithmetic that we know of: --precision fp32 should be faster")
    return "bf16" if fast or asked == "bf16" else "fp32"


def autocast(precision: str, device: torch.device) -> torch.autocast:
    return torch.autocast(device.type, torch.bfloat16, enabled=precision == "bf16")


def keep_freed_memory() -> None:
    """Stop glibc from handing each step's activations back, only to fault them in again.

    It holds for the whole process, so commands call it and the library does not.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)  # where glibc's own, rising threshold would stop
        mallopt(_M_TRIM_THRESHOLD, 2**30)


def memory_limit(device: torch.device) -> int:
    """Bytes that one process could have at the very most."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limit = psutil.virtual_memory().total
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limit = min(limit, int(Path(path).read_text()))
    return limit // int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def _weights(model: ModelConfig) -> int:
    """The matrices alone: a formula, because even an empty model can be too large to build."""
    rows = 256 + (model.seq_len if model.positions == "learned" else 0)
    return model.dim * (rows + model.layers * (4 * model.dim + 2 * model.ffn))


def _table(model: ModelConfig) -> int:
    return model.ngram_rows * ngrams.WIDTH


def check_training_fits(
    settings: Settings, share: int, precision: str, device: torch.device
) -> None:
    """Refuse when a lower bound on the memory for `share` sequences a step exceeds the limit."""
    model, length = settings.model, settings.model.seq_len
    sequences = min(settings.micro_batch, share)
    width = 2 if precision == "bf16" else 4
    shard = length // settings.context_parallel
    layer = shard * width * (8 * model.dim + 2 * model.ffn)
    kept = shard * 4 * model.dim if settings.checkpoint_activations else layer
    activations = sequences * (layer + (model.layers - 1) * kept)
    weights = 4 * _weights(model)  # beside them: two moments always, gradients after the pass
    _check(4 * _table(model), device, "lower --ngram-rows")
    if 4 * weights > 3 * weights + activations:
        _check(4 * weights, device, "lower --dim, --ffn or --layers")
    remedy = "lower --seq-len or --micro-batch, or pass --checkpoint-activations"
    _check(3 * weights + 4 * _table(model) + activations, device, remedy)
    waiting = min(PREFETCH + 1, settings.steps) * share * length * 16  # int64 inputs and targets
    _check(waiting, torch.device("cpu"), "lower --batch-size")


def check_scoring_fits(model: ModelConfig, length: int, device: torch.device) -> None:
    activations = 2 * length * (model.dim + 2 * model.ffn)
    _check(4 * _weights(model) + activations, device, "lower --seq-len")


def check_stream_fits(
    model: ModelConfig, length: int, precision: str, device: torch.device, remedy: str = ""
) -> None:
    """For reading `length` bytes in one pass: the keys that links may need, and their finder."""
    heads = sum(role.links for role in model.roles)
    kept = min(length, 2 * model.reach or length)
    keys = kept * model.layers * heads * 2 * model.head_dim * (2 if precision == "bf16" else 4)
    finder = length * _FINDER_BYTES * model.method_class.linked
    split = f"the longest text has {length:,} bytes, so split it"
    _check(finder, torch.device("cpu"), remedy or split)
    needed = 4 * _weights(model) + keys + finder * (device.type == "cpu")
    _check(needed, device, remedy or f"{split}, or pass a smaller --reach")


def _check(needed: int, device: torch.device, remedy: str) -> None:
    limit = memory_limit(device)
    if needed > limit:
        raise GzattnError(
            f"these settings need at least {needed / 1e9:,.1f} GB of memory per process and "
            f"{device} offers {limit / 1e9:,.1f} GB: {remedy}"
        )


@contextlib.contextmanager
def explain_oom(remedy: str) -> Iterator[None]:
    """Turn a failed allocation into one line. The CPU's allocator has no exception of its own."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not typed and "DefaultCPUAllocator" not in str(error):
            raise
        raise GzattnError(f"ran out of memory: {remedy}") from error


def fork_rng(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Put the caller's random state back afterwards."""
    return torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type)
