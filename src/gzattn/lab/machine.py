"""The names of the hardware, which every stored time needs beside it."""

import contextlib
import platform
from pathlib import Path

import torch

from gzattn.attention import native
from gzattn.lm.data.sources import counted
from gzattn.lm.training.world import World


def _cpu_facts() -> dict[str, str]:
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return {k.strip(): v.strip() for k, _, v in (line.partition(":") for line in lines)}
    return {"model name": platform.processor()}


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return _cpu_facts().get("model name") or platform.machine()


def hardware_kind(world: World, precision: str) -> str:
    """All that decides a step's speed. Times are compared only where this is equal."""
    device, facts = device_name(world.device), _cpu_facts()
    if (detail := world.device.type) == "cpu":
        kernel = f"{native.instruction_set()} kernel" if native.instruction_sets() else "no kernel"
        detail = f"{kernel}, {counted(torch.get_num_threads(), 'thread')}"
    if detail != "cuda":
        # Virtual machines give many generations one name, so the numbers go with it.
        numbers = [facts[key] for key in ("cpu family", "model", "CPU part") if key in facts]
        device = f"{device} {'/'.join(numbers)}".strip() + f" ({detail})"
    devices = world.gather(device)
    kinds = (f"{devices.count(name)} x {name}" for name in sorted(set(devices)))
    return f"{' + '.join(kinds)}, {precision}"
