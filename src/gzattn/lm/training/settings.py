"""What defines a run. Flags, TOML files and checkpoints all use the same flat names."""

import dataclasses
import difflib
import math
import os
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions
from gzattn.lm.model import ModelConfig
from gzattn.masks import MaskConfig
from gzattn.masks.limits import check_int

PRECISIONS = ("auto", "fp32", "bf16")
DEFAULT_PRESET = "tiny"
_WARMUP_PART = 10  # a shortened schedule warms up for at most a tenth of its steps

_SHARED: dict[str, Any] = {
    "positions": "rotary",
    "dropout": 0.0,
    "method": MaskConfig.method,
    "block_size": MaskConfig.block_size,
    "window": MaskConfig.window,
    "scorer": MaskConfig.scorer,
    "top_k": MaskConfig.top_k,
    "sinks": MaskConfig.sinks,
    "split_heads": MaskConfig.split_heads,
    "mask_seed": MaskConfig.seed,
    "seed": 42,
    "final_lr_ratio": 0.1,
    "weight_decay": 0.1,
    "beta1": 0.9,
    "beta2": 0.95,
    "eps": 1e-8,
    "clip": 1.0,
    "data": (),
    "validation": (),
    "encoding": "",
    "raw": ReadOptions.raw,
    "field": ReadOptions.field,
    "micro_batch": 2,
    "checkpoint_activations": False,
    "precision": "auto",
    "eval_every": 500,
    "eval_chunks": 30,
    "save_minutes": 5.0,
    "tensorboard": False,
}

PRESETS: dict[str, dict[str, Any]] = {
    "tiny": _SHARED
    | {"dim": 128, "layers": 4, "heads": 4, "ffn": 512, "seq_len": 2048}
    | {"steps": 3900, "batch_size": 2, "lr": 3e-3, "warmup_steps": 200},
    "small": _SHARED
    | {"dim": 256, "layers": 6, "heads": 8, "ffn": 1024, "seq_len": 4096}
    | {"steps": 6000, "batch_size": 4, "lr": 1.5e-3, "warmup_steps": 300},
    "paper": _SHARED
    | {"dim": 768, "layers": 12, "heads": 12, "ffn": 3072, "seq_len": 8192}
    | {"steps": 20_000, "batch_size": 16, "lr": 3e-4, "warmup_steps": 2000}
    | {"positions": "learned", "dropout": 0.1, "method": "gzip", "final_lr_ratio": 0.0}
    | {"micro_batch": 1, "checkpoint_activations": True},
}


