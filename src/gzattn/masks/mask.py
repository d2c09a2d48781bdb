"""The Mask: for each sequence and head, the key blocks and the single keys to visit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from gzattn._compile import eager, mark_sizes_dynamic, outside_transforms, pytree
from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig
from gzattn.masks.inputs import check_unrecorded
from gzattn.masks.layout import Layout, grid
from gzattn.masks.limits import MAX_BLOCK_SIZE, MAX_LENGTH, check_int


class Mask:
    """A causal sparse attention pattern. Make one with `build_mask` or `Mask.from_blocks`.

    `batch`, `heads`, `length`, `lengths` and `block_size` describe the inputs that it fits.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout  # the back ends' view, which may change between releases
        # In a pytree, the length is the size of an empty tensor, which torch.export can vary.
        self._extent: Any = torch.empty(layout.length, 0, device="cpu")

    def __reduce__(self) -> tuple[Any, ...]:
        return Mask, (self.layout,)

    @classmethod
    def from_blocks(
        cls, blocks: torch.Tensor, length: int, block_size: int = MaskConfig.block_size
    ) -> "Mask":
        """A mask from bool [batch, heads, blocks, blocks]: lower triangular, with the diagonal."""
        check_unrecorded("Mask.from_blocks", blocks, length)
        return cls(_layout_of_blocks(blocks, length, block_size))

    @property
    def batch(self) -> int:
        return self.layout.batch

    @property
    def heads(self) -> int:
        return self.layout.heads

    @property
    def length(self) -> int:
        return self.layout.length

    @property
    def block_size(self) -> int:
        return self.layout.block_size

    @property
    def lengths(self) -> tuple[int, ...]:
        """Each sequence's own length; from there to `length` it is padding."""
        return tuple(self.layout.host.lengths.tolist())

    @property
    def device(self) -> torch.device:
        return self.layout.offsets.device

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> "Mask":
        """This mask on `device`. `attention` takes a mask on any device, and moves it if needed."""
        try:
            device = torch.device(device)
        except (TypeError, RuntimeError) as error:
            raise GzattnError(
                f'Mask.to takes a device such as "cpu" or "cuda:0", not {device!r}'
            ) from error
        layout = self.layout.on(device, non_blocking)
        return self if layout is self.layout else Mask(layout)

    def pin_memory(self) -> "Mask":
        """This mask in page-locked memory. A `DataLoader` with `pin_memory=True` calls it."""
        try:
            return Mask(self.layout.pinned())
        except RuntimeError as error:
            if torch.accelerator.is_available():
                raise
            raise GzattnError("pinned memory needs an accelerator: leave it unpinned") from error

    def to_blocks(self) -> torch.Tensor:
        """The visited blocks, without links, as bool [batch, heads, blocks, blocks]."""
        if not self.layout.host.is_regular:
            raise GzattnError("packed documents have blocks of their own: use to_bias()")
        return self.layout.host.table().to(self.device)

    def to_links(self) -> torch.Tensor:
        """int64 [batch, length, links]: each position's linked keys, best first, and then -1."""
        links = self.layout.links[..., 1:].long()
        return links.reshape(self.batch, self.length, links.shape[2])

    def to_bias(self) -> torch.Tensor:
        """float32 [batch, heads, length, length], as SDPA's `attn_mask`. Its size is quadratic.

        A position in the padding sees only itself.
        """
        return self.layout.host.bias(self.length).to(self.device)

    @property
    def density(self) -> float:
        """The unmasked query-key pairs as a share of those of dense causal attention."""
        dense = self.heads * sum(n * (n + 1) // 2 for n in self.lengths)
        return self.layout.host.pairs() / dense

    def __repr__(self) -> str:
        return (
            f"Mask(batch={self.batch}, heads={self.heads}, length={self.length}, "
            f"block_size={self.block_size}, density={self.density:.3f})"
        )


@eager
@outside_transforms
def _layout_of_blocks(blocks: torch.Tensor, length: int, block_size: int) -> Layout:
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
    starts = np.tile(grid(int(length), int(block_size)), (batch, 1))
    return Layout.of(rows, head_group, [length] * batch, starts, block_size)


def _flatten(mask: Mask) -> tuple[list[Any], tuple[int, int]]:
    return [*mask.layout.tensors, mask._extent], mask.layout.numbers[1:]


def _flatten_with_keys(mask: Mask) -> tuple[list[tuple[Any, Any]], tuple[int, int]]:
    """torch.export reads this. Sizes follow the text, so all are dynamic."""
    leaves, numbers = _flatten(mask)
    for leaf in leaves:
        if type(leaf) is torch.Tensor:
            mark_sizes_dynamic(leaf)
    return [(pytree.SequenceKey(n), leaf) for n, leaf in enumerate(leaves)], numbers


def _unflatten(leaves: Iterable[Any], numbers: tuple[int, int]) -> Mask:
    *tensors, extent = leaves  # tree_map can have put anything in their place
    length = extent.shape[0] if isinstance(extent, torch.Tensor) and extent.ndim == 2 else 0
    mask = Mask.__new__(Mask)
    mask.layout, mask._extent = Layout.from_fields(*tensors, length, *numbers), extent
    return mask


pytree.register_pytree_node(
    Mask,
    _flatten,
    _unflatten,
    flatten_with_keys_fn=_flatten_with_keys,
    serialized_type_name="gzattn.Mask",
    to_dumpable_context=list,
    from_dumpable_context=tuple,
)
