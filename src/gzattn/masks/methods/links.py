"""Attention along the compressor's back-references, and its control."""

from typing import Any, ClassVar

import numpy as np

from gzattn.masks.finder import LONGEST_MATCH, Finder
from gzattn.masks.methods.base import Found, Method, Role

# By the length of the match. Length 0 is an unused slot.
PRIORS = np.array([-np.inf, *2 * np.log(np.arange(1, LONGEST_MATCH + 1) / 4)], np.float32)
_PIECE = 2048  # rows of priors at a time, since NumPy's temporaries are several times their size


class LinkMethod(Method):
    """A method with links. A subclass needs only `help` and `find`."""

    settings: ClassVar[tuple[str, ...]] = ("window", "split_heads")

    def find(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The links of the sequence's next `items`, as `Finder.extend` gives them."""
        raise NotImplementedError

    def priors(self, keys: np.ndarray, matches: np.ndarray) -> np.ndarray:
        """float32, like `keys`: what a head that sees links alone adds to their scores."""
        return PRIORS.take(matches)

    def follow(self, items: np.ndarray, role: Role) -> Found:
        keys, matches = self.find(items)
        if len(keys) <= _PIECE:
            return keys, self._priors_for(role, keys, matches), matches
        priors = np.empty(keys.shape, np.float32)
        for rows in (slice(first, first + _PIECE) for first in range(0, len(keys), _PIECE)):
            priors[rows] = self._priors_for(role, keys[rows], matches[rows])
        return keys, priors, matches

    def _window_start(self, positions: Any) -> Any:
        size, tokens = self.config.block_size, self.config.exact_window[0]
        return positions - (tokens - 1) if tokens else (positions // size - self.window) * size

    def _priors_for(self, role: Role, keys: np.ndarray, matches: np.ndarray) -> np.ndarray:
        if role.blocks:  # whose keys must not count again
            priors = np.empty(keys.shape, np.float32)
            priors.fill(-np.inf)
            sinks = self.config.sinks * self.config.block_size
            if len(keys) and self._window_start(keys.item(-1, 0)) > sinks:
                window = self._window_start(keys[:, :1].astype(np.int64))
                np.putmask(priors, (keys >= np.int64(sinks)) & (keys < window), 0)
            return priors
        priors = self.priors(keys, matches)
        priors[:, 0] = 0
        # In a run of one item a link is the position itself, which then counts once, as that link.
        if np.count_nonzero(itself := keys[:, 1:] == keys[:, :1]):
            priors[itself.ravel().nonzero()[0] // itself.shape[1], 0] = -np.inf
        return priors


class LZ(LinkMethod, name="lz"):
    help = "what followed earlier copies of the text just read"
    settings = (*LinkMethod.settings, "links", "min_match", "reach", "fade")
    colour, streams = "#e31a1c", True
    _finder: Finder | None = None

    def _finder_of(self, items: np.ndarray) -> Finder:
        config = self.config
        if self._finder is None:
            self._finder = Finder(config.links, config.min_match, config.reach, items.dtype)
        return self._finder

    def skip(self, items: np.ndarray) -> None:
        self._finder_of(items).skip(items)

    def find(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._finder_of(items).extend(items, self.ends)
        self._finder = None if self.ends else self._finder
        return found

    def crop(self, length: int) -> None:
        if self._finder is not None:
            self._finder.crop(length)

    def priors(self, keys: np.ndarray, matches: np.ndarray) -> np.ndarray:
        priors = super().priors(keys, matches)
        if fade := self.config.fade:  # chance matches grow in number with the text that is searched
            priors -= np.log((keys[:, :1] - keys).clip(min=fade) / fade)
        return priors


class RandomLinks(LZ, name="lz-random"):
    help = "a control for lz, with as many links to random earlier positions"
    settings, colour = (*LZ.settings, "mask_seed"), "#fb9a99"
    crop = LZ.crop  # its `find` keeps no state of its own

    def find(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions within reach are cut into as many parts as there are links, and each link
        falls into a part of its own, so no two coincide. The priors stay those of `lz`."""
        keys, matches = super().find(items)
        own, slots = keys[:, :1].astype(np.int64), np.arange(keys.shape[1])
        lots = _scrambled(_scrambled(own + _scrambled(np.array([self.config.mask_seed]))) ^ slots)
        count = np.count_nonzero(matches, axis=1)[:, None].clip(min=1)
        span = own.clip(max=self.config.reach or 2**31)
        part = (slots[1:] + lots[:, :1]) % count
        near, far = span * part // count, span * (part + 1) // count
        drawn = own - 1 - near - lots[:, 1:] % (far - near).clip(min=1)
        keys[:, 1:] = np.where(matches[:, 1:] > 0, drawn, -1)
        return keys, matches


def _scrambled(counters: np.ndarray) -> np.ndarray:
    """62 random bits for each, by SplitMix64, so a draw depends on its seed and position alone."""
    x = counters.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        x = (x ^ x >> np.uint64(shift)) * np.uint64(factor)
    return (x >> np.uint64(2)).astype(np.int64)