@dataclass(frozen=True)
class Settings:
    """Fully resolved: no field has a default, so a stored run owes nothing to today's presets."""

    preset: str
    model: ModelConfig

    seed: int
    steps: int
    batch_size: int  # sequences per step, over all processes
    lr: float
    warmup_steps: int
    final_lr_ratio: float
    weight_decay: float
    beta1: float
    beta2: float
    eps: float
    clip: float  # 0 for none

    data: tuple[str, ...]
    validation: tuple[str, ...]
    encoding: str  # "" to detect it
    raw: bool
    field: str

    micro_batch: int
    checkpoint_activations: bool
    precision: str
    eval_every: int  # 0 for only at the end
    eval_chunks: int
    save_minutes: float
    tensorboard: bool

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "micro_batch", "eval_chunks"):
            check_int(name, getattr(self, name), 1, 2**31 - 1)
        for name in ("seed", "warmup_steps", "eval_every"):
            check_int(name, getattr(self, name), 0, 2**63 - 1)
        for name, valid, rule in (
            ("lr", 0 < self.lr < math.inf, "above 0"),
            ("eps", 0 < self.eps < math.inf, "above 0"),
            ("final_lr_ratio", 0 <= self.final_lr_ratio <= 1, "between 0 and 1"),
            ("beta1", 0 <= self.beta1 < 1, "at least 0 and below 1"),
            ("beta2", 0 <= self.beta2 < 1, "at least 0 and below 1"),
            ("weight_decay", 0 <= self.weight_decay < math.inf, "0 or more"),
            ("clip", 0 <= self.clip < math.inf, "0 or more"),
            ("save_minutes", 0 <= self.save_minutes < math.inf, "0 or more"),
            ("precision", self.precision in PRECISIONS, f"one of {', '.join(PRECISIONS)}"),
        ):
            if not valid:
                raise GzattnError(f"{name} must be {rule}, not {getattr(self, name)!r}")

    @classmethod
    def resolve(cls, **given: Any) -> "Settings":
        """The named preset with the other settings on top."""
        given = checked(given)
        name = given.setdefault("preset", DEFAULT_PRESET)
        if name not in PRESETS:
            raise GzattnError(f"unknown preset {name!r}: choose from {', '.join(PRESETS)}")
        flat = PRESETS[name] | given
        if "warmup_steps" not in given:
            flat["warmup_steps"] = min(flat["warmup_steps"], flat["steps"] // _WARMUP_PART)
        return cls.from_flat(flat)

    @classmethod
    def from_flat(cls, flat: Mapping[str, Any]) -> "Settings":
        values = checked(flat)
        if missing := [name for name in TYPES if name not in values]:
            raise GzattnError(f"settings are missing: {', '.join(missing)}")
        model = ModelConfig(**{name: values.pop(name) for name in MODEL_SETTINGS})
        return cls(model=model, **values)

    def flat(self) -> dict[str, Any]:
        return {
            name: getattr(self.model if name in MODEL_SETTINGS else self, name) for name in TYPES
        }

    @property
    def read_options(self) -> ReadOptions:
        return ReadOptions(self.encoding, self.raw, self.field)

    def shortened(self, steps: int) -> "Settings":
        if steps >= self.steps:
            return self
        warmup = min(self.warmup_steps, steps // _WARMUP_PART)
        return dataclasses.replace(self, steps=steps, warmup_steps=warmup)

    def lr_at(self, step: int) -> float:
        """For steps 1 to `steps`: linear warm-up, then a cosine whose floor is one step later."""
        if step <= self.warmup_steps:
            return self.lr * step / self.warmup_steps
        angle = math.pi * (step - self.warmup_steps - 1) / (self.steps - self.warmup_steps)
        floor = self.final_lr_ratio
        return self.lr * (floor + (1 - floor) * (1 + math.cos(angle)) / 2)


MODEL_SETTINGS = tuple(field.name for field in dataclasses.fields(ModelConfig))
TYPES: dict[str, Any] = (
    {"preset": str} | typing.get_type_hints(ModelConfig) | typing.get_type_hints(Settings)
)
del TYPES["model"]
TYPES["scorer"] = str  # a function could not be stored
PATH_SETTINGS = ("data", "validation")

# These may change on resuming. The data is compared by content, so it may move or be re-encoded.
FREE_SETTINGS = (
    *PATH_SETTINGS,
    *("encoding", "raw", "field", "micro_batch", "checkpoint_activations", "precision"),
    *("eval_every", "eval_chunks", "save_minutes", "tensorboard"),
)

_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "a string"}


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` with known names, each value of its setting's type, and paths as tuples of str."""
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in TYPES:
            close = difflib.get_close_matches(name.lower(), TYPES, n=1)
            remedy = f"did you mean {close[0]}?" if close else "see `gzattn train --help`"
            raise GzattnError(f"unknown setting {name!r}: {remedy}")
        kind = TYPES[name]
        if name in PATH_SETTINGS:
            paths = value if isinstance(value, list | tuple) else [value]
            if not all(isinstance(path, str | os.PathLike) and path for path in paths):
                raise GzattnError(f"{name} must be a path or a list of paths, not {value!r}")
            values[name] = tuple(map(os.fspath, paths))
        elif type(value) is kind or (kind is float and type(value) is int and abs(value) < 2**63):
            values[name] = kind(value)
        elif kind is int and type(value) is float and value.is_integer():  # steps = 2e4
            values[name] = int(value)
        else:
            raise GzattnError(f"{name} must be {_KINDS[kind]}, not {value!r}")
    return values


def anchored(given: Mapping[str, Any], folder: str | os.PathLike[str]) -> dict[str, Any]:
    """`given` with its paths made absolute, so that a run resumes from any working directory."""
    values = checked(given)
    for name in values.keys() & PATH_SETTINGS:
        values[name] = tuple(
            os.path.abspath(os.path.join(folder, os.path.expanduser(path))) for path in values[name]
        )
    return values
