"""Timing the two sides in turn, so that a machine's moods hit both alike."""

import math
import statistics
from collections.abc import Iterator, Sequence

from gzattn.check.interface import Fed, Side
from gzattn.check.quality import Samples

_WARM_UP_TOKENS = 128
_TIMED_TOKENS, _MOST_ROUNDS = 2048, 9  # a shorter prefill is repeated


def warm_up(side: Side, ids: Sequence[int]) -> None:
    """A GPU compiles and tunes kernels by length, where a CPU needs no more than a start."""
    ids = ids[:_WARM_UP_TOKENS] if side.device.type == "cpu" else ids
    side.feed(ids[-1:], side.feed(ids[:-1]).cache)


def _turns(rounds: int, first: int) -> Iterator[tuple[int, int]]:
    """(round, side). Whoever went second goes first in the next round."""
    return ((n, (first + n + turn) % 2) for n in range(rounds) for turn in range(2))


def prefill(
    sides: Sequence[Side], ids: Sequence[int], places: Sequence[int], first: int, samples: Samples
) -> list[Fed]:
    """Adds the median times to `samples`, and gives each side's last call."""
    calls: dict[int, Fed] = {}
    times: list[list[float]] = [[], []]
    for _, n in _turns(min(max(_TIMED_TOKENS // len(ids), 1), _MOST_ROUNDS), first):
        calls[n] = sides[n].feed(ids, None, places)
        times[n].append(calls[n].seconds)
    _add(samples, "prefill", *map(statistics.median, times))
    samples["prefill_tokens"].append(len(ids))
    return [calls[0], calls[1]]


def decode(
    sides: Sequence[Side], prefixes: Sequence[Fed], ids: Sequence[int], samples: Samples
) -> None:
    """Adds the mean times, which include whatever a side does only now and then."""
    times: list[list[float]] = [[], []]
    for step, n in _turns(len(ids), 0):
        times[n].append(sides[n].feed(ids[step : step + 1], prefixes[n].cache).seconds)
    _add(samples, "decode", *map(statistics.fmean, times))


def _add(samples: Samples, task: str, stock: float, switched: float) -> None:
    samples[f"stock_{task}_seconds"].append(math.log(stock))
    samples[f"{task}_seconds"].append(math.log(switched))
    samples[f"{task}_speedup"].append(math.log(stock / switched))
