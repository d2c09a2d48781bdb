"""What defines a run. Flags, TOML files and checkpoints all use the same flat names."""

import dataclasses
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions, stdin
from gzattn.lm.model import ModelConfig
from gzattn.masks import METHODS, MaskConfig
from gzattn.masks.limits import MAX_CONTEXT
from gzattn.schema import MAX_INT, Schema, Texts, setting

PRECISIONS = ("auto", "fp32", "bf16")
PATH_SETTINGS = ("data", "validation")
_WARMUP_PART = 10  # a shortened schedule warms up for at most a tenth of its steps
_SHORT_STEPS = 120  # in so few, training the votes on earlier text was measured to harm
_SOME, _ANY = {"ge": 1, "le": 2**31 - 1}, {"ge": 0, "le": MAX_INT}
_CONTEXT = {"ge": 0, "le": MAX_CONTEXT}
_DECAYING = 0.6  # the share of the steps after the warm-up in which the schedule `wsd` decays

# What each preset changes. A stored run holds every value, so it owes nothing to today's presets.
PRESETS: dict[str, dict[str, Any]] = {
    "tiny": {},
    "small": {"dim": 256, "layers": 6, "heads": 8, "ffn": 1024, "seq_len": 4096}
    | {"steps": 6000, "batch_size": 4, "lr": 1.5e-3, "warmup_steps": 300},
    "paper": {"dim": 768, "layers": 12, "heads": 12, "ffn": 3072, "seq_len": 8192}
    | {"steps": 20_000, "batch_size": 16, "lr": 3e-4, "warmup_steps": 2000}
    | {"positions": "learned", "dropout": 0.1, "method": "gzip", "final_lr_ratio": 0.0}
    | {"micro_batch": 1, "checkpoint_activations": True},
}
PRESETS["fast"] = (
    {"method": "lz", "block_size": 64, "links": 24, "min_match": 2, "fade": 2048}
    | {"layers": 2, "ffn": 384, "ngram_rows": 2**18, "votes": True, "link_bias": True}
    | {"optimizer": "muon", "schedule": "wsd", "lr": 4e-3, "final_lr_ratio": 0.0}
    | {"steps": 1000, "batch_size": 1, "warmup_steps": 20, "vote_context": 2**19}
)
PRESETS["fast-long"] = PRESETS["fast"] | {"layers": 3, "ngram_rows": 2**20}
PRESETS["fast-long"] |= {"steps": 5000, "batch_size": 2, "warmup_steps": 50}


@dataclass(frozen=True)
class Sources(ReadOptions):
    data: Texts = setting((), "Files, folders or globs to train on.")
    validation: Texts = setting((), "Files to validate on; else a folder in the data, or its end.")


@dataclass(frozen=True)
class Optimisation(Schema):
    SECTION = "Optimisation"

    seed: int = setting(42, "Seed of the initial weights, the data order and dropout.", **_ANY)
    steps: int = setting(3900, "Optimizer steps, and so the length of the schedule.", **_SOME)
    batch_size: int = setting(2, "Sequences per step, over all processes.", **_SOME)
    lr: float = setting(3e-3, "Peak learning rate.", gt=0)
    warmup_steps: int = setting(200, "Warm-up steps; a preset takes at most a tenth.", **_ANY)
    final_lr_ratio: float = setting(0.1, "Where the decay ends, as a share of --lr.", ge=0, le=1)
    schedule: str = setting("cosine", "wsd holds --lr, then decays linearly.", ("cosine", "wsd"))
    optimizer: str = setting("adamw", "What trains the linear layers.", ("adamw", "muon"))
    weight_decay: float = setting(0.1, "Weight decay, on matrices only.", ge=0)
    beta1: float = setting(0.9, "AdamW's first beta.", ge=0, lt=1)
    beta2: float = setting(0.95, "AdamW's second beta.", ge=0, lt=1)
    eps: float = setting(1e-8, "AdamW's epsilon.", gt=0)
    clip: float = setting(1.0, "Largest gradient norm; 0 for no clipping.", ge=0)
    separate_documents: bool = setting(False, "Keep attention inside each document.")
    vote_context: int = setting(0, "Most bytes before a window that votes see.", **_CONTEXT)


