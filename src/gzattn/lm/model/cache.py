"""Key-value caches for decoding one sequence.

A cache takes its first bytes all at once and later ones singly. Either way the caller passes them
to `extend`, and then each layer's q, k and v [1, heads, bytes, head_dim] to `attend`.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn.attention import attention
from gzattn.errors import GzattnError
from gzattn.lm.model.sbm import ROWS, SBMAttention, chunk_noise, edge_weights, sample_edges, widen
from gzattn.masks import Mask, MaskConfig
from gzattn.masks.build import streamed_mask
from gzattn.masks.scorers import score_text


def _check_extension(length: int, data: bytes) -> None:
    if not data or (length and len(data) > 1):
        raise GzattnError(
            f"a cache takes a non-empty prompt and then single bytes, not {len(data)} "
            f"after {length}"
        )


class _Group(NamedTuple):
    """Adjacent heads that share a pattern, and each own one slot per block."""

    heads: int
    blocks: list[int]  # the attended ones, ending with the current one; then those needed later
    past: int  # how many come before the current one


class KVCache:
    """For the methods with a Mask: each head keeps only what it can still attend. Any length.

    A layer's keys and values lie in one pool of block-sized slots. The keys that a head attends
    are a prefix of its slots, so a byte costs one write, and one unmasked SDPA per group of heads,
    with nothing gathered. Slots are rearranged, and dead ones freed, only when a block begins.
    """

    def __init__(self, config: MaskConfig, heads: int, scores: Sequence[float] = ()) -> None:
        """`scores` are those of the first blocks to come, where they are known already."""
        self.length = 0
        self.scores = list(scores)
        self._config, self._heads = config, heads
        self._unscored = bytearray()
        self._stream = config.start()
        self._roles = Counter(self._stream.roles(heads))
        self._sizes = list(self._roles.values())
        self._groups: list[_Group] = []
        self._slots: dict[tuple[int, int], int] = {}  # (head, block) to slot, in slot order
        self._pools: dict[int, Tensor] = {}  # by layer: [2, slots * block_size, 1, head_dim]
        self._views: dict[int, list[tuple[Tensor, ...]]] = {}  # by layer and group: keys, values
        self._prompt_mask: Mask | None = None

    @property
    def nbytes(self) -> int:
        """The memory held for keys and values, the current block's empty part included."""
        return sum(pool.nbytes for pool in self._pools.values())

    def extend(self, data: bytes) -> None:
        _check_extension(self.length, data)
        size, is_prompt = self._config.block_size, self.length == 0
        self._unscored += data[max(len(self.scores) * size - self.length, 0) :]
        self.length += len(data)
        if whole := len(self._unscored) // size:
            self.scores += self._score(whole)
            del self._unscored[: whole * size]
        row, self._offset = divmod(self.length - 1, size)
        if is_prompt or self._offset == 0:
            self._begin_block(row)
        if is_prompt:
            self._prompt_mask = streamed_mask(self.scores, self.length, self._config, self._heads)
        else:
            self._prompt_mask, self._write_at = None, self._block_starts + self._offset

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        if self._prompt_mask is not None:
            self.store_prompt(layer, k, v)
            return attention(q, k, v, self._prompt_mask)
        self._pools[layer].index_copy_(1, self._write_at, torch.cat((k, v)))
        parts = []
        for group, queries, (keys, values) in zip(
            self._groups, q.split_with_sizes(self._sizes, 1), self._views[layer], strict=True
        ):
            seen = group.past * self._config.block_size + self._offset + 1
            keys, values = keys.narrow(2, 0, seen), values.narrow(2, 0, seen)
            parts.append(F.scaled_dot_product_attention(queries, keys, values))
        return torch.cat(parts, 1)

    def store_prompt(self, layer: int, k: Tensor, v: Tensor) -> None:
        """What `attend` does with a prompt, less the attention itself."""
        size = self._config.block_size
        heads, blocks = torch.tensor(list(self._slots), device=k.device).T[..., None]
        # The current block's empty part repeats the last byte, and is overwritten before use.
        positions = (blocks * size + torch.arange(size, device=k.device)).clamp(max=self.length - 1)
        self._set_pool(layer, torch.cat((k[:, heads, positions], v[:, heads, positions])))

    def _score(self, blocks: int) -> list[float]:
        config = self._config
        if not config.scored:
            return [0] * blocks
        return score_text(bytes(self._unscored), config.block_size, config.scorer).tolist()

    def _begin_block(self, row: int) -> None:
        stream = self._stream
        for score in self.scores[stream.row : row]:
            stream.advance(score)
        self._groups = []
        for role, heads in self._roles.items():
            attended = stream.attended(role)
            later = sorted(set(stream.kept() if role.far else ()).difference(attended))
            self._groups.append(_Group(heads, attended + later, len(attended) - 1))
        by_head = [group.blocks for group in self._groups for _ in range(group.heads)]
        held = [(head, block) for head, blocks in enumerate(by_head) for block in blocks]
        before, self._slots = self._slots, {pair: slot for slot, pair in enumerate(held)}
        if not self._pools:
            return
        # The new block has nothing to carry over, so any slot will do as its source.
        sources = torch.tensor([before[head, block] if block < row else 0 for head, block in held])
        for layer, pool in self._pools.items():
            slots = pool.view(2, -1, self._config.block_size, pool.shape[-1])
            self._set_pool(layer, slots.index_select(1, sources.to(pool.device)))

    def _set_pool(self, layer: int, slots: Tensor) -> None:
        """`slots` is [2, slots, block_size, head_dim]."""
        size, dim = slots.shape[2:]
        self._pools[layer] = slots.view(2, -1, 1, dim)
        parts = slots.split([group.heads * len(group.blocks) for group in self._groups], 1)
        self._views[layer] = [
            part.view(2, 1, heads, -1, dim).unbind()
            for part, heads in zip(parts, self._sizes, strict=True)
        ]
        starts = [self._slots[head, self._stream.row] * size for head in range(self._heads)]
        self._block_starts = torch.tensor(starts, device=slots.device)


class SBMCache:
    """Any key may be sampled, so all are kept, with their cluster memberships."""

    def __init__(self, modules: Sequence[SBMAttention]) -> None:
        self.length = 0
        self._modules = modules
        self._stores: dict[int, list[Tensor]] = {}  # by layer: keys, values, receivers
        self._noise: dict[int, Tensor] = {}  # by layer, for the current chunk of queries

    def extend(self, data: bytes) -> None:
        _check_extension(self.length, data)
        self.length += len(data)

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        module, length = self._modules[layer], self.length
        row = (length - 1) % ROWS
        with torch.autocast(q.device.type, enabled=False):
            senders, receivers = module.factors(q, k)
            new = [widen(k), widen(v), receivers]
            is_prompt = layer not in self._stores
            if is_prompt or row == 0:
                room = length + ROWS - 1 - row
                stores = self._stores.get(layer, new)
                self._stores[layer] = [F.pad(x, (0, 0, 0, room - x.shape[2])) for x in stores]
                self._noise[layer] = chunk_noise(module.eval_key, room - ROWS, q)
            if is_prompt:
                return module(q, k, v, seeded=True)
            keys, values, receivers = seen = [x[:, :, :length] for x in self._stores[layer]]
            for store, x in zip(seen, new, strict=True):
                store[:, :, -1:] = x
            noise = self._noise[layer][:, :, row : row + 1, :length]
            weights = edge_weights(widen(q), keys, sample_edges(senders, receivers, noise))
            return (weights @ values).to(v.dtype)
