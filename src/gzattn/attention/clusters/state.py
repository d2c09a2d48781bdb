"""What one layer derives from its keys and values, kept from call to call."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from gzattn.attention.call import sum_dtype
from gzattn.attention.skipped.problem import Means
from gzattn.errors import GzattnError


class Tables(NamedTuple):
    """[batch, kv_heads, rows, width] each, perhaps with rows to spare.

    A span's clusters take the numbers of its blocks.
    """

    members: Tensor  # int32, of width 1: the keys of each cluster, end to end
    slots: Tensor  # the inverse: each key's row in `members`
    of_blocks: Tensor  # their `rule.moments`
    of_clusters: Tensor


class Clusters:
    """One layer's state, for rows that are each one document without padding.

    A call of attention adds the blocks and spans that are new, so each span is clustered once.
    Keys that it has seen must stay as they are, unless they are cropped. For a call that is not
    `clustered`, it keeps the blocks' means.
    """

    def __init__(self) -> None:
        self.length = 0  # the positions whose whole blocks and spans are in the tables
        self.tables: Tables | None = None
        self._made_for: tuple[object, ...] = ()
        self._means, self._block_size = Means(), 1

    def means(self, block_size: int) -> Means:
        if block_size != self._block_size:
            self._means, self._block_size = Means(), block_size
        return self._means

    def room(self, k: Tensor, v: Tensor, size: int, span: int) -> Tables:
        """The tables, with rows for all these keys in blocks of `size`."""
        batch, kv_heads, length, dim = k.shape
        made_for = (batch, kv_heads, dim, v.shape[3], size, span, k.dtype, k.device)
        if made_for != self._made_for:
            if self.length and made_for[:4] != self._made_for[:4]:
                raise GzattnError("the cache holds clusters of another batch or other heads")
            self.tables, self.length, self._made_for = None, 0, made_for
        old = self.tables
        if old and old.members.shape[2] >= length:
            return old
        blocks = (length + length // 8) // size + 8
        with torch.inference_mode(False):  # a later step may write outside that mode
            keys = (batch, kv_heads, blocks * size, 1)
            moments = (batch, kv_heads, blocks, 2 * dim + v.shape[3])
            self.tables = Tables(
                *(k.new_zeros(keys, dtype=torch.int32) for _ in range(2)),
                *(k.new_zeros(moments, dtype=sum_dtype(k)) for _ in range(2)),
            )
        for to, held in zip(self.tables, old or (), strict=False):
            to[:, :, : held.shape[2]] = held
        return self.tables

    def crop(self, length: int) -> None:
        """Forgets the positions from `length` on."""
        self.length = min(self.length, length)
        self._means.known = min(self._means.known, length // self._block_size)

    def select(self, rows: Tensor) -> None:
        """Keeps these rows of the batch, in this order. A row may be named more than once."""
        self._means = copy.copy(self._means)  # a shallow copy of this state keeps its own
        with torch.inference_mode(False):
            self._means.tensors = [x[rows.to(x.device)] for x in self._means.tensors]
            if self.tables:
                self.tables = Tables(*(x[rows.to(x.device)] for x in self.tables))
                self._made_for = (len(self.tables.members), *self._made_for[1:])

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (*(self.tables or ()), *self._means.tensors))
