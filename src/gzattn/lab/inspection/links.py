"""The links of one sequence, and how well they foretell its text."""

from dataclasses import dataclass

import numpy as np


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

    def example(self) -> int:
        """The first byte with the most links that find the next one."""
        return int(self.hits.sum(1).argmax())
