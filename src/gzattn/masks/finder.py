"""Finding links: for each position, what followed earlier copies of the text that ends there."""

import bisect
import secrets
from collections import defaultdict

import numpy as np

from gzattn import _native
from gzattn.errors import warn

LONGEST_MATCH = 32
RUNGS = (1, 2, 3, 4, 5, 6, 8, 12, 16, LONGEST_MATCH)
_KEY = secrets.randbits(64) | 1  # of the hash tables, so that no text can be made to collide


def ladder(min_match: int) -> list[int]:
    return [min_match, *RUNGS[bisect.bisect(RUNGS, min_match) :]]


class SlowFinder:
    """As csrc/links/finder.h, for an installation without it."""

    def __init__(self, rungs: list[int], links: int, reach: int) -> None:
        self._rungs, self._links, self._reach = rungs, links, reach
        self._text: list[int] = []
        self._ends: dict[tuple[int, ...], list[int]] = defaultdict(list)

    def _chains(self) -> list[list[int]]:
        """Where the n-grams that end the text have ended, from the highest rung down."""
        text = self._text
        return [self._ends[tuple(text[-n:])] for n in reversed(self._rungs) if n <= len(text)]

    def crop(self, length: int) -> None:
        while len(self._text) > length:
            for ends in self._chains():
                ends.pop()
            self._text.pop()

    def skip(self, items: np.ndarray) -> None:
        unused = np.empty((len(items), 1 + self._links), np.int32)
        self.extend(items, unused, unused, False)

    def extend(self, items: np.ndarray, keys: np.ndarray, matches: np.ndarray, _: bool) -> None:
        text = self._text
        for row, item in enumerate(items.tolist()):
            t = len(text)
            text.append(item)
            keys[row], matches[row] = [t] + [-1] * self._links, 0
            chains = self._chains()
            # A rung gives at most `links` matches, those taken on a higher one included.
            latest = (e for ends in chains for e in reversed(ends[-self._links :]))
            best = dict.fromkeys(e for e in latest if t - e <= self._reach)
            for column, e in zip(range(-self._links, 0), best, strict=False):
                most = min(e + 1, LONGEST_MATCH)
                match = next((n for n in range(most) if text[t - n] != text[e - n]), most)
                keys[row, column], matches[row, column] = e + 1, match
            for ends in chains:
                ends.append(t)


class Finder:
    """Follows one sequence, in pieces of any size. Its items are all uint8 or all int64."""

    def __init__(self, links: int, min_match: int, reach: int, dtype: np.dtype) -> None:
        self._links = links
        settings = (ladder(min_match), links, reach or 2**31)
        if _native.MISSING:
            warn(f"{_native.MISSING}, so links are found in Python, which is far slower")
            self._finder = SlowFinder(*settings)
        else:
            kernel = _native.kernel
            make = kernel.ByteLinkFinder if dtype == np.uint8 else kernel.TokenLinkFinder
            self._finder = make(*settings, _KEY)

    def skip(self, items: np.ndarray) -> None:
        """Appends a context, whose own links are not wanted."""
        self._finder.skip(np.ascontiguousarray(items))

    def crop(self, length: int) -> None:
        """Forgets the items from `length` on, in time proportional to their number."""
        self._finder.crop(length)

    def extend(self, items: np.ndarray, last: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Keys, int32 [items, 1 + links], and the lengths of their matches, uint8.

        A row holds the position itself, its links with the best first, and then -1. The `last`
        items of a text take less memory, and less time after a context.
        """
        shape = (len(items), 1 + self._links)
        keys, matches = np.empty(shape, np.int32), np.empty(shape, np.uint8)
        self._finder.extend(np.ascontiguousarray(items), keys, matches, last)
        return keys, matches
