"""The settings that `auto` stands for, in PyTorch and in llama.cpp alike."""

from typing import Any

AUTO = "auto"
# Clusters always see the first keys, so the mask needs no sink block.
AUTO_MASK: dict[str, Any] = {"method": "local", "block_size": 32, "sinks": 0}
AUTO_SETTINGS: dict[str, Any] = {
    "summaries": True,
    "open_blocks": 0,
    "cluster_span": 512,
    "open_share": 0.01,
    "dense_start": 2048,
}
LEAST_SHARE = 1e-30  # which float32 still tells from 0
CUDA_DENSE_START = 2**18  # in place of the default; docs/gpu.md derives it


def dense_start_on(device: Any, dense_start: int, open_share: float | None, backend: str) -> int:
    """The dense start that holds on this `torch.device`."""
    is_default = open_share and backend == AUTO and dense_start == AUTO_SETTINGS["dense_start"]
    return CUDA_DENSE_START if is_default and device.type == "cuda" else dense_start
