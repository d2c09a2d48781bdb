"""SBM-Transformer attention (Cho et al., 2022): each head samples its own token-level mask."""

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gzattn._compile import eager
from gzattn.lm.model.config import ModelConfig
from gzattn.lm.model.noise import LEVELS, LOWEST, draws, next_seed

CLUSTERS = 8
EXPLORATION = 0.01  # added to each edge's probability, so that a dead edge can come back
ROWS = 128  # queries per chunk; the seeded noise, and so a stored model's score, depends on it


def chunk_noise(key: tuple[int, ...], start: int, like: Tensor) -> Tensor:
    """Draws [batch, heads, ROWS, start + ROWS] for the whole chunk of queries from `start`.

    Their number does not depend on the input's length, so a prefix samples the same edges.
    """
    return draws((*key, start), (*like.shape[:2], ROWS, start + ROWS), like.device)


def sample_edges(senders: Tensor, receivers: Tensor, noise: Tensor) -> Tensor:
    """0 or 1 [batch, heads, queries, keys]: Bernoulli(senders @ receivers.T + EXPLORATION)."""
    threshold = ((senders * LEVELS) @ receivers.mT).add_(EXPLORATION * LEVELS + LOWEST)
    return threshold.gt_(noise)


def edge_weights(q: Tensor, k: Tensor, edges: Tensor) -> Tensor:
    """The causal softmax of the last queries, renormalised over `edges`; 0 in an empty row."""
    queries = q.shape[2]
    logits = (q * q.shape[3] ** -0.5) @ k.mT
    logits[..., -queries:] += q.new_full((queries, queries), -torch.inf).triu_(1)
    weights = logits.softmax(-1).mul_(edges)
    return weights.div_(weights.sum(-1, keepdim=True).clamp_(min=torch.finfo(q.dtype).tiny))


def _chunks(
    q: Tensor, k: Tensor, senders: Tensor, receivers: Tensor, key: tuple[int, ...], shared: bool
) -> Iterator[tuple[slice, slice, Tensor]]:
    """Each chunk's queries, its keys, and the attention weights between them."""
    for start in range(0, q.shape[2], ROWS):
        stop = min(start + ROWS, q.shape[2])
        rows, keys = slice(start, stop), slice(stop)
        noise = chunk_noise(key, start, q[:1] if shared else q)[:, :, : stop - start, keys]
        edges = sample_edges(senders[:, :, rows], receivers[:, :, keys], noise)
        yield rows, keys, edge_weights(q[:, :, rows], k[:, :, keys], edges)


class SampledAttention(torch.autograd.Function):
    """Attention over sampled edges G, with the straight-through gradient hardtanh(G * dL/dG).

    A weight is proportional to exp(logit) * G, so G * dL/dG equals dL/dlogit, which the backward
    pass has anyway. That pass samples again from the same key: nothing quadratic is stored.
    """

    @staticmethod
    def forward(
        ctx: Any,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        senders: Tensor,
        receivers: Tensor,
        key: tuple[int, ...],
        shared: bool,
    ) -> Tensor:
        out = torch.empty_like(v)
        for rows, keys, weights in _chunks(q, k, senders, receivers, key, shared):
            out[:, :, rows] = weights @ v[:, :, keys]
        ctx.save_for_backward(q, k, v, senders, receivers, out)
        ctx.noise = key, shared
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, out = ctx.saved_tensors
        q, k, v, senders, receivers = inputs
        dq, dk, dv, dsenders, dreceivers = map(torch.zeros_like, inputs)
        means = (grad * out).sum(-1, keepdim=True)
        with torch.autocast(q.device.type, enabled=False):
            for rows, keys, weights in _chunks(q, k, senders, receivers, *ctx.noise):
                dv[:, :, keys] += weights.mT @ grad[:, :, rows]
                dlogits = grad[:, :, rows] @ v[:, :, keys].mT
                dlogits.sub_(means[:, :, rows]).mul_(weights)
                dq[:, :, rows] = dlogits @ k[:, :, keys]
                dk[:, :, keys] += dlogits.mT @ q[:, :, rows]
                dprobabilities = F.hardtanh_(dlogits)
                dsenders[:, :, rows] = dprobabilities @ receivers[:, :, keys]
                dreceivers[:, :, keys] += dprobabilities.mT @ senders[:, :, rows]
        scale = q.shape[3] ** -0.5
        return dq * scale, dk * scale, dv, dsenders, dreceivers, None, None


def widen(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


class SBMAttention(nn.Module):
    """On q, k and v [batch, heads, length, head_dim]. Computes in fp32 under autocast too."""

    def __init__(self, config: ModelConfig, layer: int) -> None:
        super().__init__()
        dim = config.head_dim
        self.clusters = nn.Parameter(torch.empty(config.heads, CLUSTERS, dim))
        nn.init.kaiming_normal_(self.clusters)
        self.project = nn.Sequential(nn.Linear(dim, dim), nn.ReLU(), nn.Linear(dim, dim))
        self.eval_key = (config.mask_seed, layer)

    def factors(self, q: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        """[batch, heads, length, CLUSTERS] each; senders @ receivers.T are edge probabilities."""
        clusters = widen(self.clusters)
        affinity = clusters @ clusters.mT
        affinity = affinity.flatten(1).softmax(-1).view_as(affinity)
        q, k = (widen(self.project(x.to(self.clusters.dtype))) for x in (q, k))
        return (q @ clusters.mT).sigmoid() @ affinity, (k @ clusters.mT).sigmoid()

    @eager
    def forward(self, q: Tensor, k: Tensor, v: Tensor, seeded: bool) -> Tensor:
        """`seeded` uses one fixed noise for every sequence and call, as evaluation needs."""
        key = self.eval_key if seeded else (next_seed(),)
        with torch.autocast(q.device.type, enabled=False):
            inputs = [widen(x).contiguous() for x in (q, k, v)]
            return SampledAttention.apply(*inputs, *self.factors(q, k), key, seeded).to(v.dtype)
