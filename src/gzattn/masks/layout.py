"""How a Mask is stored: all that a back end reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

Lists = tuple[np.ndarray, np.ndarray]  # each row's number of key blocks, and those end to end


@dataclass(frozen=True, eq=False)
class Layout:
    """Alike heads form a group and share their lists of key blocks.

    With row = (sequence * groups + head_group[head]) * blocks + query block, the key blocks are
    indices[offsets[row] : offsets[row + 1]], ascending, so the diagonal is last. The tensors stay
    on the CPU whatever PyTorch's default device is, so those made to go with them must name theirs.
    """

    offsets: Tensor  # int64 [batch * groups * blocks + 1]
    indices: Tensor  # int32
    head_group: Tensor  # int32 [heads]
    lengths: Tensor  # int64 [batch]; from there to `length` a sequence is padding
    length: int
    block_size: int
    derived: dict[Any, Any] = field(default_factory=dict, init=False)  # the back ends' own tables

    @classmethod
    def of(
        cls,
        lists: Sequence[Lists],
        head_group: Sequence[int],
        lengths: Sequence[int],
        length: int,
        block_size: int,
    ) -> "Layout":
        """`lists` has one entry for each sequence and group."""
        arrays = (
            np.concatenate([[0], *(counts for counts, _ in lists)]).cumsum(dtype=np.int64),
            np.concatenate([keys for _, keys in lists], dtype=np.int32),
            np.array(head_group, dtype=np.int32),
            np.array(lengths, dtype=np.int64),
        )
        with torch.inference_mode(False):  # a later backward pass may save them
            offsets, indices, groups, ends = map(torch.from_numpy, arrays)
        return cls(offsets, indices, groups, ends, int(length), int(block_size))

    @property
    def batch(self) -> int:
        return len(self.lengths)

    @property
    def heads(self) -> int:
        return len(self.head_group)

    @property
    def blocks(self) -> int:
        return -(-self.length // self.block_size)

    @property
    def groups(self) -> int:
        return (len(self.offsets) - 1) // (self.batch * self.blocks)

    @property
    def is_dense(self) -> bool:
        return 2 * len(self.indices) == (len(self.offsets) - 1) * (self.blocks + 1)

    def by_head(self, rows: Tensor) -> Tensor:
        """A value per row [batch * groups * blocks, ...] as [batch, heads, blocks, ...]."""
        groups = self.head_group.to(rows.device).long()
        return rows.unflatten(0, (self.batch, -1, self.blocks))[:, groups]

    def table(self) -> Tensor:
        """The pattern as bool [batch, heads, blocks, blocks]."""
        table = torch.zeros(len(self.offsets) - 1, self.blocks, dtype=torch.bool, device="cpu")
        table[torch.repeat_interleave(self.offsets.diff()), self.indices.long()] = True
        return self.by_head(table)

    def pairs(self) -> int:
        """The query-key pairs left unmasked, over all sequences and heads."""
        starts = torch.arange(self.blocks, device="cpu") * self.block_size
        queries = (self.lengths[:, None, None] - starts).clamp(0, self.block_size)
        whole = (self.by_head(self.offsets.diff()) - 1) * self.block_size * queries
        return int((whole + queries * (queries + 1) // 2).sum())

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self))  # without what was derived
