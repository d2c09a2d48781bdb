"""The device and the processes that share a job. A lone process is a world of one."""

import atexit
import datetime
import gc
import importlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh

from gzattn.errors import GzattnError
from gzattn.schema import Options, setting

T = TypeVar("T")

_TIMEOUT = datetime.timedelta(hours=2)  # one node may still be packing what another has cached
_backend = ""  # of the process group, if it is ours and not the caller's


@dataclass(frozen=True)
class OnDevice(Options):
    device: str = setting("auto", "auto, cpu, cuda, cuda:N or mps.")


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device
    context: "dist.ProcessGroup | None" = None  # neighbouring ranks that share each sequence

    @property
    def leader(self) -> bool:
        return self.rank == 0

    @property
    def shards(self) -> int:
        """Of each sequence."""
        return 1 if self.context is None else self.context.size()

    @property
    def replica(self) -> int:
        """This process's rank in data parallelism, which deals out the sequences."""
        return self.rank // self.shards

    @property
    def replicas(self) -> int:
        return self.size // self.shards

    def split(self, shards: int) -> "World":
        """With each sequence shared by this many processes. All of them must call this."""
        if shards == 1:
            return self
        if self.size % shards:
            raise GzattnError(
                f"context_parallel is {shards}, which does not divide the number of processes, "
                f"{self.size}: start a multiple of it with torchrun, or change --context-parallel"
            )
        shape = (self.size // shards, shards)
        mesh = init_device_mesh(self.device.type, shape, mesh_dim_names=("data", "context"))
        return replace(self, context=mesh.get_group("context"))

    def sum(self, values: Sequence[float] | torch.Tensor, group: Any = None) -> torch.Tensor:
        """The element-wise sum over all processes or those of `group`, as float64 on the CPU."""
        total = torch.as_tensor(values, dtype=torch.float64)
        if self.size > 1:
            total = total.to(self.device, copy=True)
            dist.all_reduce(total, group=group)
        return total.cpu()

    def max(self, values: Sequence[int]) -> list[int]:
        if self.size == 1:
            return list(values)
        largest = torch.tensor(values, dtype=torch.int64, device=self.device)
        dist.all_reduce(largest, dist.ReduceOp.MAX)
        return largest.tolist()

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def lead(self, action: Callable[..., T], *arguments: Any) -> T:
        """Run `action` in the leader, and broadcast its result or its failure to the others."""
        outcome: list[Any] = [None, None]
        if self.leader:
            try:
                outcome[0] = action(*arguments)
            except (GzattnError, OSError) as error:
                outcome[1] = error
        if self.size > 1:
            dist.broadcast_object_list(outcome, src=0)
        result, failure = outcome
        if failure is not None:
            raise failure
        return result


def launch_rank() -> int:
    """This process's rank, known before it joins the others."""
    return int(os.environ.get("RANK", 0)) if _launched_size() > 1 else 0


def _launched_size() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def join(device: str = "auto") -> World:
    """Pick the device and, under torchrun, join the process group, which lasts until exit."""
    grouped = dist.is_available() and dist.is_initialized()
    shared = (dist.get_world_size() if grouped else _launched_size()) > 1
    chosen = _pick_device(device, shared)
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    if not shared:
        return World(0, 1, chosen)
    if not grouped:
        if missing := [n for n in ("RANK", "MASTER_ADDR", "MASTER_PORT") if n not in os.environ]:
            raise GzattnError(
                f"WORLD_SIZE is set but {missing[0]} is not: start with torchrun, or unset it"
            )
        _enter("nccl" if chosen.type == "cuda" else "gloo")
    if _backend == "nccl":
        atexit.unregister(_leave)  # until `finish`
    return World(dist.get_rank(), dist.get_world_size(), chosen)


def finish() -> None:
    """Say that this process has made its last collective call, so that it may free the group.

    Under NCCL that waits for the other processes. After a failure they may be waiting for this one,
    so without this call it just exits: PyTorch then aborts the group, and torchrun ends the rest.
    """
    if _backend == "nccl":
        atexit.register(_leave)


def _enter(backend: str) -> None:
    global _backend
    # PyTorch loads this module on demand, and its default arguments keep whatever group exists
    # by then for good. Loaded first, it keeps none, and `_leave` can free ours.
    importlib.import_module("torch.distributed.nn")
    dist.init_process_group(backend, timeout=_TIMEOUT)
    atexit.register(_leave)
    _backend = backend


def _leave() -> None:
    """Free the group, which alone ends gloo's threads.

    A thread that still releases a tensor while Python shuts down aborts the process.
    """
    if dist.is_initialized():
        gc.collect()  # a finished trainer holds the group, and may hang in a reference cycle
        dist.destroy_process_group()


def _pick_device(name: str, shared: bool) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, colon, number = name.partition(":")
    if name == "cpu":
        return torch.device(name)
    if name == "mps":
        if shared or not torch.backends.mps.is_available():
            cause = "runs one process only" if shared else "is not available here"
            raise GzattnError(f"mps {cause}: use --device cpu")
        return torch.device(name)
    if kind != "cuda" or (colon and not number.isdecimal()):
        raise GzattnError(f"unknown device {name!r}: choose auto, cpu, cuda, cuda:N or mps")
    if number and shared and int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1:
        raise GzattnError(
            f"{name} would put all of this machine's processes on one GPU: use --device cuda, "
            "and choose the GPUs with CUDA_VISIBLE_DEVICES"
        )
    index = int(number or (os.environ.get("LOCAL_RANK", "0") if shared else 0))
    if index >= torch.cuda.device_count():
        raise GzattnError(
            f"cuda:{index} is not available, PyTorch sees {torch.cuda.device_count()} GPUs: "
            "use --device cpu, or one process per GPU"
        )
    return torch.device("cuda", index)
