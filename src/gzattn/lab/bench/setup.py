"""What a benchmark runs on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from gzattn.attention import native
from gzattn.errors import GzattnError, warn
from gzattn.lab.machine import device_name
from gzattn.lm.data import Corpus
from gzattn.lm.training.hardware import memory_limit

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


@dataclass(frozen=True)
class Setup:
    corpus: Corpus
    method: str
    batch: int
    heads: int
    kv_heads: int
    dim: int
    precision: str
    device: torch.device
    rounds: int
    preset: str
    layers: int
    rivals: Sequence[str]

    def texts(self, length: int) -> list[bytes]:
        """One per sequence, from the middle of the corpus: a book's front matter is not prose."""
        needed = self.batch * length
        start = max(self.corpus.size - needed, 0) // 2
        text = self.corpus.read(start, start + needed)
        if len(text) < needed:
            warn(f"the text has {len(text):,} bytes, so it is repeated to reach {needed:,}")
            text *= -(-needed // len(text))
        return [text[row * length : (row + 1) * length] for row in range(self.batch)]

    def check_fits(self, tensors: int, length: int) -> None:
        """Refuse if this many tensors like those of `random` exceed the memory."""
        itemsize = DTYPES[self.precision].itemsize
        needed = tensors * self.batch * self.heads * length * self.dim * itemsize
        if needed > memory_limit(self.device):
            raise GzattnError(
                f"length {length:,} needs {needed / 1e9:,.1f} GB, more than {self.device} has: "
                "lower --lengths, --heads or --batch-size"
            )

    def random(self, length: int, heads: int = 0) -> torch.Tensor:
        shape = (self.batch, heads or self.heads, length, self.dim)
        return torch.randn(shape, dtype=DTYPES[self.precision], device=self.device)

    def inputs(self, length: int) -> list[torch.Tensor]:
        """Queries, keys and values."""
        return [self.random(length, n) for n in (self.heads, self.kv_heads, self.kv_heads)]

    def describe(self) -> dict[str, Any]:
        kernel = self.device.type == "cpu" and native.instruction_sets()
        sizes = ("method", "batch", "heads", "kv_heads", "dim", "precision", "rounds")
        return {
            "hardware": device_name(self.device),
            "threads": torch.get_num_threads(),
            "instruction_set": native.instruction_set() if kernel else None,
            "torch": torch.__version__,
            **{name: getattr(self, name) for name in sizes},
        }
