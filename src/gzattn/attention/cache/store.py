"""One layer's keys, values and pages, for a host that lets its users reach the keys and values.

Pages are right only while the keys stay as they were. So the buffers are private, and handing them
out gives up the pages, however the tensors may then be written to.
"""

import contextlib
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gzattn._compile import is_shared, mark_static_address, version
from gzattn.attention.cache.dtypes import NO_GRADIENTS, narrowed, widened
from gzattn.attention.cache.heads import new_store
from gzattn.attention.cache.padding import common_length
from gzattn.attention.clusters.pages import Pages
from gzattn.errors import GzattnError

_SPARE_PARTS = 32  # a buffer grows by one in so many parts
_STEPS_TO_REPAY = 8  # about so many sparse steps save the time that making all pages takes


class Store:
    def __init__(self, fixed: bool) -> None:
        """`fixed` buffers never grow, and their host knows how much of them is filled."""
        self.fixed = fixed
        self.value_dim = 0  # if the buffers are narrowed
        self.is_lent = False  # whether others may have changed the keys since the pages were made
        self._lent_in_graph = False
        self._buffers: list[Any] = [None, None]  # keys and values, [batch, kv_heads, length, dim]
        self._spare = 0  # unused last positions, which only private buffers have
        self._views: list[Tensor] = []  # of the rest, as the last `append` gave them,
        self._writes = 0  # and how often they had been written to
        self._pages: dict[range, tuple[Pages, np.ndarray]] = {}  # by rows, with those rows' labels
        self._page_sizes = (0, 0)
        self._debt = 0  # in steps, for pages that were made again

    @property
    def length(self) -> int:
        keys = self._buffers[0]
        return 0 if keys is None or not keys.numel() else keys.shape[2] - self._spare

    def read(self) -> list[Tensor]:
        """The keys and values, for a caller that neither changes nor keeps them."""
        return [x[:, :, : -self._spare] for x in self._buffers] if self._spare else self._buffers

    def lend(self, which: int) -> Any:
        """The keys for 0, and the values for 1. Writes to them reach the next step."""
        if self._spare:
            self._buffers = [x.clone(memory_format=torch.contiguous_format) for x in self.read()]
        self._spare, self._views, self.is_lent = 0, [], True
        self._lent_in_graph = torch.compiler.is_compiling()
        return self._alias(self._buffers[which])

    def take_traced_loan(self) -> bool:
        """Whether the graph that is being traced has lent them. It runs before `is_lent` is set."""
        lent, self._lent_in_graph = self._lent_in_graph, False
        return lent

    def replace(self, which: int, x: Tensor | None) -> None:
        self.lend(which)
        self._buffers[which] = own = self._alias(x)
        if self.fixed and own is not None and not torch.compiler.is_compiling():
            mark_static_address(own)

    def _alias(self, x: Tensor | None) -> Tensor | None:
        """A fixed buffer stays in use, so others get tensors of their own, which can be counted."""
        return x.detach() if self.fixed and x is not None and not x.requires_grad else x

    def convert(self, k: Tensor, v: Tensor, dtype: torch.dtype | None) -> list[Tensor]:
        """Brings the buffers and these new keys and values to `dtype`, or to the latter's type."""
        if dtype is torch.int8 and (k.requires_grad or v.requires_grad):
            raise GzattnError(NO_GRADIENTS)
        self.value_dim = v.shape[3] if dtype else 0
        for which, new in enumerate((k, v)):
            old = self._buffers[which]
            if old.numel() and old.dtype != (dtype or new.dtype):
                wide = widened(self.lend(which), new.dtype, new.shape[3])
                self.replace(which, narrowed(wide, dtype))
        return [narrowed(k, dtype), narrowed(v, dtype)]

    def write(self, k: Tensor, v: Tensor, positions: Tensor) -> list[Tensor]:
        """Into fixed buffers, which it gives."""
        for buffer, new in zip(self._buffers, (k, v), strict=True):
            buffer.index_copy_(2, positions, new)
        return self._buffers

    def append(self, k: Tensor, v: Tensor) -> list[Tensor]:
        """Gives all keys and values. It seldom copies the earlier ones."""
        past, count, keys = self.length, k.shape[2], self._buffers[0]
        misfit = past and keys.shape[:2] != k.shape[:2]  # for which `cat` has the error
        # A backward pass needs its tensors unchanged.
        if torch.is_grad_enabled() or torch.compiler.is_compiling() or misfit:
            pairs = zip(self.read(), (k, v), strict=True)
            self._buffers = [
                torch.cat([old, new], 2) if past else new.clone() for old, new in pairs
            ]
            self._spare, self._views = 0, []
            return self._buffers
        self._notice_writes()
        if self._spare < count or keys.is_inference():
            earlier, self._spare = self.read(), count + (past + count) // _SPARE_PARTS + 1
            self._buffers = [new_store(x, past + self._spare) for x in (k, v)]
            for buffer, old in zip(self._buffers, earlier, strict=True):
                buffer[:, :, :past] = old if past else 0
                buffer[:, :, past + count :] = 0  # a pickle holds this part too
        for buffer, new in zip(self._buffers, (k, v), strict=True):
            buffer.narrow(2, past, count).copy_(new)
        self._spare -= count
        self._views = [x.narrow(2, 0, past + count) for x in self._buffers]
        self._writes = sum(map(version, self._views))
        return self._views

    def _notice_writes(self) -> None:
        """By code that stands between `append` and attention."""
        if self._views and self._writes != sum(map(version, self._views)):
            self.is_lent = True

    def holds(self, k: Tensor, v: Tensor) -> bool:
        """Whether these are the very tensors that the last `write` or `append` gave."""
        keys, values = self._views or self._buffers
        return k is keys and v is values

    def pages(
        self, runs: list[range], labels: np.ndarray, past: int, sizes: tuple[int, int]
    ) -> list[Pages]:
        """For each run of rows with equal `labels`, to be completed from the column `past` on.

        `sizes` are those of a cluster and of a span. Gives none while the pages are lost so often
        that making them does not pay.
        """
        self._notice_writes()
        self._debt = max(self._debt - 1, 0)
        if self.is_lent or sizes != self._page_sizes:
            self._pages, self._page_sizes = {}, sizes
            self._debt = min(self._debt + _STEPS_TO_REPAY, 2 * _STEPS_TO_REPAY) if past else 0
            self.is_lent = self.fixed and any(x is None or is_shared(x) for x in self._buffers)
        earlier, self._pages = self._pages, {}
        if self._debt > _STEPS_TO_REPAY:
            return []
        for rows in runs:
            own = labels[rows.start]
            pages, seen = earlier.get(rows) or (Pages(), own[:0])
            pages.crop(int(np.count_nonzero(own[: common_length(seen, own[:past])])))
            self._pages[rows] = pages, own
        return [pages for pages, _ in self._pages.values()]

    def crop(self, length: int) -> None:
        self._pages = {rows: (own, seen[:length]) for rows, (own, seen) in self._pages.items()}
        if self._spare:
            self._spare += self.length - length
        elif not self.fixed:
            self._buffers = [x[:, :, :length] for x in self._buffers]

    def select(self, index: Any) -> None:
        """Keeps the rows that `index` picks from the first dimension."""
        self._notice_writes()
        index = index.cpu() if isinstance(index, Tensor) else index
        rows = torch.arange(len(self._buffers[0]), device="cpu")[index]
        # Buffers with spare room have no graph, and may be written to in any mode.
        with torch.inference_mode(False) if self._spare else contextlib.nullcontext():
            self._buffers, self._views = [x[rows.to(x.device)] for x in self._buffers], []
        earlier, self._pages, first = self._pages, {}, 0
        sources = {row: run for run in earlier for row in run}
        for source, run in itertools.groupby(rows.tolist(), sources.get):
            own = torch.tensor(list(run), device="cpu")
            if source is not None:
                pages, seen = earlier[source]
                self._pages[range(first, first + len(own))] = pages.select(own - source.start), seen
            first += len(own)

    def __getstate__(self) -> dict[str, Any]:
        self._notice_writes()
        return vars(self) | {"_views": []}
