"""Neighbouring rows of a cache that are equally long, and so attend in one call."""

import copy
import functools
import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gzattn import _native
from gzattn.attention import api, checks, native, triton
from gzattn.attention.backend import find
from gzattn.attention.cache import paged
from gzattn.attention.cache.dtypes import narrowed, widened
from gzattn.attention.cache.heads import HeadGroup
from gzattn.attention.clusters.pages import Pages
from gzattn.attention.clusters.settings import Clustering, clustering_of
from gzattn.auto import AUTO_MASK, dense_start_on
from gzattn.errors import GzattnError, warn
from gzattn.masks import Mask, MaskConfig
from gzattn.masks.build import mask_from_documents, score_items
from gzattn.masks.heads import Roles
from gzattn.masks.limits import MAX_LENGTH, check_int
from gzattn.masks.stream import BlockScorer, MaskStream, StepMask


class CacheConfig(NamedTuple):
    mask: MaskConfig
    score: BlockScorer
    backend: str = "auto"
    clustering: Clustering | None = None
    rewind: int = 0  # positions before a step to which `crop` can always go back
    total: int = 0  # the final length if it is known, which limits the spare room
    longest: int = sys.maxsize  # the limit of a row's length
    holds_keys: bool = True  # else the caller has them all, and uses `Bucket.attend_over`
    dense_start: int = 0  # the first positions that attend densely
    dtype: torch.dtype | None = None  # of the keys and values that it holds, if not their own
    roles: Roles | None = None  # of the heads, if not the method's own

    @classmethod
    def of(cls, mask: MaskConfig, **options: Any) -> "CacheConfig":
        """Checked, and for items that are bytes. `options` may hold those of `clustering_of`."""
        rule = {name: options.pop(name) for name in Clustering._fields if name in options}
        score = functools.partial(score_items, mask)
        config = cls(mask, score, clustering=clustering_of(**rule), **options)
        check_int("dense_start", config.dense_start, 0, MAX_LENGTH)
        backend = find(config.backend)
        if config.clustering:
            config.clustering.span(mask.block_size)
            checks.check_no_window(mask.exact_window[0])
            if not backend.has_lse:
                raise GzattnError(
                    f'clusters need a log-sum-exp that {backend.name} lacks: pass backend="sdpa"'
                )
        return config

    @property
    def is_window(self) -> bool:
        """Whether a window is the whole mask."""
        return self.mask.method == AUTO_MASK["method"] and not self.mask.sinks

    @property
    def is_paged(self) -> bool:
        """Whether csrc/pages can attend by itself."""
        return self.is_window and self.clustering is not None and self.backend in ("auto", "native")


