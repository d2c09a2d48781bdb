"""The Mask: for each sequence and head, the key blocks and the single keys to visit."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from gzattn._compile import eager, mark_sizes_dynamic, outside_transforms, pytree, refuse
from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig
from gzattn.masks.inputs import check_unrecorded
from gzattn.masks.layout import TENSORS, Copies, Layout, Tensors, copied, grid
from gzattn.masks.limits import MAX_BLOCK_SIZE, MAX_LENGTH, check_int
from gzattn.masks.votes import NO_LINKS, Votes, distances_of, links_only

_CPU = torch.device("cpu")


class Mask:
    """A causal sparse attention pattern. Make one with `build_mask` or `Mask.from_blocks`.

    `batch`, `heads`, `length`, `lengths` and `block_size` describe the inputs that it fits.
    """

    def __init__(self, layout: Layout, text: Tensors = (), fade: int = 0) -> None:
        self.layout = layout  # the back ends' view, which may change between releases
        # What only votes and learned biases read of links, [batch, length, ...] each: the matches,
        # like Layout.links, the items, and with a context the three parts of a `vote_table`.
        self._text, self._fade = text, fade
        self._texts: Copies = {}  # which moved masks share
        # In a pytree, the length is the size of an empty tensor, which torch.export can vary.
        self._extent: Any = torch.empty(layout.length, 0, device="cpu")

    def __reduce__(self) -> tuple[Any, ...]:
        return Mask, (self.layout, self._text_on(_CPU), self._fade)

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

    @property
    def link_heads(self) -> torch.Tensor:
        """bool [heads]: those that see the links."""
        return torch.arange(self.heads, device=self.device) >= self.heads - self.layout.link_heads

    @eager
    @outside_transforms
    def select_heads(self, heads: slice | Sequence[int] | torch.Tensor) -> "Mask":
        """The mask of these heads alone, as a shard under tensor parallelism needs it.

        `heads` is a slice, their numbers, or a bool for each head. Link heads must stay last.
        """
        try:
            index: Any = heads.cpu().numpy() if isinstance(heads, torch.Tensor) else heads
            chosen = np.arange(self.heads)[index if isinstance(index, slice) else np.asarray(index)]
        except (IndexError, TypeError, ValueError):
            chosen = np.arange(0)
        if chosen.ndim != 1 or not chosen.size:
            raise GzattnError(f"heads must name some of the mask's {self.heads}, not {heads!r:.60}")
        linked = chosen >= self.heads - self.layout.link_heads
        if (linked[:-1] > linked[1:]).any():
            raise GzattnError("link heads must stay last: select the heads in ascending order")
        host = self.layout.host
        with torch.inference_mode(False):
            head_group = torch.from_numpy(host.head_group.numpy()[chosen])
        layout = replace(host, head_group=head_group, link_heads=int(linked.sum()))
        return Mask(layout.interned(), self._text_on(_CPU), self._fade).to(self.device)

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> "Mask":
        """This mask on `device`. `attention` takes a mask on any device, and moves it if needed."""
        layout = self.layout.on(device, non_blocking)
        if layout is self.layout:
            return self
        moved = Mask(layout, self._text_on(layout.offsets.device, non_blocking), self._fade)
        moved._texts = self._texts
        return moved

    def _text_on(self, device: torch.device, non_blocking: bool = False) -> Tensors:
        return self._text and copied(self._text, self._texts, device, non_blocking)

    def pin_memory(self) -> "Mask":
        """This mask in page-locked memory. A `DataLoader` with `pin_memory=True` calls it."""
        with torch.inference_mode(False):
            layout, text = self.layout.host, self._text_on(_CPU)
            layout = layout._with(tuple(x.pin_memory() for x in layout.tensors)).interned()
            return Mask(layout, tuple(x.pin_memory() for x in text), self._fade)

    def to_blocks(self) -> torch.Tensor:
        """The visited blocks, without links, as bool [batch, heads, blocks, blocks]."""
        if not self.layout.host.is_regular:
            raise GzattnError("packed documents have blocks of their own: use to_bias()")
        return self.layout.host.table().to(self.device)

    def to_links(self) -> torch.Tensor:
        """int64 [batch, length, links]: each position's linked keys, best first, and then -1."""
        links = self.layout.links[..., 1:].long()
        return links.reshape(self.batch, self.length, links.shape[2])

    def to_matches(self) -> torch.Tensor:
        """int64, like `to_links()`: the length of each link's match, or 0 in an unused place."""
        return self._matches() if self._text or self.layout.link_heads else self.to_links()

    def to_votes(self) -> Votes:
        """The `items` that the links point at, with their `matches`, `distances` and `priors`.

        Each is [batch, length, links]. These links also reach into the mask's `context`.
        """
        if with_context := self._text[2:]:
            return Votes.of(torch.stack(with_context), self._fade)
        matches, keys = self._matches(), self.layout.links
        rows = torch.arange(keys.shape[0], device=keys.device)[:, None, None]
        items = self._text[1][rows, links_only(keys).long()].long().where(matches > 0, -1)
        return Votes.of(torch.stack([items, matches, distances_of(keys)]), self._fade)

    def _attended_links(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The matches, the distances and attention's own priors, each like `to_links()`."""
        return self._matches(), distances_of(self.layout.links), links_only(self.layout.priors)

    def _matches(self) -> torch.Tensor:
        if not self._text:
            refuse(NO_LINKS)
        return links_only(self._text[0]).long()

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
    by_head = [pattern.numpy() for pattern in blocks.unbind(1)]  # [batch, n, n] each
    head_group = [seen.setdefault(np.packbits(own).tobytes(), len(seen)) for own in by_head]
    patterns = [by_head[head_group.index(group)] for group in seen.values()]
    if any(np.triu(pattern, 1).any() for pattern in patterns):
        raise GzattnError("blocks has entries above the diagonal: make it causal with .tril()")
    if not all(pattern.diagonal(axis1=1, axis2=2).all() for pattern in patterns):
        raise GzattnError("every block must attend to itself: set the diagonal of blocks")
    batch = len(blocks)
    rows = [(p[b].sum(1), p[b].nonzero()[1]) for b in range(batch) for p in patterns]
    starts = np.tile(grid(int(length), int(block_size)), (batch, 1))
    return Layout.of(rows, head_group, [length] * batch, starts, block_size)


def _flatten(mask: Mask) -> tuple[list[Any], tuple[int, ...]]:
    return [*mask.layout.tensors, mask._extent, *mask._text], (*mask.layout.numbers[1:], mask._fade)


def _flatten_with_keys(mask: Mask) -> tuple[list[tuple[Any, Any]], tuple[int, ...]]:
    """torch.export reads this. Sizes follow the text, so all are dynamic."""
    leaves, numbers = _flatten(mask)
    for leaf in leaves:
        if type(leaf) is torch.Tensor:
            mark_sizes_dynamic(leaf)
    return [(pytree.SequenceKey(n), leaf) for n, leaf in enumerate(leaves)], numbers


def _unflatten(leaves: Iterable[Any], numbers: tuple[int, ...]) -> Mask:
    leaves = list(leaves)
    tensors, (extent, *text) = leaves[: len(TENSORS)], leaves[len(TENSORS) :]
    # tree_map can have put anything in their place
    length = extent.shape[0] if isinstance(extent, torch.Tensor) and extent.ndim == 2 else 0
    mask = Mask.__new__(Mask)
    mask.layout, mask._extent = Layout.from_fields(*tensors, length, *numbers[:-1]), extent
    mask._text, mask._fade, mask._texts = tuple(text), numbers[-1], {}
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
