"""The keys and values of one sequence, as far as its later positions can still attend to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gzattn import _native
from gzattn.attention import attention, native
from gzattn.errors import GzattnError
from gzattn.lm.model import fused
from gzattn.lm.model.slots import Group
from gzattn.masks import Mask, MaskConfig
from gzattn.masks.scorers import score_text


class KVCache:
    """For the methods with a Mask, at any length.

    Pass the next bytes to `extend`, and then each layer's q, k and v [1, heads, bytes, head_dim]
    to `attend`. Blocks that nothing can attend any more are dropped when a new one begins.
    """

    def __init__(
        self, config: MaskConfig, heads: int, scores: Sequence[float] = (), total: int = 0
    ) -> None:
        """If known, `scores` are those of the first blocks, and `total` is the final length."""
        self.length = 0
        self.scores = list(scores)
        self._config, self._method = config, config.start()
        self._unscored = bytearray()
        self._rows = range(0)
        self._described: Any = None
        roles = self._method.roles(heads)
        self.groups = []
        for role in dict.fromkeys(roles):
            own = range(roles.index(role), roles.index(role) + roles.count(role))
            self.groups.append(Group(role, own, config, total))

    @property
    def nbytes(self) -> int:
        """The memory held for keys and values, empty slots included."""
        return sum(store.nbytes for group in self.groups for store in group.stores.values())

    def extend(self, data: bytes) -> None:
        if not data:
            raise GzattnError("a cache must be extended by at least one byte")
        size, first = self._config.block_size, self.length
        self._unscored += data[max(len(self.scores) * size - first, 0) :]
        self.length += len(data)
        if whole := len(self._unscored) // size:
            self.scores += self._score(whole)
            del self._unscored[: whole * size]
        rows = range(first // size, (self.length - 1) // size + 1)
        if rows != self._rows:
            self._plan(rows)
        for group in self.groups:
            links = None
            if group.role.links:
                links = self._method.follow(np.frombuffer(data, np.uint8), group.role)
            group.aim(self.length, links)
        self._described = None

    def described(self) -> Any:
        """For the kernel, once all layers have keys in fp32 and one more byte has come."""
        if self._described is None:
            self._described = _native.kernel.Cache([group.described() for group in self.groups])
        return self._described

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        store = self.groups[0].stores.get(layer)
        if q.shape[2] == 1 and store is not None and fused.fits(store) and fused.fits(q):
            qkv, out = torch.cat((q, k, v)), q.new_empty(q.shape)
            self.described().attend(*native.machine(), layer=layer, qkv=qkv, out=out)
            return out
        parts = []
        for group in self.groups:
            keys, values = group.store(layer, k, v)
            mixed = attention(group.part(q), keys, values, Mask(group.layout))
            parts.append(mixed.transpose(1, 2))
        return (parts[0] if len(parts) == 1 else torch.cat(parts, 2)).transpose(1, 2)

    def _score(self, blocks: int) -> list[float]:
        config = self._config
        if not config.scored:
            return [0] * blocks
        return score_text(bytes(self._unscored), config.block_size, config.scorer).tolist()

    def _plan(self, rows: range) -> None:
        method, self._rows = self._method, rows
        lists: list[list[list[int]]] = [[] for _ in self.groups]
        for row in rows:
            if method.row < row:
                method.advance(self.scores[method.row])
            for group, own in zip(self.groups, lists, strict=True):
                own.append(method.attended(group.role))
        for group, own in zip(self.groups, lists, strict=True):
            group.plan(rows, own, method.kept() if group.role.far else ())
