"""Timing the two sides in turn, so that a machine's moods hit both alike."""

import math
import statistics
from collections.abc import Sequence

from gzattn.check.interface import Fed, Side
from gzattn.check.quality import Samples

_WARM_UP_TOKENS = 128


def warm_up(side: Side, ids: Sequence[int]) -> None:
    """A GPU compiles and tunes kernels by length, where a CPU needs no more than a start."""
    ids = ids[:_WARM_UP_TOKENS] if side.device.type == "cpu" else ids
    side.feed(ids[-1:], side.feed(ids[:-1]).cache)


def in_turn(sides: Sequence[Side], round: int) -> Sequence[Side]:
    """Whoever went second goes first in the next round."""
    return sides[::-1] if round % 2 else sides


def compare(sides: Sequence[Side], fed: dict[Side, Fed], ids: list[int], samples: Samples) -> None:
    """Adds the times of stock's and our prefill in `fed`, and of decoding `ids` after it."""
    steps: dict[Side, list[float]] = {side: [] for side in sides}
    for n, token in enumerate(ids):
        for side in in_turn(sides, n):
            steps[side].append(side.feed([token], fed[side].cache).seconds)
    # The first step may restore or grow a cache. A mean has whatever is done only now and then.
    decode = [statistics.fmean(steps[side][1:]) for side in sides]
    prefill = [fed[side].seconds for side in sides]
    for task, (stock, switched) in (("prefill", prefill), ("decode", decode)):
        samples[f"stock_{task}_seconds"].append(math.log(stock))
        samples[f"{task}_seconds"].append(math.log(switched))
        samples[f"{task}_speedup"].append(math.log(stock / switched))
