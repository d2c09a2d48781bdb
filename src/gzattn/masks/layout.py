"""How a Mask is stored: all that a back end reads."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gzattn._compile import recorder, under_torch_func

Lists = tuple[np.ndarray, np.ndarray]  # each row's number of key blocks, and those end to end
Links = tuple[np.ndarray, np.ndarray]  # Layout.links and Layout.priors
Tensors = tuple[Tensor, ...]
Copies = dict[torch.device, Tensors]

TENSORS = ("offsets", "indices", "head_group", "lengths", "starts", "links", "priors")
NUMBERS = ("length", "block_size", "link_heads", "window_tokens", "sinks")
DTYPES = (torch.int64, torch.int32, torch.int32, torch.int64, torch.int64, torch.int32, torch.float)

# Operators and pytrees pass only tensors and numbers. Finding their Layout again keeps what it has
# derived.
_KNOWN: "weakref.WeakValueDictionary[tuple[int, ...], Layout]" = weakref.WeakValueDictionary()


@dataclass(eq=False)  # nobody changes one, but a frozen class takes four times as long to make
class Layout:
    """A query sees the key blocks that its own block lists, and perhaps some single keys.

    Block n of a sequence runs from starts[sequence, n] to the next start. A document that another
    follows ends with a block that is short, if need be empty, and empty blocks fill up a row.
    Alike heads form a group and share their lists:
    with row = (sequence * groups + head_group[head]) * blocks + query block, the key blocks are
    indices[offsets[row] : offsets[row + 1]]. A list is empty, or ascends over whole blocks and ends
    with the diagonal one.

    The last `link_heads` heads also see the keys in `links`, with `priors` added to their scaled
    scores. Column 0 is the query's own position. A prior of -inf marks a slot that is not used,
    and no key is seen twice.

    With `window_tokens`, a list ends with the blocks that hold a window of so many positions, and
    of those a query sees only its own window. The first `sinks` blocks of a list stay whole.

    A layout for decoding describes only the last positions: earlier rows are empty, blocks that
    nobody lists may have any size, and `links` has fewer rows.

    A layout is built on the CPU whatever PyTorch's default device is, so tensors made to go with it
    must name theirs. Whatever reads its values does so on `host`; a kernel takes `on(device)`.
    """

    offsets: Tensor  # int64 [batch * groups * blocks + 1]
    indices: Tensor  # int32
    head_group: Tensor  # int32 [heads]
    lengths: Tensor  # int64 [batch]; from there to `length` a sequence is padding
    starts: Tensor  # int64 [batch, blocks + 1]
    links: Tensor  # int32 [batch, last positions, slots]; without link heads [batch, 0, 0]
    priors: Tensor  # float32, of the same shape
    length: int
    block_size: int
    link_heads: int
    window_tokens: int = 0
    sinks: int = 0  # 0 without a window in tokens
    unchecked: bool = False  # put together from tensors of unknown origin, so it must be checked
    derived: dict[Any, Any] = field(default_factory=dict, init=False)  # the back ends' own tables
    # The tensors by device. A layout and its copies share this and not each other: no cycle.
    _copies: Copies = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        lists: Sequence[Lists],
        head_group: Sequence[int],
        lengths: Sequence[int],
        starts: np.ndarray,
        block_size: int,
        links: Links | None = None,
        link_heads: int = 0,
    ) -> "Layout":
        """The first four are as for `block_arrays`."""
        arrays = block_arrays(lists, head_group, lengths, starts)
        return cls.of_arrays(arrays, links, block_size, link_heads)

    @classmethod
    def of_arrays(
        cls, arrays: Sequence[np.ndarray], links: Links | None, *numbers: int
    ) -> "Layout":
        """From `block_arrays`, which it takes over, and the `numbers` after the length."""
        starts = arrays[-1]
        none = (len(starts), 0, 0)
        links = links or (np.empty(none, np.int32), np.empty(none, np.float32))
        fields: tuple[Any, ...] = *as_tensors(*arrays, *links), starts.item(-1), *map(int, numbers)
        return cls(*fields).interned()

    @classmethod
    def from_fields(cls, *fields: Any) -> "Layout":
        """The layout of these `tensors` and `numbers`, or else an unchecked one."""
        known = _KNOWN.get(_identity(fields)) if _can_cache() else None
        return known or replace(cls(*fields), unchecked=True)

    def interned(self) -> "Layout":
        """Registers it, so that `from_fields` gives this very object."""
        _KNOWN.setdefault(_identity(self.tensors + self.numbers), self)
        return self

    @property
    def tensors(self) -> Tensors:
        lists = (self.offsets, self.indices, self.head_group, self.lengths)
        return *lists, self.starts, self.links, self.priors

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.length, self.block_size, self.link_heads, self.window_tokens, self.sinks

    @property
    def window_blocks(self) -> int:
        """How many blocks hold a window in tokens, the diagonal one included."""
        return window_blocks(self.window_tokens, self.block_size) + 1

    def whole_blocks(self, counts: Tensor) -> Tensor:
        """How many blocks of lists this long come before those that the window in tokens cuts."""
        return (counts - self.window_blocks).clamp(min=self.sinks)

    def cut_blocks(self) -> Tensor:
        """bool, like `indices`: whether the window in tokens cuts that block."""
        counts, listed = self.offsets.diff(), len(self.indices)
        firsts = self.offsets[:-1] + self.whole_blocks(counts)
        places = torch.arange(listed, device=counts.device)
        return places >= firsts.repeat_interleave(counts, output_size=listed)

    @property
    def host(self) -> "Layout":
        """On the CPU. It costs no transfer if this layout came from there by `on`."""
        return self if self.offsets.is_cpu else self.on("cpu")

    def on(self, device: torch.device | str | int, non_blocking: bool = True) -> "Layout":
        """With the tensors on `device`, to which they are copied only once."""
        device = torch.device(device)
        if device.type == "cpu" or device.index is None:  # spelled as a tensor spells it
            device = torch.empty(0, device=device).device
        if device == self.offsets.device:
            return self
        if (caches := _can_cache()) and device in self.derived:
            return self.derived[device]
        moved = self._with(copied(self.tensors, self._copies, device, non_blocking))
        if caches:
            self.derived[device], moved._copies = moved.interned(), self._copies
        return moved

    def _with(self, tensors: Tensors) -> "Layout":
        fields: tuple[Any, ...] = (*tensors, *self.numbers, self.unchecked)
        return Layout(*fields)

    @property
    def batch(self) -> int:
        return self.lengths.shape[0]

    @property
    def heads(self) -> int:
        return self.head_group.shape[0]

    @property
    def blocks(self) -> int:
        return self.starts.shape[1] - 1

    @property
    def groups(self) -> int:
        return (self.offsets.shape[0] - 1) // (self.batch * self.blocks)

    @property
    def is_dense(self) -> bool:
        full = 2 * len(self.indices) == (len(self.offsets) - 1) * (self.blocks + 1)
        return full and not (self.link_heads or self.window_tokens)

    @property
    def is_regular(self) -> bool:
        """Whether position p lies in block p // block_size."""
        regular = torch.from_numpy(grid(self.length, self.block_size))
        return len(regular) == self.blocks + 1 and bool((self.starts == regular).all())

    def by_head(self, rows: Tensor) -> Tensor:
        """A value per row [batch * groups * blocks, ...] as [batch, heads, blocks, ...]."""
        groups = self.head_group.to(rows.device).long()
        return rows.unflatten(0, (self.batch, -1, self.blocks))[:, groups]

    def table(self, marks: Tensor | bool = True) -> Tensor:
        """The listed blocks, or `marks` for each, as bool [batch, heads, blocks, blocks]."""
        table = torch.zeros(len(self.offsets) - 1, self.blocks, dtype=torch.bool, device="cpu")
        table[torch.repeat_interleave(self.offsets.diff()), self.indices.long()] = marks
        return self.by_head(table)

    def bias(self, queries: int) -> Tensor:
        """float32 [batch, heads, queries, length], to add to the last positions' scaled scores."""
        keys = torch.arange(self.length, device="cpu")
        first = self.length - queries
        bias = self.priors.new_full((self.batch, self.heads, queries, self.length), -torch.inf)
        parts = [(self.table(), keys <= keys[first:, None], 0.0)]
        if self.window_tokens:
            past = keys <= keys[first:, None] - self.window_tokens
            parts.append((self.table(self.cut_blocks()), past, -torch.inf))
        for tables, within, value in parts:
            for own, starts, table in zip(bias, self.starts, tables, strict=True):
                block = torch.searchsorted(starts, keys, right=True) - 1
                own.masked_fill_(table[:, block[first:]][..., block] & within, value)
        if self.link_heads:
            shape = (-1, self.link_heads, -1, -1)
            links, priors = (x[:, None, -queries:].expand(shape) for x in (self.links, self.priors))
            bias[:, -self.link_heads :].scatter_reduce_(3, links.long().clamp(0), priors, "amax")
        padding = (keys[first:] >= self.lengths[:, None])[:, None, :, None]
        alone = torch.where(keys == keys[first:, None], 0, -torch.inf)
        return torch.where(padding, alone, bias).float() if padding.any() else bias

    def pairs(self) -> int:
        """The query-key pairs left unmasked, over all sequences and heads."""
        queries = self.starts.minimum(self.lengths[:, None]).diff()[:, None]
        counts = self.by_head(self.offsets.diff())
        listed = (counts - 1) * self.block_size * queries + _triangle(queries)
        if self.window_tokens:  # a block's query number n loses n + excess keys, if that is any
            excess = (counts - 1 - self.whole_blocks(counts)) * self.block_size - self.window_tokens
            listed -= _triangle(excess + queries) - _triangle(excess)
        real = torch.arange(self.length, device="cpu") < self.lengths[:, None]
        links = self.priors.isfinite().sum(2) * real[:, self.length - self.links.shape[1] :]
        return int(listed[counts > 0].sum() + self.link_heads * links.sum())

    def widened(self, batch: int, heads: int) -> "Layout":
        """For inputs of these sizes, where this layout has 1 or the same."""
        if (batch, heads) == (self.batch, self.heads):
            return self
        key = ("widened", batch, heads)
        wide = self.derived.get(key) or self.repeated(batch // self.batch, heads // self.heads)
        if _can_cache():
            self.derived[key] = wide
        return wide

    def repeated(self, copies: int, head_copies: int) -> "Layout":
        """With the whole batch `copies` times over, and a single head `head_copies` times."""
        counts = self.offsets.diff().repeat(copies)
        tensors = (
            torch.cat([self.offsets[:1], counts.cumsum(0)]),
            self.indices.repeat(copies),
            self.head_group.repeat(head_copies),
            *(x.repeat(copies, *[1] * (x.ndim - 1)) for x in self.tensors[3:]),
        )
        fields: dict[str, Any] = dict(zip(TENSORS, tensors, strict=True))
        return replace(self, link_heads=self.link_heads * head_copies, **fields)

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self.host))  # without what was derived

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.interned()


