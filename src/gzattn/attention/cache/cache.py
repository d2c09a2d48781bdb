"""The public cache: it checks what it is given, and hands each bucket of rows its part."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gzattn import _native
from gzattn._compile import can_skip_dispatch, eager, in_backward_pass
from gzattn.attention import checks, native
from gzattn.attention.cache.bucket import Bucket, CacheConfig
from gzattn.attention.cache.dtypes import NO_GRADIENTS, cache_dtype_of
from gzattn.auto import AUTO, AUTO_MASK, AUTO_SETTINGS
from gzattn.errors import GzattnError
from gzattn.masks import METHODS
from gzattn.masks.build import check_bytes, resolve
from gzattn.masks.config import no_method
from gzattn.masks.heads import Roles, head_roles, link_role
from gzattn.masks.inputs import Data, Lengths, read
from gzattn.masks.limits import MAX_LENGTH, check_int, may_pass_edges
from gzattn.masks.stream import MaskStream, step_votes
from gzattn.masks.votes import NO_LINKS, Votes, fade_of

Rows = Sequence[int] | Tensor | np.ndarray


class Cache:
    """Keys, values and masks for decoding a batch of sequences piece by piece.

    For each step call `extend` once, and then `attention` once for each layer. The results equal
    those of `gzattn.attention` on the whole sequences. Keys that no later query can read are freed.
    The gradients are equal too, and a step that needs them copies the keys and values.

    The method "auto" is for a model that was trained with dense attention. It reads no ids, so
    `extend` may be left out: a layer that attends again begins the next step.

    Args:
        method, heads, kv_heads, link_heads, window_tokens, settings: as for `build_mask`, with
            "auto" or a causal method.
        summaries, open_blocks, cluster_span, open_share, backend: as for `attention`. `auto` has
            its own, and a smaller `open_share` makes it better and slower.
        dense_start: under `auto`, how many first positions attend densely; 2,048 by default.
        cache_dtype: under `auto`, the type in which keys and values are held, if not their own:
            "float16", "bfloat16", or "int8", which has no gradients.
        rewind: `crop` can always take back the last step, and this many positions before it.
    """

    def __init__(
        self,
        method: str | None = None,
        heads: int = 12,
        *,
        summaries: bool | None = None,
        open_blocks: int | None = None,
        cluster_span: int | None = None,
        open_share: float | None = None,
        dense_start: int | None = None,
        cache_dtype: str | torch.dtype | None = None,
        backend: str = "auto",
        rewind: int = 32,
        kv_heads: int | None = None,
        link_heads: int | None = None,
        window_tokens: int | None = None,
        **settings: Any,
    ) -> None:
        own = {name: x for name, x in locals().items() if name in AUTO_SETTINGS and x is not None}
        if method is None:
            raise no_method([AUTO, *(n for n, x in METHODS.items() if x.causal and not x.learned)])
        if is_auto := method == AUTO:
            own, settings = AUTO_SETTINGS | own, AUTO_MASK | settings
        elif dense_start or cache_dtype:
            raise GzattnError(f'dense_start and cache_dtype need the method "auto", not {method!r}')
        settings = {"method": method} | settings
        mask, roles = resolve(settings, heads, kv_heads, link_heads, window_tokens)
        if not mask.method_class.causal:
            raise GzattnError(f"{method} reads later bytes, so it has no cache: use gzip-causal")
        check_int("rewind", rewind, 0, MAX_LENGTH)
        if is_auto and not (own["summaries"] or own["open_blocks"] or own["open_share"]):
            raise GzattnError('without clusters, "auto" is a local window: use the method "local"')
        own |= {"rewind": rewind, "longest": MAX_LENGTH, "dtype": cache_dtype_of(cache_dtype)}
        self._start(CacheConfig.of(mask, backend=backend, roles=roles, **own), heads)
        self._extends_itself = is_auto

    @classmethod
    def _of(cls, config: CacheConfig, heads: int) -> Self:
        """For gzattn's own models, whose settings have been checked."""
        cache = cls.__new__(cls)
        cache._start(config, heads)
        return cache

    def _start(self, config: CacheConfig, heads: int) -> None:
        self._config, self._heads, self._extends_itself = config, heads, False
        self._roles: Roles = config.roles or head_roles(config.mask, heads)
        self._links: tuple[Votes, Tensor] | None = None  # of the current step, once asked for
        self._buckets: list[Bucket] = []
        self._batch = self._width = 0  # of the current step; the width is 0 between steps
        self._fusable: tuple[int, ...] | None = None  # None until all layers are known
        self._kinds: dict[int, tuple[Any, ...]] = {}  # by layer: what its q, k and v are like
        self._waiting: set[int] = set()  # the layers that have yet to attend in this step

    @property
    def lengths(self) -> tuple[int, ...]:
        """How many positions each row has, those of the current step included."""
        return tuple(bucket.length for bucket in self._buckets for _ in bucket.streams)

    @property
    def nbytes(self) -> int:
        """The memory that keys, values and their pages take, spare room included."""
        groups = (group for bucket in self._buckets for group in bucket.groups)
        stores = (x for group in groups for pair in group.stores.values() for x in pair)
        pages = (x for bucket in self._buckets for x in bucket.pages.values())
        return sum(x.nbytes for x in stores) + sum(x.nbytes for x in pages)

    @property
    def link_heads(self) -> Tensor:
        """bool [heads], on the CPU: those that see the links."""
        return torch.tensor([role.links for role in self._roles], device="cpu")

    def to_votes(self) -> Votes:
        """As `Mask.to_votes`, for the positions of the current step: [batch, n, links] each."""
        return self._step_links()[0]

    def _attended_links(self) -> tuple[Tensor, Tensor, Tensor]:
        """As that of a Mask."""
        votes, priors = self._step_links()
        return votes.matches, votes.distances, priors

    @eager
    def _step_links(self) -> tuple[Votes, Tensor]:
        """The votes, and attention's own priors. All layers share them."""
        if not self._config.mask.method_class.linked:
            raise GzattnError(NO_LINKS)
        if not self._width:
            raise GzattnError("call extend with the next positions before reading their links")
        if self._links is None:
            rows = [(stream, x.queries) for x in self._buckets for stream in x.streams]
            shape = (self._width, self._config.mask.links)
            table, priors = step_votes(rows, *shape, link_role(self._roles))
            self._links = Votes.of(table, fade_of(self._config.mask)), priors
        return self._links

    @eager
    def extend(self, ids: Data, lengths: Lengths = None) -> None:
        """Begin a step with the next positions: integers [batch, n], bytes, or a list of bytes.

        Row b brings only its first `lengths[b]` positions, which may be none. A step that is
        refused, as for the limits of `build_mask`, changes nothing.
        """
        rows, width = read(ids, lengths, None, all_padding=True)
        check_bytes(rows, self._config.mask)
        if self._buckets and len(rows) != self._batch:
            raise GzattnError(
                f"the cache has {self._batch} rows but ids has {len(rows)}: "
                "give each row its next positions, or choose rows with select"
            )
        self._check_finished("the next step")
        config, streams = self._config, [x for bucket in self._buckets for x in bucket.streams]
        streams = streams or [MaskStream(config.mask, config.score)] * len(rows)
        for stream, (items,) in zip(streams, rows, strict=True):
            length = stream.length + len(items)
            check_int("the length of a row", length, 0, config.longest)
            if may_pass_edges(len(items), length, config.mask.block_size):
                stream.check_pairs(items)
        self._extend([row[0] for row in rows], width)

    def _extend(self, rows: list[np.ndarray], width: int) -> None:
        """Rows stay in one bucket as long as they bring equally many items."""
        if not self._buckets:
            streams = [MaskStream(self._config.mask, self._config.score) for _ in rows]
            self._buckets = [Bucket(self._config, self._heads, streams)]
        if len(rows) > 1:
            self._regroup(range(len(rows)), list(map(len, rows)))
        first = 0
        for bucket in self._buckets:
            bucket.extend(rows[first : (first := first + len(bucket.streams))])
        self._batch, self._width, self._waiting = len(rows), width, set(self._kinds)
        self._links = None
        if self._fusable is None and self._kinds:
            self._fusable = self._fusable_shape()

    def _regroup(self, rows: Sequence[int], kinds: Sequence[Any]) -> None:
        places = [(bucket, n) for bucket in self._buckets for n in range(len(bucket.streams))]
        runs = itertools.groupby(zip(rows, kinds, strict=True), lambda x: (places[x[0]][0], x[1]))
        parts = [(bucket, [places[row][1] for row, _ in run]) for (bucket, _), run in runs]
        last = {bucket: n for n, (bucket, _) in enumerate(parts)}
        self._buckets = [x.select(own, last[x] == n) for n, (x, own) in enumerate(parts)]

    @eager
    def attention(
        self,
        layer: int,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        scale: float | None = None,
        *,
        link_bias: Tensor | None = None,
    ) -> Tensor:
        """Store this step's keys and values of `layer`, and attend from its queries.

        `q` is [batch, heads, n, dim]; `k` and `v` are [batch, kv_heads, n, dim], where `v` may have
        a dim of its own. Gives [batch, heads, n, dim of v], with zeros where a row is padding.
        `link_bias` is [batch, 1 or link heads, n, links], aligned with `to_votes()`.
        """
        if (
            scale is None
            and link_bias is None
            and (qkv := self._fused_inputs(layer, q, k, v)) is not None
        ):
            out = qkv.new_empty(q.shape)
            self._buckets[0].fused().attend(*native.machine(), layer=layer, qkv=qkv, out=out)
            self._waiting.discard(layer)
            return out
        checks.check_tensors(q, k, v)
        q, k, v = checks.autocast(q, k, v)
        checks.check_scale(scale)
        if link_bias is not None and not self._roles[-1].links:
            raise GzattnError('link_bias needs a cache with link heads, such as one of "lz"')
        self._check(layer, q, k, v)
        link_bias = None if link_bias is None else self._checked_bias(link_bias)
        if len(self._buckets) == 1 and self._buckets[0].queries == self._width:
            out = self._buckets[0].attend(layer, q, k, v, scale, link_bias)
        else:
            out, first = v.new_zeros((*q.shape[:3], v.shape[3])), 0
            for bucket in self._buckets:
                rows = slice(first, first := first + len(bucket.streams))
                if own := bucket.queries and (rows, slice(None), slice(bucket.queries)):
                    bias = None if link_bias is None else link_bias[own]
                    out[own] = bucket.attend(layer, q[own], k[own], v[own], scale, bias)
        self._waiting.discard(layer)
        return out

    def _check(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> None:
        again = type(layer) is int and layer in self._kinds and layer not in self._waiting
        begins = self._extends_itself and (again or not self._width) and not in_backward_pass()
        if not (self._width or begins):
            raise GzattnError("call extend with the next positions before attention")
        (batch, heads, width, dim), kv_heads, value_dim = q.shape, k.shape[1], v.shape[3]
        step = (self._batch or batch, width if begins else self._width)
        if (
            (batch, width) != step
            or k.shape != (batch, kv_heads, width, dim)
            or v.shape != (batch, kv_heads, width, value_dim)
            or self._heads not in (1, heads)
            or not (batch * width * heads * kv_heads * dim * value_dim and heads % kv_heads == 0)
        ):
            raise GzattnError(
                f"q {list(q.shape)}, k {list(k.shape)} and v {list(v.shape)} do not fit: they must "
                f"be [{step[0]}, heads, {step[1]}, dim] for the new positions alone, with "
                f"{self._heads} heads in q and a divisor of that in k and v"
            )
        kind = (heads, kv_heads, dim, value_dim, q.dtype, q.device)
        if not kind[4:] == (k.dtype, k.device) == (v.dtype, v.device) or not q.is_floating_point():
            raise GzattnError("q, k and v must share one floating dtype and one device")
        learns = torch.is_grad_enabled() and (q.requires_grad or k.requires_grad or v.requires_grad)
        if learns and self._config.dtype is torch.int8:
            raise GzattnError(NO_GRADIENTS)
        if new := type(layer) is not int or self._kinds.get(layer) != kind:
            self._check_layer(layer, kind, begins)
        if begins:
            self.extend(np.zeros((batch, width), np.uint8))
        if new:
            self._kinds[layer], self._fusable = kind, None
            self._waiting.add(layer)  # so that a call which fails later can be made again

    def _checked_bias(self, link_bias: Tensor) -> Tensor:
        """Fit to be cut into buckets. Attention checks the rest."""
        shape = list(link_bias.shape) if isinstance(link_bias, Tensor) else []
        if len(shape) != 4 or shape[0] not in (1, self._batch) or shape[2] != self._width:
            raise GzattnError(
                f"link_bias must be [{self._batch}, 1 or link heads, {self._width}, links] for the "
                f"new positions alone, not {shape or type(link_bias).__name__}"
            )
        return link_bias.expand(self._batch, -1, -1, -1)

    def _check_layer(self, layer: int, kind: tuple[Any, ...], begins: bool) -> None:
        check_int("layer", layer, 0, MAX_LENGTH)
        if self._kinds.get(layer, kind) != kind:
            raise GzattnError(
                f"layer {layer} had heads, kv_heads, dim, dim of v, dtype and device of "
                f"{self._kinds[layer]}, and now has {kind}"
            )
        if any(x.length > (0 if begins else x.queries) for x in self._buckets):
            raise GzattnError(f"layer {layer} has no keys of earlier steps: attend in every step")

    def _fusable_shape(self) -> tuple[int, ...]:
        """That of every layer's q, k and v for one position, if the kernel can serve them all."""
        config, kinds = self._config, list(map(self._kinds.get, range(len(self._kinds))))
        heads, dim = self._heads, kinds[0][2] if kinds[0] else 0
        plain = set(kinds) == {(heads, heads, dim, dim, torch.float32, torch.device("cpu"))}
        on_kernel = config.backend in ("auto", "native") and not _native.MISSING
        return (1, heads, 1, dim) if plain and on_kernel and not config.clustering else ()

    def _fused_inputs(self, layer: int, q: Tensor, k: Tensor, v: Tensor) -> Tensor | None:
        """All three in one tensor, if one call to the kernel can store and attend.

        That takes a fraction of the time that the checks and calls of the general way take.
        """
        fits = (
            self._batch == self._width == 1 < self._buckets[0].length
            and self._buckets[0].queries
            and type(q) is type(k) is type(v) is Tensor
            and q.shape == k.shape == v.shape == self._fusable
            and q.dtype is k.dtype is v.dtype is torch.float32
            and type(layer) is int
            and layer in self._kinds
            and not torch.is_autocast_enabled("cpu")
        )
        # The kernel would neither reach a graph of earlier keys nor take this step's keys off it.
        if fits and (torch.is_grad_enabled() or layer not in self._waiting):
            fits = not any(group.tracked for group in self._buckets[0].groups)
        qkv = torch.cat((q, k, v)) if fits and q.is_cpu and k.is_cpu and v.is_cpu else None
        return None if qkv is None or qkv.requires_grad or not can_skip_dispatch(qkv) else qkv

    def _check_finished(self, action: str) -> None:
        if self._waiting:
            raise GzattnError(
                f"layers {sorted(self._waiting)} have not attended in this step, so their keys are "
                f"missing: call attention for each before {action}, or crop the step away"
            )

    @eager
    def select(self, rows: Rows) -> None:
        """Keep these rows, in this order: integers that may repeat, or a bool for each row."""
        self._check_finished("select")
        index, batch = _array(rows), self._batch
        if index.dtype == bool and index.shape == (batch,):
            index = np.flatnonzero(index)
        if index.ndim != 1 or not index.size or not _are_between(index, -batch, batch - 1):
            raise GzattnError(f"rows must name at least one of the cache's {batch} rows")
        self._regroup(index.tolist(), [None] * len(index))
        self._batch, self._width = len(index), 0

    @eager
    def crop(self, length: int | Rows) -> None:
        """Cut longer rows back to `length`, which may also be given for each row."""
        given, lengths = _array(length), self.lengths
        if given.shape not in ((), (len(lengths),)) or not _are_between(given, 0, MAX_LENGTH):
            raise GzattnError(f"length must be a count, or one for each row, not {length!r:.60}")
        wanted = np.minimum(given, lengths).tolist()
        buckets = [bucket for bucket in self._buckets for _ in bucket.streams]
        for bucket, own in zip(buckets, wanted, strict=True):
            if own < bucket.earliest:
                raise GzattnError(
                    f"the cache has freed keys that positions before {bucket.earliest} need, so it "
                    f"cannot go back to {own}: make it with a larger rewind"
                )
        if any(own > x.length - x.queries for x, own in zip(buckets, wanted, strict=True)):
            self._check_finished("crop")
        self._regroup(range(len(wanted)), wanted)
        first = 0
        for bucket in self._buckets:
            bucket.crop(wanted[first])
            first += len(bucket.streams)
        self._width, self._waiting = 0, set()


def _array(given: Any) -> np.ndarray:
    return given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)


def _are_between(x: np.ndarray, low: int, high: int) -> bool:
    return x.dtype.kind in "iu" and bool(((low <= x) & (x <= high)).all())
