"""The settings that a study's runs share, and when two runs may be compared."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.training import Settings
from gzattn.lm.training.migration import migrated
from gzattn.lm.training.settings import PATH_SETTINGS, Sources

_PER_RUN = ("method", "scorer", "positions", "seed", "mask_seed")
# These change no score, or only through the data, which is compared by its digest.
_INCIDENTAL = (
    *Sources.specs(),
    *("preset", "micro_batch", "checkpoint_activations", "save_minutes", "tensorboard"),
    "context_parallel",
)


def validation_steps(settings: Mapping[str, Any]) -> list[int]:
    last, every = settings["steps"], settings["eval_every"]
    return [*range(every, last, every), last] if every else [last]


def comparable(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in _INCIDENTAL}


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any], same_data: bool = True) -> str:
    """Why two runs cannot be compared, or "": the first few settings that differ, or their data.

    A setting that one side lacks has its implied value there. One that has no default here, because
    only another release knows it, is passed over.
    """
    defaults = {name: spec.default for name, spec in Settings.specs().items()}
    stored, wanted = defaults | migrated(stored), defaults | migrated(wanted)
    names = [name for name in comparable(stored) if stored[name] != wanted.get(name, stored[name])]
    cause = " and ".join(f"{name} {stored[name]} (not {wanted[name]})" for name in names[:3])
    return cause or ("" if same_data else "other data, or other flags for reading it")


def read_scale(family: str, name: str) -> dict[str, Any]:
    """A table of the family's scales.toml."""
    scales = tomllib.loads((Path(__file__).parent / family / "scales.toml").read_text("utf-8"))
    if name not in scales:
        raise GzattnError(
            f"unknown scale {name!r} for this study: choose from {', '.join(scales)}, "
            "and change its sizes with --config"
        )
    return scales[name]


def changed(sizes: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`sizes` with `changes` on top of its settings, and all that its runs share spelled out."""
    left_out = (*_PER_RUN, *PATH_SETTINGS)
    if refused := [key for key in changes if key in (*left_out, "preset", "init")]:
        raise GzattnError(
            f"a study takes {refused[0]} from its own plan and flags: remove it from the settings"
        )
    flat = Settings.resolve(**{**sizes["settings"], **changes}).flat()
    return sizes | {"settings": {name: x for name, x in flat.items() if name not in left_out}}


def method_label(method: str, scorer: str) -> str:
    return method if scorer == "gzip" else f"{method} by {scorer}"
