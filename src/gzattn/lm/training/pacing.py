"""Fitting the learning-rate schedule to a time limit."""

import dataclasses
import time

from gzattn.lm.training.settings import Settings
from gzattn.lm.training.world import World

_DECAY = 0.95  # of the running mean of a step's duration


class Pacer:
    """Plans the number of steps anew after each one, so the end is on time if the pace changes."""

    def __init__(self, full: Settings, minutes: float, world: World) -> None:
        self._full, self._world = full, world
        self._before = time.monotonic()
        self._deadline = self._before + 60 * minutes
        self._seconds = self._weight = 0.0

    def plan(self, step: int, current: Settings) -> Settings:
        """The settings for what follows `step`: at least one more, and no more than in full."""
        now = time.monotonic()
        self._seconds = _DECAY * self._seconds + now - self._before
        self._weight, self._before = _DECAY * self._weight + 1, now
        left = (self._deadline - now) * self._weight / max(self._seconds, 1e-9)
        steps = int(min(step + max(left, 1), self._full.steps))
        planned = self._full.shortened(-self._world.max([-steps])[0])  # the slowest process decides
        if step > current.warmup_steps:  # a warm-up that is over does not begin again
            planned = dataclasses.replace(planned, warmup_steps=current.warmup_steps)
        return planned
