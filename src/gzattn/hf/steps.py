"""Masks for the newest tokens alone, from methods that follow their sequences step by step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gzattn.errors import GzattnError
from gzattn.masks import Mask, MaskConfig
from gzattn.masks.layout import Layout, Links, Lists, grid
from gzattn.masks.methods.base import ALL, Role


@dataclass(frozen=True)
class Sequence:
    """The real tokens of one sequence, cached and new."""

    length: int
    ids: np.ndarray | None  # if the method reads them
    held: np.ndarray | None  # the blocks whose keys the cache has, if it has freed any

    def freed(self, block_size: int) -> int:
        return 0 if self.held is None else -(-self.length // block_size) - len(self.held)


class Follower:
    """Reads each token of one sequence once. `score` takes ids, and scores their whole blocks."""

    def __init__(self, config: MaskConfig, score: Callable[[np.ndarray], np.ndarray]) -> None:
        self._config, self._method, self._score = config, config.start(), score
        self._scores: list[float] = []
        self._linked = 0

    def _go_to(self, row: int, sequence: Sequence) -> None:
        if self._config.scored:
            assert sequence.ids is not None
            unscored = sequence.ids[len(self._scores) * self._config.block_size :]
            if len(unscored) >= self._config.block_size:
                self._scores += self._score(unscored).tolist()
        while self._method.row < row:
            self._method.advance(self._scores[self._method.row] if self._scores else 0)

    def attended(self, row: int, sequence: Sequence, roles: tuple[Role, ...]) -> list[list[int]]:
        """The key blocks of query block `row` for each role, by their places in the cache."""
        self._go_to(row, sequence)
        lists = [self._method.attended(role) for role in roles]
        if sequence.held is None:
            return lists
        places = {block: place for place, block in enumerate(sequence.held.tolist())}
        if not all(block in places for blocks in lists for block in blocks):
            raise GzattnError(
                "the PruningCache has freed a block that these settings need: start from an empty "
                "cache after calling gzattn.hf.enable again or changing the attention_mask"
            )
        return [[places[block] for block in blocks] for blocks in lists]

    def links(self, count: int, sequence: Sequence, role: Role) -> Links:
        """Of the last `count` tokens."""
        assert sequence.ids is not None
        keys, priors = self._method.follow(sequence.ids[self._linked :], role)
        self._linked = sequence.length
        return keys[-count:], priors[-count:]

    def needed(self, sequence: Sequence) -> set[int]:
        """The blocks that a later token may attend to."""
        self._go_to(sequence.length // self._config.block_size, sequence)
        return {*self._method.kept(), *self._method.attended(ALL)}


def step_mask(
    rows: list[tuple[Follower, Sequence]], config: MaskConfig, heads: int, length: int, queries: int
) -> Mask:
    """For the last `queries` of `length` keys, which may end with padding."""
    size, roles = config.block_size, config.start().roles(heads)
    groups, link_heads = tuple(dict.fromkeys(roles)), sum(role.links for role in roles)
    starts, first = grid(length, size), length - queries
    keys = np.full((len(rows), queries * bool(link_heads), 1 + config.links), -1, np.int32)
    priors = np.full(keys.shape, -np.inf, np.float32)
    lists: list[Lists] = []
    lengths = []
    for n, (follower, sequence) in enumerate(rows):
        freed = sequence.freed(size)
        lengths.append(stop := sequence.length - freed * size)
        own = range(first // size, -(-stop // size)) if stop > first else range(0)
        found = [follower.attended(place + freed, sequence, groups) for place in own]
        for group in range(len(groups)):
            counts = np.zeros(len(starts) - 1, np.int64)
            counts[own.start : own.stop] = [len(row[group]) for row in found]
            lists.append((counts, np.array([j for row in found for j in row[group]], np.int32)))
        if link_heads and own:
            real = slice(stop - first)
            keys[n, real], priors[n, real] = follower.links(stop - first, sequence, roles[-1])
    head_group, links = (
        [groups.index(role) for role in roles],
        (keys, priors) if link_heads else None,
    )
    starts = np.tile(starts, (len(rows), 1))
    return Mask(Layout.of(lists, head_group, lengths, starts, size, links, link_heads))
