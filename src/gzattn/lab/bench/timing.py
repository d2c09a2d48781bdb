"""Timing contenders in turn, so that a machine's moods hit them all alike."""

import math
import os
import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import torch

Call = Callable[[], object]

OURS, BASELINE, PEAK = "gzattn", "dense", "peak"
_SAMPLE_SECONDS = 0.05  # a quicker call is repeated for about this long
_SETTLED_SECONDS = 10.0  # beside a call this long, what warming up saves is lost in the noise


@dataclass(frozen=True)
class Row:
    length: int
    task: str
    contender: str
    seconds: float
    speedup: float | None  # over the baseline, if that ran; PEAK has none
    memory_bytes: int | None
    gflops: float | None
    share_of_peak: float | None
    gigabytes_per_second: float | None


def _time(call: Call, repeats: int, device: torch.device) -> float:
    wait = torch.get_device_module(device).synchronize
    wait()
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    wait()
    return (time.perf_counter() - start) / repeats


def race(calls: Mapping[str, Call], rounds: int, device: torch.device) -> dict[str, float]:
    """The median seconds per call. On a CPU, anything that compiles must have been called before.

    PEAK gets its best round: a disturbed one would flatter the others.
    """
    for call in calls.values() if device.type != "cpu" else ():
        call()  # compiles and tries the kernels
    first = {name: _time(call, 1, device) for name, call in calls.items()}
    samples = {name: [t] if t > _SETTLED_SECONDS else [] for name, t in first.items()}
    for _ in range(rounds):
        for name, call in calls.items():
            if len(samples[name]) < rounds:
                # The first call may have imported something, which says little about the next.
                repeats = math.ceil(_SAMPLE_SECONDS / min([first[name], *samples[name]]))
                samples[name].append(_time(call, repeats, device))
    return {
        name: (min if name == PEAK else statistics.median)(times) for name, times in samples.items()
    }


def replayed(call: Call) -> Call:
    """Its work on a GPU, without the host's. It must have been called before."""
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        call()
    return graph.replay


def rows(
    length: int,
    task: str,
    seconds: Mapping[str, float],
    memory: Mapping[str, int] = {},
    flops: Mapping[str, float] = {},
    read: Mapping[str, float] = {},
) -> Iterator[Row]:
    """By contender: a call's `seconds`, its `memory`, and its `flops` or the bytes `read`."""
    rates = {name: (flops or read)[name] / seconds[name] / 1e9 for name in flops or read}
    for name, own in seconds.items():
        speedup = seconds[BASELINE] / own if BASELINE in seconds and name != PEAK else None
        share = rates[name] / rates[PEAK] if PEAK in rates else None
        gflops, gigabytes = (rates.get(name) if work else None for work in (flops, read))
        yield Row(length, task, name, own, speedup, memory.get(name), gflops, share, gigabytes)


def peak_memory(call: Call, device: torch.device) -> int:
    """The most that one call holds in tensors, plus the most in NumPy's and Python's objects."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler logs each start and stop
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()
        try:
            call()
            others = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert profile.kineto_results is not None
    held = peak = 0
    for event in sorted(profile.kineto_results.events(), key=lambda event: event.start_ns()):
        held += event.nbytes() if event.name() == "[memory]" else 0
        peak = max(peak, held)
    return peak + others