def block_arrays(
    lists: Sequence[Lists], head_group: Sequence[int], lengths: Sequence[int], starts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A Layout's first five fields. `lists` hold the rows in order, in any number of parts."""
    return (
        np.concatenate([[0], *(counts for counts, _ in lists)]).cumsum(dtype=np.int64),
        np.concatenate([keys for _, keys in lists], dtype=np.int32),
        np.array(head_group, dtype=np.int32),
        np.array(lengths, dtype=np.int64),
        np.array(starts, dtype=np.int64, order="C"),
    )


def as_tensors(*arrays: np.ndarray) -> Tensors:
    """Never inference tensors, since a later backward pass may save them."""
    if not torch.is_inference_mode_enabled():
        return tuple(map(torch.from_numpy, arrays))
    with torch.inference_mode(False):
        return tuple(map(torch.from_numpy, arrays))


def window_blocks(tokens: int, block_size: int) -> int:
    """How many earlier blocks a window of so many positions can reach into."""
    return -(-(tokens - 1) // block_size)


def _triangle(n: Tensor) -> Tensor:
    """1 + 2 + ... + n"""
    return n.clamp(min=0) * (n + 1) // 2


def _can_cache() -> bool:
    """Whether tensors that are made now are plain ones, which may outlive the call."""
    return not (torch.compiler.is_dynamo_compiling() or under_torch_func() or recorder())


def _identity(fields: tuple[Any, ...]) -> tuple[int, ...]:
    return tuple([x if type(x) is int else id(x) for x in fields])


def copied(tensors: Tensors, copies: Copies, device: torch.device, non_blocking: bool) -> Tensors:
    """On `device`. With the same `copies`, they are sent there only once."""
    if not _can_cache():
        return tuple(x.to(device) for x in tensors)
    copies.setdefault(tensors[0].device, tensors)
    if device not in copies:
        copies[device] = tuple(sent(x, device, non_blocking) for x in tensors)
    return copies[device]


def sent(x: Tensor, device: torch.device, non_blocking: bool) -> Tensor:
    """Only a copy from pinned memory leaves the host free, and one to the host must be awaited."""
    non_blocking = non_blocking and x.is_cpu and device.type == "cuda"
    with torch.inference_mode(False):
        return (x.pin_memory() if non_blocking else x).to(device, non_blocking=non_blocking)


def grid(length: int, block_size: int) -> np.ndarray:
    """The starts of one document's blocks, and then its end."""
    return np.minimum(np.arange(0, length + block_size, block_size), length)