@dataclass(frozen=True)
class Running(Schema):
    SECTION = "Running (may change on resuming)"

    micro_batch: int = setting(2, "Sequences per forward pass; gradients accumulate.", **_SOME)
    context_parallel: int = setting(1, "Processes that share each sequence.", **_SOME)
    checkpoint_activations: bool = setting(False, "Recompute activations, to save memory.")
    precision: str = setting("auto", "auto takes bf16 where the hardware has it.", PRECISIONS)
    eval_every: int = setting(500, "Steps between validations, which save; 0 for the end.", **_ANY)
    eval_chunks: int = setting(30, "Windows in each validation.", **_SOME)
    save_minutes: float = setting(5.0, "Longest time between checkpoints; 0 for each step.", ge=0)
    tensorboard: bool = setting(False, "Also log to the folder tensorboard in --out.")


@dataclass(frozen=True)
class Settings(Running, Sources, Optimisation, ModelConfig):
    SECTION = "Preset"

    preset: str = setting("fast", "The values to start from; by default fast.", PRESETS)
    init: str = setting("", "A run or an export, whose model and weights to start from.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.separate_documents and self.method_class.learned:
            raise GzattnError(f"{self.method} has no mask: leave out --separate-documents")
        if self.context_parallel > 1 and self.method_class.learned:
            raise GzattnError(f"{self.method} has no mask: leave out --context-parallel")

    @classmethod
    def resolve(cls, **given: Any) -> "Settings":
        """The named preset with the other settings on top."""
        given = cls.checked(given)
        settings = cls(**PRESETS[given.get("preset", cls.preset)] | given)
        if "fade" in settings.method_class.settings and "fade" not in given:
            settings = dataclasses.replace(settings, fade=settings.fade or settings.seq_len)
        if settings.steps <= _SHORT_STEPS and "vote_context" not in given:
            settings = dataclasses.replace(settings, vote_context=0)
        if "warmup_steps" in given:
            return settings
        warmup = min(settings.warmup_steps, settings.steps // _WARMUP_PART)
        return dataclasses.replace(settings, warmup_steps=warmup)

    @property
    def model(self) -> ModelConfig:
        return self.part(ModelConfig)

    def shortened(self, steps: int) -> "Settings":
        if steps >= self.steps:
            return self
        warmup = min(self.warmup_steps, steps // _WARMUP_PART)
        return dataclasses.replace(self, steps=steps, warmup_steps=warmup)

    def lr_at(self, step: int) -> float:
        """For steps 1 to `steps`: linear warm-up, then a decay whose floor is one step later."""
        if step <= self.warmup_steps:
            return self.lr * step / self.warmup_steps
        done, steps = step - self.warmup_steps - 1, self.steps - self.warmup_steps
        floor = self.final_lr_ratio
        if self.schedule == "wsd":
            return self.lr * (floor + (1 - floor) * min((1 - done / steps) / _DECAYING, 1))
        return self.lr * (floor + (1 - floor) * (1 + math.cos(math.pi * done / steps)) / 2)


def link_settings() -> list[str]:
    """The mask settings that only methods with links read. A trained model may be given others."""
    linked = {name for method in METHODS.values() if method.linked for name in method.settings}
    others = {name for method in METHODS.values() if not method.linked for name in method.settings}
    return [name for name in MaskConfig.specs() if name in linked - others]


def with_absolute_paths(given: Mapping[str, Any], folder: str | os.PathLike[str]) -> dict[str, Any]:
    """`given` with its paths made absolute, so that a run resumes from any working directory."""
    values = Settings.checked(given)
    for name in values.keys() & PATH_SETTINGS:
        paths = (os.path.expanduser(stdin.saved(path)) for path in values[name])
        values[name] = tuple(os.path.abspath(os.path.join(folder, path)) for path in paths)
    if values.get("init"):
        values["init"] = os.path.abspath(os.path.join(folder, os.path.expanduser(values["init"])))
    return values
