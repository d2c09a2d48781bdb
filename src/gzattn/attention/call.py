"""The arguments of one call, as a back end gets them."""

from typing import NamedTuple

import torch
from torch import Tensor

from gzattn.attention.clusters.settings import Clustering
from gzattn.masks.layout import Layout


class Call(NamedTuple):
    q: Tensor  # [batch, heads, queries, dim]
    k: Tensor  # [batch, kv_heads, length, dim]
    v: Tensor  # [batch, kv_heads, length, value_dim]
    mask: Layout
    scale: float  # 0 for the default, until the call is `prepared`
    lse: bool = False  # whether the log-sum-exp is wanted
    cap: float = 0.0  # see `capped`
    recorded: bool = False  # by a compiler or a tracer, which cannot see the mask's values
    clustering: Clustering | None = None
    # [batch, 1 or link heads, queries, slots], in the type of sums: in place of the mask's priors,
    # wherever those are used. A backward pass fills `grad_priors`, which it gets as zeros.
    own_priors: Tensor | None = None
    grad_priors: Tensor | None = None  # [batch, link heads, queries, slots]

    @property
    def needs_grad(self) -> bool:
        """Whether a backward pass may follow."""
        q, k, v, priors = *self[:3], self.own_priors
        learns = priors is not None and priors.requires_grad
        wanted = q.requires_grad or k.requires_grad or v.requires_grad or learns
        return torch.is_grad_enabled() and wanted

    def prepared(self) -> "Call":
        """With its scale, and a mask of the inputs' batch and heads on the CPU."""
        batch, heads, _, dim = self.q.shape
        mask = self.mask.host.widened(batch, heads)
        return Call._make((*self[:3], mask, self.scale or dim**-0.5, *self[5:]))

    def link_priors(self, unused: float = -torch.inf) -> Tensor:
        """A prepared call's `own_priors` for each link head, with `unused` in the unused slots."""
        assert self.own_priors is not None
        fixed = self.mask.on(self.q.device).priors[:, None, -self.q.shape[2] :]
        priors = self.own_priors.where(fixed > -torch.inf, unused)
        return priors.expand(-1, self.mask.link_heads, -1, -1)


class Backward(NamedTuple):
    """What a forward pass filled in, and the gradients of its results."""

    out: Tensor
    stats: Tensor
    grad: Tensor
    grad_lse: Tensor | None


def empty_like(q: Tensor, dim: int) -> Tensor:
    """Heads stay inside positions if they are in q, so that merging them again copies nothing."""
    batch, heads, queries, _ = q.shape
    if q.stride(1) < q.stride(2):
        strides = (queries * heads * dim, dim, heads * dim, 1)
        return q.new_empty_strided((batch, heads, queries, dim), strides)
    return q.new_empty(batch, heads, queries, dim)


def sum_dtype(x: Tensor) -> torch.dtype:
    """The type in which sums over `x` are kept."""
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def capped(logits: Tensor, cap: float) -> Tensor:
    """Gemma 2's soft limit on the scaled scores, unless `cap` is 0."""
    return (logits / cap).tanh() * cap if cap else logits


def fill_lse(lse: Tensor | None, stats: Tensor, scale: float) -> None:
    """From our kernels' `stats`: a row's largest unscaled score, and 1 / its sum of weights."""
    if lse is not None:
        top, inverse = stats.unbind(3)
        lse.copy_(top * scale - inverse.log()).masked_fill_(inverse == 0, -torch.inf)
