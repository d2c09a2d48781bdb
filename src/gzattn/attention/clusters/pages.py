"""What one layer derives from its keys and values, kept from call to call."""

import torch
from torch import Tensor

from gzattn.errors import GzattnError

Part = tuple[tuple[int, ...], torch.dtype]  # the shape and the type of one part of a page


class Pages:
    """One layer's pages, for rows that are each one document without padding.

    A page is all that a back end derives from one span of one key head. It is made once, so the
    keys that it has seen must stay as they are, unless they are cropped.
    """

    def __init__(self) -> None:
        self.length = 0  # the positions whose whole spans have pages
        self._tensors: list[Tensor] = []  # [batch, kv_heads, pages or more, ...] for each part
        self._format: tuple[object, ...] = ()

    def room(self, k: Tensor, span: int, *parts: Part) -> tuple[list[Tensor], int]:
        """Tensors for the pages of these keys, and how many of those are made.

        The caller makes the others, and then sets `length`.
        """
        if self.length and self._tensors[0].shape[:2] != k.shape[:2]:
            raise GzattnError("the cache holds pages of another batch or other heads")
        own = (span, parts, k.device)
        if own != self._format or not self.length:
            self._tensors, self.length, self._format = [], 0, own
        count, old = k.shape[2] // span, self._tensors
        made = min(self.length // span, count)
        if not old or old[0].shape[2] < count or old[0].is_inference():
            with torch.inference_mode(False):  # a later step may write outside that mode
                sizes = (*k.shape[:2], count + count // 32)
                self._tensors = [k.new_zeros((*sizes, *x), dtype=dtype) for x, dtype in parts]
            for to, held in zip(self._tensors, old, strict=False):
                to[:, :, :made] = held[:, :, :made]
        return self._tensors, made

    def crop(self, length: int) -> None:
        """Forgets the positions from `length` on."""
        self.length = min(self.length, length)

    def select(self, rows: Tensor) -> "Pages":
        """Those of these rows of the batch, in this order. A row may be named more than once."""
        other = Pages()
        other.length, other._format = self.length, self._format
        with torch.inference_mode(False):
            other._tensors = [x[rows.to(x.device)] for x in self._tensors]
        return other

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in self._tensors)
