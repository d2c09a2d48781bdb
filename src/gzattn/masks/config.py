"""The settings that define a mask."""

from dataclasses import dataclass

from gzattn.errors import GzattnError
from gzattn.masks.limits import MAX_BLOCK_SIZE, MAX_LENGTH, check_int
from gzattn.masks.scorers import SCORERS, Scorer

METHODS = ("gzip", "gzip-causal", "gzip-topk", "literal", "local", "longformer", "bigbird", "dense")


@dataclass(frozen=True)
class MaskConfig:
    method: str = "gzip-causal"
    block_size: int = 128
    window: int = 1
    scorer: str | Scorer = "gzip"
    top_k: int = 8
    sinks: int = 0
    split_heads: bool = True
    seed: int = 42

    def __post_init__(self) -> None:
        if self.method == "sbm":
            raise GzattnError(
                "sbm is learned inside a model and has no Mask: train with it instead"
            )
        if self.method not in METHODS:
            raise GzattnError(f"unknown method {self.method!r}: choose from {', '.join(METHODS)}")
        if not callable(self.scorer) and self.scorer not in tuple(SCORERS):
            raise GzattnError(
                f"unknown scorer {self.scorer!r}: choose from {', '.join(SCORERS)}, "
                "or pass a function from bytes to a number"
            )
        if not isinstance(self.split_heads, bool):
            raise GzattnError(f"split_heads must be true or false, not {self.split_heads!r}")
        check_int("block_size", self.block_size, 1, MAX_BLOCK_SIZE)
        for name in ("window", "top_k", "sinks"):
            check_int(name, getattr(self, name), 0, MAX_LENGTH)
        check_int("seed", self.seed, 0, 2**63 - 1)
        for name in ("block_size", "window", "top_k", "sinks", "seed"):
            object.__setattr__(self, name, int(getattr(self, name)))  # NumPy's would overflow

    @property
    def scored(self) -> bool:
        """Whether the mask depends on the bytes at all."""
        return self.method in ("gzip", "gzip-causal", "gzip-topk", "literal")

    @property
    def causal(self) -> bool:
        """Whether each row of the mask depends on earlier blocks alone."""
        return self.method not in ("gzip", "literal")

    @property
    def split(self) -> bool:
        """Whether heads are divided into local, long-range and hybrid ones."""
        return self.split_heads and self.method in ("gzip", "gzip-causal", "gzip-topk")
