"""The rule: which keys go together, what stands for them, and which of them a query reads.

csrc/pages has the same steps.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn.attention.call import sum_dtype

SINKS = 4  # a document's first keys, which every query sees
DOUBT = 2  # a rough logit counts as right within so many of its noises
READ_SHARE = 1 / 20  # of open_share: what a key may weigh and stay unread


def stretched(keys: Tensor) -> Tensor:
    """A span's keys [..., span, dim], with each feature scaled for the cut.

    A feature that is large beside its spread tends to be one that queries weigh heavily.
    """
    mean = keys.mean(-2, keepdim=True)
    variance = (keys - mean).square().mean(-2, keepdim=True)
    square = variance + mean.square()
    return keys * (square / (variance + 1e-6 * square + 1e-30)).sqrt().sqrt()


def median_cut(points: Tensor, size: int) -> Tensor:
    """An order [..., count] of `points` [..., count, dim] in which each `size` are a cluster."""
    count = points.shape[-2]
    order = torch.arange(count, device=points.device).expand(points.shape[:-1])
    while count > size:
        parts = (
            order.unflatten(-1, (points.shape[-2] // count, count)).sort().values
        )  # so that a tie goes by position
        x = points[..., None, :, :].take_along_dim(parts[..., None], -2)
        x = x - x.mean(-2, keepdim=True)
        direction = x.take_along_dim(x.square().sum(-1, keepdim=True).argmax(-2, keepdim=True), -2)
        for _ in range(2):
            direction = (F.normalize(direction, dim=-1, eps=1e-30) @ x.mT) @ x
        along = (x * F.normalize(direction, dim=-1, eps=1e-30)).sum(-1)
        order, count = parts.gather(-1, along.argsort(stable=True)).flatten(-2), count // 2
    return order


def moments(k: Tensor, v: Tensor, keys: Tensor) -> Tensor:
    """Of the clusters of `keys` [batch, kv_heads, clusters, size], without the sinks.

    Gives their mean key, reach and mean value side by side. The reach is each feature's largest
    squared distance from the mean.
    """
    (mean_k, distances), (mean_v, _) = _centred(k, keys), _centred(v, keys)
    return torch.cat([mean_k, distances.square().amax(3), mean_v], 3)


def _centred(x: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Each cluster's mean of `x`, and its rows less that. A sink's are 0."""
    real = keys[..., None] >= SINKS
    batch, heads = (torch.arange(n, device=x.device)[:, None, None] for n in x.shape[:2])
    x = x[batch[..., None], heads, keys].to(sum_dtype(x))
    mean = x.where(real, 0).sum(3) / real.sum(3).clamp(min=1)
    return mean, (x - mean[:, :, :, None]).where(real, 0)


def estimate(logits: Tensor, squared_radii: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The logit that each key of a closed cluster counts with, and the peak that ranks it.

    `logits` are those of the mean keys, and a radius says how far a key's logit may lie from that.
    The peak is for one key that stands out, or else for `size` keys together.
    """
    radii = squared_radii.detach().sqrt()
    peaks = logits.detach() + torch.maximum(2 * radii, math.log(size) + 0.5 * radii)
    return logits + (squared_radii / 16).clamp(max=4), peaks


def choose(peaks: Tensor, total: Tensor, count: int, share: float) -> Tensor:
    """Which clusters open, as bool [..., clusters]. A peak is -inf if there is nothing to open.

    The `count` highest open, the later one in a tie, and so does each that reaches `share` of the
    weight whose log is `total` [..., 1].
    """
    opened = peaks >= total + (math.log(share) if share else math.inf)
    if count := min(count, peaks.shape[-1]):
        last = peaks.topk(count).values[..., -1:]
        higher, tied = peaks > last, peaks == last
        from_the_end = tied.flip(-1).cumsum(-1).flip(-1)
        opened = opened | higher | (tied & (from_the_end <= count - higher.sum(-1, keepdim=True)))
    return opened & (peaks > -torch.inf)


class Codes(NamedTuple):
    """Each is [batch, kv_heads, spans, ...]."""

    units: Tensor  # [dim]
    codes: Tensor  # [clusters, size, dim]: -7.5 to 7.5, in steps of 1
    sizes: Tensor  # [clusters, size]
    errors: Tensor  # [clusters]


def encode(k: Tensor, keys: Tensor, span: int) -> Codes:
    """Four bits for each feature of a key's distance from its cluster's mean."""
    keys, distances = (
        x.unflatten(2, (-1, span // x.shape[3])) for x in (keys, _centred(k, keys)[1])
    )
    units = distances.square().mean((3, 4)).sqrt()
    x = distances * (1 / units).where(units > 0, 0)[:, :, :, None, None]
    codes = (8 * x / x.abs().amax(5, keepdim=True).clamp(min=1e-20)).floor().clamp(-8, 7) + 0.5
    sizes = x.square().sum(5) / (x * codes).sum(5).clamp(min=1e-20)
    squares = (x - sizes[..., None] * codes).square().mean(5).sum(4)
    errors = (squares / (keys >= SINKS).sum(4).clamp(min=1)).sqrt()
    return Codes(units, codes, sizes.half().to(x), errors)


def look(q: Tensor, means: Tensor, codes: Codes) -> tuple[Tensor, Tensor]:
    """For each key of each cluster, the logit that it counts with, and the most that it may be.

    `q` is scaled, and `means` [..., queries, clusters] are the logits of the mean keys.
    """
    x = q[:, :, :, None] * codes.units[:, :, None]  # [..., queries, spans, dim]
    step = x.abs().amax(4, keepdim=True).clamp(min=1e-20) / 127  # so that integers multiply
    dots = torch.einsum("bhqsd,bhscnd->bhqscn", (x / step).round() * step, codes.codes)
    rough = means[..., None] + (dots * codes.sizes[:, :, None]).flatten(3, 4)
    noise = (x.norm(dim=4, keepdim=True) * codes.errors[:, :, None]).flatten(3)[..., None]
    less = torch.minimum(noise.square() / 2, DOUBT * noise)  # noise inflates a sum of exponentials
    return (rough - less).flatten(3), (rough + DOUBT * noise).flatten(3)


def reads(bounds: Tensor, total: Tensor, share: float) -> Tensor:
    """Which keys of the open clusters are read, where `total` is as in `choose`."""
    return bounds >= total + math.log(share * READ_SHARE)
