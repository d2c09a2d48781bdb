"""What may change when a run is resumed."""

from dataclasses import replace
from typing import Any

from gzattn.errors import GzattnError, warn
from gzattn.lm.data import Splits
from gzattn.lm.model import ModelConfig
from gzattn.lm.training.checkpoint import Header
from gzattn.lm.training.settings import Optimisation, Running, Settings, Sources

# The data is compared by content, so it may move or be re-encoded.
_FREE = {*Sources.specs(), *Running.specs()}


def resumed_settings(header: Header, given: dict[str, Any], allow_changes: bool) -> Settings:
    """The run's own settings, with those of `given` that may replace them."""
    stored = header.settings.flat()
    changes = {
        name: f"{name} is {value} but the run has {stored[name]}"
        for name, value in given.items()
        if value != stored[name] and name not in _FREE
    }
    described = "; ".join(changes.values())
    if changes.keys() & {"preset", "init", *ModelConfig.specs()}:
        raise GzattnError(f"cannot resume, {described}: leave that out, or start a new run")
    settings = Settings.from_flat(stored | given)
    if settings.steps < header.step:
        raise GzattnError(
            f"cannot resume, steps is {settings.steps} but the run is at step {header.step}: "
            "leave that out, or give more"
        )
    if changes.keys() - {"steps"}:
        _changed(described, allow_changes)
    elif changes:
        warn(f"{described}: the learning rate follows the new schedule from here on")
    return settings


def check_same_data(header: Header, settings: Settings, splits: Splits, allow: bool) -> None:
    before, now = header.settings.flat(), settings.flat()
    details = "".join(
        f", {name} is {now[name]!r} but the run has {before[name]!r}"
        for name in Sources.specs()
        if now[name] != before[name]
    )
    pairs = zip(("training", "validation"), header.digests, splits.digests, strict=True)
    changed = [name for name, stored, found in pairs if stored != found]
    if changed:
        difference = f"the {' and '.join(changed)} data differs from the run's{details}"
        if not (details or allow):
            raise GzattnError(
                f"cannot resume, {difference}, because the files have changed or this release "
                "reads them otherwise, and the packed corpus is gone: restore the files, pass "
                "--allow-changes to go on with this text, or start from the weights with --init"
            )
        _changed(difference, allow)


def trains_otherwise(old: Header, new: Header) -> bool:
    """Whether `new` has other data or optimisation settings, the length of the schedule aside."""
    before, now = (replace(h.settings.part(Optimisation), steps=1) for h in (old, new))
    return before != now or old.digests != new.digests


def check_steps_left(header: Header, stop_at: int | None) -> None:
    """Without a step to train, a run would only claim the data and settings that it was given."""
    if header.step >= header.settings.steps:
        cause, remedy = "the run is complete", f"add --steps with more than {header.step}"
    elif stop_at and header.step >= stop_at:
        cause, remedy = "--stop-at leaves no step to train", "raise it"
    else:
        return
    raise GzattnError(
        f"cannot resume with other data or settings, because at step {header.step} {cause}: "
        f"{remedy}, or start a new run"
    )


def _changed(difference: str, allowed: bool) -> None:
    if not allowed:
        raise GzattnError(f"cannot resume, {difference}: undo that, or pass --allow-changes")
    warn(f"resuming although {difference}")
