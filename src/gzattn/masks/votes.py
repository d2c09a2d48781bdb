"""What attention does not read of links: their matches, and the items that they point at."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from gzattn.masks.config import MaskConfig
from gzattn.masks.methods.base import LINK

NO_LINKS = 'there are no matches or votes to read: use build_mask or Cache with method="lz"'


class Votes(NamedTuple):
    """Each is [batch, positions, links], with the best link first."""

    items: Tensor  # int64: the item that the link points at, or -1 in an unused place
    matches: Tensor  # int64: from 1 to 32, or 0
    distances: Tensor  # int64: how far back the item lies, or 0
    priors: Tensor  # float32: that of `lz`, or -inf

    @classmethod
    def of(cls, table: Tensor, fade: int) -> "Votes":
        """From the first three, stacked."""
        items, matches, distances = table.long().unbind()
        priors = 2 * (matches.float() / 4).log()
        if fade:
            priors = priors - (distances.clamp(min=fade).float() / fade).log()
        return cls(items, matches, distances, priors)


def links_only(table: Tensor) -> Tensor:
    """Without the slot of the position itself.

    `int` fixes the number of slots in an export, since torch.export.load fails on a size such as
    `slots - 1` unless the program was given dynamic shapes.
    """
    return table[..., 1 : int(table.shape[2])]


def distances_of(keys: Tensor) -> Tensor:
    """int64 [..., links] from keys [..., 1 + links], with 0 in an unused place."""
    links = links_only(keys)
    return (keys[..., :1] - links).long().where(links >= 0, 0)


def as_int32(items: np.ndarray) -> np.ndarray:
    """An id that does not fit has no logit, and stays one that has none."""
    return (items if items.dtype == np.uint8 else items.clip(-1, 2**31 - 1)).astype(np.int32)


def vote_table(text: np.ndarray, keys: np.ndarray, matches: np.ndarray) -> np.ndarray:
    """int32 [3, positions, links]: the items, matches and distances of links into `text`."""
    links, used = keys[:, 1:], matches[:, 1:] > 0
    items = np.where(used, as_int32(text[links]), -1)
    return np.stack([items, matches[:, 1:], (keys[:, :1] - links) * used], dtype=np.int32)


def votes_after(context: np.ndarray, items: np.ndarray, config: MaskConfig) -> np.ndarray:
    """The `vote_table` of `items`, which follow `context`."""
    text, method = np.concatenate([context, items]), config.start()
    method.skip(text[: len(context)])
    keys, _, matches = method.follow_to_end(text[len(context) :], LINK)
    return vote_table(text, keys, matches)


def fade_of(config: MaskConfig) -> int:
    return config.fade if "fade" in config.method_class.settings else 0
