"""Every size of a study, in one place."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions
from gzattn.lm.training import Settings
from gzattn.lm.training.settings import PATH_SETTINGS, Sources

_MODIFIED = ", modified"
_PER_RUN = ("method", "scorer", "positions", "seed", "mask_seed")
# These change no score, or only through the data, which is compared by its digest.
_INCIDENTAL = (
    *Sources.specs(),
    *("preset", "micro_batch", "checkpoint_activations", "save_minutes", "tensorboard"),
)


@dataclass(frozen=True)
class Scale:
    name: str
    settings: dict[str, Any]  # of training, shared by all runs; seq_len is the main context
    seeds: list[int]
    sbm_seeds: list[int] | None  # None for every seed
    lengths: list[int]  # of `scaling`; `edges` takes the longest
    final_chunks: int  # validation windows behind a run's final score
    context_chunks: int
    context_tail: int  # bytes scored at the end of each window
    edge_sequences: int
    gflops: float  # assumed useful rate, for the estimate of cost alone

    @property
    def base(self) -> str:
        """The name that --scale takes, whatever --config has changed."""
        return self.name.removesuffix(_MODIFIED)

    @property
    def seq_len(self) -> int:
        return self.settings["seq_len"]

    @property
    def validation_steps(self) -> list[int]:
        return validation_steps(self.settings)

    @property
    def terms(self) -> dict[str, Any]:
        """What must be equal for two runs to be compared."""
        sizes = ("lengths", "final_chunks", "context_chunks", "context_tail", "edge_sequences")
        return comparable(self.settings) | {name: getattr(self, name) for name in sizes}


SCALES = {
    "cpu": Scale(
        name="cpu",
        settings={"preset": "tiny", "dim": 128, "layers": 2, "heads": 4, "ffn": 512}
        | {"seq_len": 4096, "steps": 500, "batch_size": 2, "lr": 3e-3}
        # Not `auto`: the scores of different machines are pooled.
        | {"precision": "fp32", "eval_every": 50, "eval_chunks": 16},
        seeds=[42, 43, 44],
        sbm_seeds=[42],
        lengths=[4096, 8192],
        final_chunks=96,
        context_chunks=24,
        context_tail=512,
        edge_sequences=1000,
        gflops=90,
    ),
    "paper": Scale(
        name="paper",
        settings={"preset": "paper", "precision": "bf16", "eval_every": 1000, "eval_chunks": 30},
        seeds=[42],
        sbm_seeds=None,
        lengths=[4096, 8192],
        final_chunks=30,
        context_chunks=30,
        context_tail=512,
        edge_sequences=1000,
        gflops=400_000,
    ),
    "smoke": Scale(
        name="smoke",
        settings={"preset": "tiny", "dim": 32, "layers": 1, "heads": 4, "ffn": 32}
        | {"seq_len": 256, "steps": 4, "batch_size": 2, "lr": 1e-2, "block_size": 32, "top_k": 2}
        | {"precision": "fp32", "eval_every": 2, "eval_chunks": 2},
        seeds=[42, 43],
        sbm_seeds=[42],
        lengths=[256, 512],
        final_chunks=4,
        context_chunks=2,
        context_tail=64,
        edge_sequences=20,
        gflops=1,
    ),
}


def validation_steps(settings: Mapping[str, Any]) -> list[int]:
    last, every = settings["steps"], settings["eval_every"]
    return [*range(every, last, every), last] if every else [last]


def comparable(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in _INCIDENTAL}


def _completed(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: spec.default for name, spec in Settings.specs().items()} | dict(settings)


def other_data(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """For digests that differ. The same files give other bytes if they are read otherwise."""
    stored, wanted = _completed(stored), _completed(wanted)
    flags = [
        f"--{name.replace('_', '-')} {json.dumps(stored[name])}"
        for name in ReadOptions.specs()
        if json.dumps(stored[name]) != json.dumps(wanted[name])  # a stored tuple is a list
    ]
    return "other data" + (f", or with {' and '.join(flags)}" if flags else "")


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """The first few that differ, or "". A setting that one side lacks has its default there.

    One that has no default here, because only another release knows it, is passed over.
    """
    stored, wanted = comparable(_completed(stored)), _completed(wanted)
    names = [name for name in stored if name in wanted and stored[name] != wanted[name]]
    return " and ".join(f"{name} {stored[name]} (not {wanted[name]})" for name in names[:3])


def shared_settings(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` on top of `base`, with every setting that all runs share spelled out."""
    left_out = (*_PER_RUN, *PATH_SETTINGS)
    if refused := [key for key in changes if key in (*left_out, "preset")]:
        raise GzattnError(
            f"a study takes {refused[0]} from its own plan and flags: remove it from the settings"
        )
    flat = Settings.resolve(**{**base, **changes}).flat()
    return {name: value for name, value in flat.items() if name not in left_out}


def resolve_scale(name: str, changes: Mapping[str, Any]) -> Scale:
    """The named scale with `changes` on top, and every shared setting spelled out."""
    if name not in SCALES:
        raise GzattnError(f"unknown scale {name!r}: choose from {', '.join(SCALES)}")

    def resolved(given: Mapping[str, Any]) -> Scale:
        return replace(SCALES[name], settings=shared_settings(SCALES[name].settings, given))

    scale = resolved(changes)
    if scale.seq_len < scale.context_tail:
        raise GzattnError(
            f"a study scores the last {scale.context_tail} bytes of a window: "
            f"raise seq_len from {scale.seq_len} to at least that"
        )
    return scale if scale.terms == resolved({}).terms else replace(scale, name=name + _MODIFIED)
