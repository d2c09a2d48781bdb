"""The rule: which keys go together, what stands for them, and which groups a query opens.

csrc/clusters has the same functions.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn.attention.call import sum_dtype

SINKS = 4  # a document's first keys, which every query sees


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
        parts = order.unflatten(-1, (-1, count)).sort().values  # so that a tie goes by position
        x = points[..., None, :, :].take_along_dim(parts[..., None], -2)
        x = x - x.mean(-2, keepdim=True)
        direction = x.take_along_dim(x.square().sum(-1, keepdim=True).argmax(-2, keepdim=True), -2)
        for _ in range(2):
            direction = (F.normalize(direction, dim=-1, eps=1e-30) @ x.mT) @ x
        along = (x * F.normalize(direction, dim=-1, eps=1e-30)).sum(-1)
        order, count = parts.gather(-1, along.argsort(stable=True)).flatten(-2), count // 2
    return order


def moments(k: Tensor, v: Tensor, keys: Tensor) -> Tensor:
    """Of the groups of `keys` [batch or 1, kv_heads or 1, groups, size], without the sinks.

    Gives their mean key, reach and mean value side by side. The reach is each feature's largest
    squared distance from the mean.
    """
    real = keys[..., None] >= SINKS
    count = real.sum(3).clamp(min=1)
    batch, heads = (torch.arange(n, device=k.device)[:, None, None] for n in k.shape[:2])
    k, v = (x[batch[..., None], heads, keys].to(sum_dtype(x)) for x in (k, v))
    mean_k, mean_v = (x.where(real, 0).sum(3) / count for x in (k, v))
    reach = (k - mean_k[:, :, :, None]).where(real, 0).square().amax(3)
    return torch.cat([mean_k, reach, mean_v], 3)


def estimate(logits: Tensor, squared_radii: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The logit that each key of a closed group counts with, and the peak that ranks the group.

    `logits` are those of the mean keys, and a radius says how far a key's logit may lie from that.
    The peak is for one key that stands out, or else for `size` keys together.
    """
    radii = squared_radii.detach().sqrt()
    peaks = logits.detach() + torch.maximum(1.5 * radii, math.log(size) + 0.5 * radii)
    return logits + (squared_radii / 16).clamp(max=4), peaks


def choose(peaks: Tensor, total: Tensor, count: int, share: float) -> Tensor:
    """Which groups open, as bool [..., groups]. A peak is -inf if there is nothing to open.

    The `count` highest open, the later one in a tie, and so does each that reaches `share` of the
    weight whose log is `total` [..., 1].
    """
    opened = peaks >= total + (math.log(share) if share else math.inf)
    if count := min(count, peaks.shape[-1]):
        last = peaks.topk(count).values[..., -1:]
        higher, tied = peaks > last, peaks == last
        from_the_end = tied.flip(-1).cumsum(-1).flip(-1)
        opened |= higher | (tied & (from_the_end <= count - higher.sum(-1, keepdim=True)))
    return opened & (peaks > -torch.inf)
