"""The settings that define a model."""

from dataclasses import dataclass, replace

from gzattn.errors import GzattnError
from gzattn.masks import METHODS, MaskConfig
from gzattn.masks.limits import MAX_HEADS, MAX_LENGTH, check_int
from gzattn.masks.scorers import SCORERS

MODEL_METHODS = (*METHODS, "sbm")
POSITIONS = ("rotary", "learned")
VOCABULARY = 256
START = b"\n"  # stands before a document, so that its first byte has something to follow


@dataclass(frozen=True)
class ModelConfig:
    dim: int = 128
    layers: int = 4
    heads: int = 4
    ffn: int = 512
    seq_len: int = 2048
    dropout: float = 0.0
    positions: str = "rotary"
    method: str = MaskConfig.method
    block_size: int = MaskConfig.block_size
    window: int = MaskConfig.window
    scorer: str = str(MaskConfig.scorer)
    top_k: int = MaskConfig.top_k
    sinks: int = MaskConfig.sinks
    split_heads: bool = MaskConfig.split_heads
    mask_seed: int = MaskConfig.seed

    def __post_init__(self) -> None:
        limits = {"dim": 2**16, "layers": 2**10, "heads": MAX_HEADS, "ffn": 2**18}
        for name, limit in (limits | {"seq_len": MAX_LENGTH}).items():
            check_int(name, getattr(self, name), 1, limit)
        check_int("mask_seed", self.mask_seed, 0, 2**63 - 1)
        choices = {"positions": POSITIONS, "method": MODEL_METHODS, "scorer": tuple(SCORERS)}
        for name, known in choices.items():
            if (value := getattr(self, name)) not in known:
                raise GzattnError(f"unknown {name} {value!r}: choose from {', '.join(known)}")
        if type(self.dropout) not in (int, float) or not 0 <= self.dropout < 1:
            raise GzattnError(f"dropout must be at least 0 and below 1, not {self.dropout!r}")
        if self.dim % self.heads:
            raise GzattnError(f"dim ({self.dim}) must be a multiple of heads ({self.heads})")
        if self.positions == "rotary" and self.head_dim % 2:
            raise GzattnError(
                f"rotary positions turn pairs of features, but dim / heads is {self.head_dim}: "
                "make it even, or use learned positions"
            )
        if self.mask is None:  # sbm ignores the mask settings, but they are stored all the same
            replace(self, method=MaskConfig.method)

    @property
    def head_dim(self) -> int:
        return self.dim // self.heads

    @property
    def mask(self) -> MaskConfig | None:
        """None for sbm, which learns its own pattern."""
        if self.method == "sbm":
            return None
        return MaskConfig(
            method=self.method,
            block_size=self.block_size,
            window=self.window,
            scorer=self.scorer,
            top_k=self.top_k,
            sinks=self.sinks,
            split_heads=self.split_heads,
            seed=self.mask_seed,
        )
