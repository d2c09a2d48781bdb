"""Timing contenders in turn, so that a machine's moods hit them all alike."""

import math
import os
import statistics
import time
import tracemalloc
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch

Call = Callable[[], object]

BASELINE, PEAK = "dense", "peak"
_SAMPLE_SECONDS = 0.05  # a quicker call is repeated for about this long
_SETTLED_SECONDS = 10.0  # beside a call this long, what warming up saves is lost in the noise


@dataclass(frozen=True)
class Row:
    length: int
    task: str
    contender: str
    seconds: float
    speedup: float | None  # over the baseline, if that ran; PEAK has none
    memory_bytes: int | None = None
    gflops: float | None = None
    share_of_peak: float | None = None
    gigabytes_per_second: float | None = None


def _time(call: Call, repeats: int, device: torch.device) -> float:
    wait = torch.get_device_module(device).synchronize
    wait()
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    wait()
    return (time.perf_counter() - start) / repeats


def race(calls: Mapping[str, Call], rounds: int, device: torch.device) -> dict[str, float]:
    """The median seconds per call. Anything that compiles must have been called before.

    PEAK gets its best round: a disturbed one would flatter the others.
    """
    first = {name: _time(call, 1, device) for name, call in calls.items()}
    samples = {name: [t] if t > _SETTLED_SECONDS else [] for name, t in first.items()}
    for _ in range(rounds):
        for name, call in calls.items():
            if len(samples[name]) < rounds:
                repeats = math.ceil(_SAMPLE_SECONDS / first[name])
                samples[name].append(_time(call, repeats, device))
    return {
        name: (min if name == PEAK else statistics.median)(times) for name, times in samples.items()
    }


def speedup(seconds: Mapping[str, float], name: str) -> float | None:
    return seconds[BASELINE] / seconds[name] if BASELINE in seconds and name != PEAK else None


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