class Bucket:
    def __init__(self, config: CacheConfig, heads: int, streams: list[MaskStream]) -> None:
        self.config, self._heads, self.streams, rows = config, heads, streams, len(streams)
        self.queries = 0  # of the current step
        self.earliest = 0  # the least length to which it can be cropped
        self.pages: dict[int, Pages] = {}  # by layer
        self._frees = config.holds_keys and not config.clustering  # which may read any key
        # Heads of different roles need different blocks, so each role has stores of its own.
        roles = config.roles or config.mask.start().roles(heads)
        firsts = sorted({*map(roles.index, roles)}) if self._frees else [0]
        self.groups = []
        for first, stop in zip(firsts, [*firsts[1:], heads], strict=True):
            mask = StepMask(config.mask, roles[first:stop], rows, regular=bool(config.clustering))
            self.groups.append(HeadGroup(range(first, stop), mask, config.mask.block_size))
        self._masks: dict[int, list[Mask]] = {}  # by the number of queries
        self._fused: Any = None
        self._fused_length = 0  # for which that is up to date
        self._fused_arrays: list[list[np.ndarray]] = []

    @property
    def length(self) -> int:
        return self.streams[0].length

    def extend(self, rows: list[np.ndarray]) -> None:
        config, past = self.config, self.length
        for stream, items in zip(self.streams, rows, strict=True):
            stream.extend(items)
        self.queries, self._masks = len(rows[0]), {}
        size = config.mask.block_size
        oldest = max(past - config.rewind, self.earliest) // size if self._frees else 0
        for group in self.groups:
            freed = group.mask.freed
            group.make_room(self.streams, past, oldest, config.total, 2 if self._frees else 16)
            if group.mask.freed > freed:
                self.earliest = oldest * size

    def hold(self, blocks: np.ndarray) -> None:
        """Where the caller has the keys: it has only these blocks left, [rows, count]."""
        every = -(-self.length // self.config.mask.block_size)
        self.groups[0].mask.hold(blocks, every - blocks.shape[1])

    def masks(self, queries: int = 0) -> list[Mask]:
        """For each group, and the step's last `queries` or all. All layers share them."""
        config, queries = self.config, queries or self.queries
        if queries not in self._masks:
            for stream in self.streams:
                stream.score_new_blocks()
            if config.mask.method_class.causal or config.holds_keys:
                masks = [Mask(group.mask.layout(self.streams, queries)) for group in self.groups]
            else:  # the paper's own mask, for a first and only step
                rows = [[stream.document()] for stream in self.streams]
                masks = [mask_from_documents(rows, config.mask, self._heads, self.length)]
            self._masks[queries] = masks
        return self._masks[queries]

    def attend(
        self,
        layer: int,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        scale: float | None,
        link_bias: Tensor | None = None,
    ) -> Tensor:
        """Stores the step's keys and values, and attends over all that are held."""
        config, outs, whole = self.config, [], len(self.groups) == 1
        for n, group in enumerate(self.groups):
            own, keys, values = (x if whole else group.part(x, self._heads) for x in (q, k, v))
            bias = link_bias if group.mask.roles[-1].links else None
            saved = q.requires_grad or (bias is not None and bias.requires_grad)
            keys, values = narrowed(keys, config.dtype), narrowed(values, config.dtype)
            stop = self.length - group.mask.freed * config.mask.block_size
            keys, values = group.store(layer, keys, values, stop, saved)
            if config.clustering and bias is None:
                pages = self.pages.setdefault(layer, Pages())
                pages.crop(self.length - self.queries)  # it may attend again, with other keys
                value_dim = v.shape[3] if config.dtype else 0
                return self.attend_over(pages, own, keys, values, scale, 0, value_dim)
            options = (scale, config.backend, False, config.clustering, 0, bias)
            outs.append(api.run(own, keys, values, self.masks()[n], *options)[0].transpose(1, 2))
        return _joined(outs, 2)

    def attend_over(
        self,
        pages: Pages | None,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        scale: float | None,
        cap: float,
        value_dim: int = 0,
    ) -> Tensor:
        """Over all keys and values. Clusters complete these `pages`, and are dense without any.

        Values that were narrowed come with their `value_dim`.
        """
        config, rule, queries = self.config, self.config.clustering, q.shape[2]
        start = dense_start_on(
            q.device, config.dense_start, rule and rule.open_share, config.backend
        )
        dense = min(max(start - self.length + queries, 0), queries)
        dtype, value_dim = k.dtype if value_dim else None, value_dim or v.shape[3]
        if rule:
            dense, pages = (dense, pages) if pages else (queries, Pages())
            if not dtype:
                q, k, v = checks.autocast(q, k, v)
            if config.is_window and k.shape[2] == self.length and paged.fits(q, k, v, scale, dtype):
                step = (q, k, v, value_dim, scale, cap, config.mask, rule, pages, dense)
                plain = not (dense or cap or dtype)
                if plain and (kernel := triton.decoder(q, v, rule, config.backend)):
                    return paged.attend(kernel, *step)
                if config.is_paged and not native.obstacle(q):
                    return paged.attend(native, *step)
            rule = rule._replace(pages=pages)
        if dtype:
            warn(
                "only the native kernel reads a cache_dtype in place, so this step copies the cache"
            )
            k, v = widened(k, q.dtype, q.shape[3]), widened(v, q.dtype, value_dim)
        stock = dense == queries and not cap and config.backend == "auto" and triton.is_preferred(q)
        if stock and (out := paged.dense_on_gpu(q, k, v, scale)) is not None:
            return out
        outs, options = [], (scale, config.backend, False)
        if dense:
            stop = self.length - queries + dense
            first = q[:, :, :dense], k[:, :, :stop], v[:, :, :stop], Mask(paged.dense_layout(stop))
            outs.append(api.run(*first, *options, None, cap)[0].transpose(1, 2))
        if dense < queries:
            rest = q[:, :, dense:], k, v, self.masks(queries - dense)[0]
            outs.append(api.run(*rest, *options, rule, cap)[0].transpose(1, 2))
        return _joined(outs, 1)

    def fused(self, link_bias: Tensor | None = None) -> Any:
        """For one row's single new position: the C++ object that stores its keys and attends.

        Every layer must have stores in fp32 on the CPU, with as many heads as it has queries.
        A `link_bias` [1, 1, 1, links] must come with the step's first call, and holds for all.
        """
        length, streams = self.length, self.streams
        if length == self._fused_length:
            return self._fused
        if length == self._fused_length + 1 and self._fused_length % self.config.mask.block_size:
            streams[0].score_new_blocks()
            for group, arrays in zip(self.groups, self._fused_arrays, strict=True):
                group.mask.advance(streams, arrays)
        else:  # a new block has other lists, and may have moved the stores
            # The kernel holds only the addresses of their tensors, so they must be kept.
            # They change in place, unlike those of `masks`, which a backward pass may yet read.
            streams[0].score_new_blocks()
            layouts = self._fused_layouts = [x.mask.layout(streams, 1) for x in self.groups]
            self._fused = _native.kernel.Cache(list(map(HeadGroup.described, self.groups, layouts)))
            self._fused_arrays = [[x.numpy() for x in own.tensors[3:]] for own in layouts]
        if link_bias is not None:
            priors = self._fused_arrays[-1][-1][:, :, 1:]
            np.copyto(priors, link_bias[0].numpy(force=True), where=priors > -np.inf)
        self._fused_length = length
        return self._fused

    def select(self, rows: list[int], reuse: bool) -> "Bucket":
        """A bucket of these rows. With `reuse` it may take over what this one holds."""
        if reuse and rows == list(range(len(self.streams))):
            return self
        other = copy.copy(self)
        other.streams = [
            self.streams[row] if reuse and rows.index(row) == n else self.streams[row].copy()
            for n, row in enumerate(rows)
        ]
        other.groups = [group.select(rows) for group in self.groups]
        index = torch.tensor(rows, device="cpu")
        other.pages = {layer: pages.select(index) for layer, pages in self.pages.items()}
        return other

    def crop(self, length: int) -> None:
        self._fused_length = 0
        for stream in self.streams:
            stream.crop(length)
        for group in self.groups:
            group.crop(length)
        for pages in self.pages.values():
            pages.crop(length)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_masks": {}, "_fused": None, "_fused_length": 0}


def _joined(outs: list[Tensor], dim: int) -> Tensor:
    """From [batch, queries, heads, dim]. In that order, merging the heads again copies nothing."""
    return (outs[0] if len(outs) == 1 else torch.cat(outs, dim)).transpose(1, 2)
