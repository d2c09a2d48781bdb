"""A whole method with links in one file, as CONTRIBUTING.md describes it."""

import numpy as np

from gzattn.masks.methods.links import LinkMethod


class FirstCopy(LinkMethod, name="first-copy"):
    help = "what followed the first copy of the item just read"

    def __init__(self, config):
        super().__init__(config)
        self.position, self.first = 0, {}

    def find(self, items):
        keys = np.full((len(items), 2), -1, np.int32)
        for row, item in zip(keys, items.tolist(), strict=True):
            first = self.first.setdefault(item, self.position)
            row[:] = self.position, first + 1 if first < self.position else -1
            self.position += 1
        return keys, (keys >= 0).astype(np.uint8)
