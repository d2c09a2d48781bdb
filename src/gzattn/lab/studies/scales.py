"""The settings that a study's runs share, and when two runs may be compared."""

import json
from collections.abc import Mapping
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions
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


def _completed(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: spec.default for name, spec in Settings.specs().items()} | migrated(settings)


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
    """The first few that differ, or "". A setting that one side lacks has its implied value there.

    One that has no default here, because only another release knows it, is passed over.
    """
    stored, wanted = comparable(_completed(stored)), _completed(wanted)
    names = [name for name in stored if name in wanted and stored[name] != wanted[name]]
    return " and ".join(f"{name} {stored[name]} (not {wanted[name]})" for name in names[:3])


def shared_settings(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` on top of `base`, with every setting that all runs share spelled out."""
    left_out = (*_PER_RUN, *PATH_SETTINGS)
    if refused := [key for key in changes if key in (*left_out, "preset", "init")]:
        raise GzattnError(
            f"a study takes {refused[0]} from its own plan and flags: remove it from the settings"
        )
    flat = Settings.resolve(**{**base, **changes}).flat()
    return {name: value for name, value in flat.items() if name not in left_out}


def method_label(method: str, scorer: str) -> str:
    return method if scorer == "gzip" else f"{method} by {scorer}"
