"""The Mask: for each sequence, head and query block, the list of key blocks to visit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig
from gzattn.masks.limits import MAX_BLOCK_SIZE, MAX_LENGTH, check_int


class Mask:
    """A causal block-sparse attention pattern. Make one with `build_mask` or `Mask.from_blocks`.

    `batch`, `heads`, `length`, `lengths` and `block_size` describe the inputs that it fits.
    """

    # Alike heads form a group and share their lists. With
    #   row = (sequence * groups + _head_group[head]) * blocks + query block,
    # the key blocks are _indices[_offsets[row] : _offsets[row + 1]], ascending, the diagonal last.
    # The lists stay on the CPU, whatever PyTorch's default device is, so tensors made to go with
    # them must name theirs. Back ends keep what they derive from the lists in _derived.

    def __init__(
        self,
        _rows: Sequence[tuple[np.ndarray, np.ndarray]],
        _head_group: Sequence[int],
        _lengths: Sequence[int],
        _length: int,
        _block_size: int,
    ) -> None:
        # _rows has one (list lengths [blocks], key blocks) pair per sequence and group.
        self.batch = len(_lengths)
        self.heads = len(_head_group)
        self.length = int(_length)
        self.block_size = int(_block_size)
        self._blocks = -(-self.length // self.block_size)
        self._groups = max(_head_group) + 1
        counts = np.concatenate([[0], *(counts for counts, _ in _rows)])
        with torch.inference_mode(False):  # a later backward pass may save them
            self._offsets = torch.from_numpy(counts.cumsum(dtype=np.int64))
            self._indices = torch.from_numpy(np.concatenate([k for _, k in _rows], dtype=np.int32))
            self._head_group = torch.from_numpy(np.array(_head_group, dtype=np.int32))
            self._lengths = torch.from_numpy(np.array(_lengths, dtype=np.int64))
        self._derived: dict[Any, Any] = {}

    @classmethod
    def from_blocks(
        cls, blocks: torch.Tensor, length: int, block_size: int = MaskConfig.block_size
    ) -> "Mask":
        """A mask from bool [batch, heads, blocks, blocks]: lower triangular, with the diagonal."""
        check_int("length", length, 1, MAX_LENGTH)
        check_int("block_size", block_size, 1, MAX_BLOCK_SIZE)
        try:
            blocks = torch.as_tensor(blocks, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise GzattnError(
                f"blocks must be a bool tensor, and this {type(blocks).__name__} cannot become one"
            ) from error
        n = -(-int(length) // int(block_size))
        if blocks.dtype != torch.bool:
            raise GzattnError(f"blocks must be a bool tensor, not {blocks.dtype}: use .bool()")
        if blocks.ndim != 4 or blocks.shape[2:] != (n, n) or blocks.numel() == 0:
            raise GzattnError(
                f"length {length} in blocks of {block_size} needs blocks of shape "
                f"[batch, heads, {n}, {n}], not {list(blocks.shape)}; "
                "a shared pattern can be widened with .expand()"
            )
        seen: dict[bytes, int] = {}
        patterns: list[np.ndarray] = []
        head_group = []
        for pattern in blocks.unbind(1):
            group = seen.setdefault(np.packbits(pattern.numpy()).tobytes(), len(seen))
            if group == len(patterns):
                patterns.append(pattern.numpy())  # [batch, n, n]
            head_group.append(group)
        if any(np.triu(pattern, 1).any() for pattern in patterns):
            raise GzattnError("blocks has entries above the diagonal: make it causal with .tril()")
        if not all(pattern.diagonal(axis1=1, axis2=2).all() for pattern in patterns):
            raise GzattnError("every block must attend to itself: set the diagonal of blocks")
        batch = len(blocks)
        rows = [(p[b].sum(1), p[b].nonzero()[1]) for b in range(batch) for p in patterns]
        return cls(rows, head_group, [length] * batch, length, block_size)

    @property
    def lengths(self) -> tuple[int, ...]:
        """Each sequence's own length; from there to `length` it is padding."""
        return tuple(self._lengths.tolist())

    def to_blocks(self) -> torch.Tensor:
        """The pattern as bool [batch, heads, blocks, blocks]. Its size is quadratic."""
        return self._group_blocks()[:, self._head_group.long()]

    def _group_blocks(self) -> torch.Tensor:
        """bool [batch, groups, blocks, blocks]"""
        table = torch.zeros(len(self._offsets) - 1, self._blocks, dtype=torch.bool, device="cpu")
        table[torch.repeat_interleave(self._offsets.diff()), self._indices.long()] = True
        return table.view(self.batch, self._groups, self._blocks, self._blocks)

    def _counts(self) -> torch.Tensor:
        """Key blocks per row, int64 [batch, heads, blocks]."""
        counts = self._offsets.diff().view(self.batch, self._groups, self._blocks)
        return counts[:, self._head_group.long()]

    def _pairs(self) -> int:
        """The query-key pairs left unmasked, over all sequences and heads."""
        starts = torch.arange(self._blocks, device="cpu") * self.block_size
        queries = (self._lengths[:, None, None] - starts).clamp(0, self.block_size)
        whole = (self._counts() - 1) * self.block_size * queries
        return int((whole + queries * (queries + 1) // 2).sum())

    @property
    def density(self) -> float:
        """The unmasked query-key pairs as a share of those of dense causal attention."""
        return self._pairs() / (self.heads * sum(n * (n + 1) // 2 for n in self.lengths))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}

    def __repr__(self) -> str:
        return (
            f"Mask(batch={self.batch}, heads={self.heads}, length={self.length}, "
            f"block_size={self.block_size}, density={self.density:.3f})"
        )
