"""The links of one sequence, and how well they foretell its text."""

from dataclasses import dataclass

import numpy as np

from gzattn.masks.finder import LONGEST_MATCH

_IN_WORD = np.array([bytes([byte]).isalpha() for byte in range(256)])
_CANDIDATES = 200  # for the example; the first ones are the likeliest to be on the screen
_LONG_ENOUGH = 12  # a longer match is mostly a rule or an indent


@dataclass(frozen=True)
class LinkCounts:
    """The fields are the keys under "links" in `gzattn inspect --json`."""

    total: int
    long_range: int  # to a block beyond the local window
    linked_bytes: int  # that have a link
    best_hits: int  # bytes whose best link points at a copy of the next byte
    any_hits: int  # the same for any of their links


class LinkTable:
    """`keys` is [bytes, links], as `Mask.to_links` gives it. `heads` heads follow them."""

    def __init__(self, text: bytes, keys: np.ndarray, heads: int, block_size: int, window: int):
        self.text, self.keys, self.heads = text, keys, heads
        items, found = np.frombuffer(text, np.uint8), keys >= 0
        self.hits = found & (items[keys] == np.roll(items, -1)[:, None])
        self.hits[-1] = False  # nothing follows the last byte
        self.linked = found[:, 0]
        # Of each link, with the rows end to end.
        self.query_blocks = found.nonzero()[0] // block_size
        self.key_blocks = keys[found] // block_size
        self.counts = LinkCounts(
            total=len(self.key_blocks),
            long_range=int((self.query_blocks - self.key_blocks > window).sum()),
            linked_bytes=int(self.linked.sum()),
            best_hits=int(self.hits[:, 0].sum()),
            any_hits=int(self.hits.any(1).sum()),
        )

    def match(self, query: int, key: int) -> int:
        """How many bytes before `key` repeat those up to `query`. A random link may have none."""
        most, text = min(key, LONGEST_MATCH), self.text
        return next((n for n in range(most) if text[query - n] != text[key - 1 - n]), most)

    def example(self) -> int:
        """A telling byte: it has the most links, and the best foretell a letter by a long match."""
        items = np.frombuffer(self.text, np.uint8)
        in_word = np.roll(_IN_WORD[items], -1) & _IN_WORD[items]
        merit = 2 * (self.keys >= 0).sum(1) + (self.hits[:, 0] & in_word)
        best = np.flatnonzero(merit == merit.max())[:_CANDIDATES].tolist()

        def matches(query: int) -> int:
            keys = self.keys[query][self.hits[query]].tolist()
            return sum(min(self.match(query, key), _LONG_ENOUGH) for key in keys[:4])

        return max(best, key=matches)
