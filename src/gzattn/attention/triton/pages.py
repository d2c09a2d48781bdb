"""The pages as the kernels for clusters read them, and the steps that those kernels share.

See clusters/rule.py. A page is made once for each span, so that stays in PyTorch.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
import triton
import triton.language as tl
from torch import Tensor

from gzattn.attention.clusters import portable, rule
from gzattn.attention.clusters.pages import Pages
from gzattn.attention.triton.tiles import WIDTHS

SINKS = tl.constexpr(rule.SINKS)
NONE = tl.constexpr(-float("inf"))
_SPANS_AT_ONCE = 128  # which bounds the memory that making pages takes


class Tables(NamedTuple):
    """Each is contiguous: [batch, kv_heads, room for spans, ...]. Zeros pad features to WIDTH."""

    members: Any  # int32 [span]
    counts: Any  # [clusters]: their keys, without the sinks
    moments: Any  # [clusters, 3, WIDTH]: the mean key, the reach and the mean value
    units: Any  # [WIDTH]
    codes: Any  # uint8 [span, WIDTH / 2]: two features in each byte, the first in the low bits
    sizes: Any  # float16 [span]
    errors: Any  # [clusters]


class Shape(NamedTuple):
    """It is passed `encoded`."""

    queries: Any
    heads: Any
    sharing: Any  # query heads per key head
    size: Any  # keys per cluster, and per block
    per_span: Any  # clusters
    window: Any  # in decoding, its blocks before a query's own
    room: Any  # the clusters that each key head has room for
    summaries: Any


def make(k: Tensor, v: Tensor, size: int, span: int, pages: Pages) -> Tables:
    """Makes the pages that are missing."""
    clusters, dim, real = span // size, k.shape[3], torch.float32
    width = min(width for width in WIDTHS if width >= max(dim, v.shape[3]))
    parts = Tables(
        members=((span,), torch.int32),
        counts=((clusters,), real),
        moments=((clusters, 3, width), real),
        units=((width,), real),
        codes=((span, width // 2), torch.uint8),
        sizes=((span,), torch.float16),
        errors=((clusters,), real),
    )
    tensors, made = pages.room(k, span, *parts)

    def padded(x: Tensor) -> Tensor:
        return F.pad(x, (0, width - x.shape[-1]))

    for first in range(made, count := k.shape[2] // span, _SPANS_AT_ONCE):
        stop = min(first + _SPANS_AT_ONCE, count)
        keys = portable.cut(k, size, span, first, stop).flatten(2).unflatten(2, (-1, size))
        moments = rule.moments(k.detach(), v.detach(), keys).tensor_split((dim, 2 * dim), 3)
        codes = rule.encode(k.detach(), keys, span)
        nibbles = padded(codes.codes + 7.5).to(torch.uint8)
        new = Tables(
            members=keys,
            counts=(keys >= rule.SINKS).sum(3),
            moments=torch.stack(list(map(padded, moments)), 3),
            units=padded(codes.units),
            codes=nibbles[..., ::2] | nibbles[..., 1::2] << 4,
            sizes=codes.sizes,
            errors=codes.errors,
        )
        for to, part in zip(tensors, new, strict=True):
            to[:, :, first:stop] = part.reshape(to[:, :, first:stop].shape)
    pages.length = k.shape[2]
    return Tables(*tensors)


@triton.jit
def decoded(shape: Shape) -> Shape:
    return Shape(*[(number - 3) >> 1 for number in shape])


@triton.jit
def moment(
    t: Tables, clusters: tl.tensor, real: tl.tensor, WHICH: tl.constexpr, WIDTH: tl.constexpr
) -> Any:
    """[clusters, WIDTH]. Here and below, `clusters` are counted through all key heads."""
    starts = t.moments + (3 * clusters + WHICH) * WIDTH
    return tl.load(starts[:, None] + tl.arange(0, WIDTH)[None, :], real[:, None], 0.0)


@triton.jit
def estimate(means: tl.tensor, squares: tl.tensor, counts: tl.tensor, n: Shape) -> Any:
    """The clusters' summaries and peaks, which are -inf where `counts` is 0."""
    radii = tl.sqrt(squares)
    peaks = means + tl.maximum(2 * radii, tl.log(n.size.to(tl.float32)) + 0.5 * radii)
    summaries = means + tl.minimum(squares / 16, 4) + tl.log(tl.maximum(counts, 1))
    return tl.where(counts > 0, summaries, NONE), tl.where(counts > 0, peaks, NONE)


@triton.jit
def members_of(t: Tables, n: Shape, cluster: tl.tensor, within: tl.tensor) -> Any:
    """The positions of some of a cluster's keys, and which of them are real and no sinks."""
    keys = tl.load(t.members + cluster * n.size + within, within < n.size, 0)
    return keys, keys >= SINKS


@triton.jit
def nth(flags: tl.tensor, number: tl.tensor) -> Any:
    """The place of the set flag that has so many before it."""
    return tl.sum((tl.cumsum(flags.to(tl.int32), 0) <= number).to(tl.int32))
