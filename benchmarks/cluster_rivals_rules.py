"""The ways to choose keys that cluster_rivals.py compares.

Each is called with q [1, heads, queries, dim], the keys and values of all positions and the scale.
It gives the output, and the work of all queries
for an average head. All see the first four tokens, their own block and the block before it.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import gzattn
from gzattn.attention.clusters.rule import SINKS
from gzattn.attention.work import counting

BLOCK, SPAN, SHARE = 32, 512, 0.01


@functools.cache
def window_mask(length):
    ids = torch.zeros(1, length, dtype=torch.long)
    return gzattn.build_mask(ids, "local", 1, block_size=BLOCK, window=1, sinks=0)


@dataclass(frozen=True)
class Ours:
    """gzattn.attention itself, with its own count of the work."""

    open_share: float = SHARE
    open_blocks: int = 0
    cluster_span: int = SPAN
    summaries: bool = True

    def __call__(self, q, k, v, scale):
        with counting() as records:
            out = gzattn.attention(q, k, v, window_mask(k.shape[2]), scale, **vars(self))
        return out, records[0].mean(1).sum().item()


class Choice(NamedTuple):
    opened: Tensor  # bool [kv_heads, rows, groups]
    cost: float  # the work of ranking one group
    summaries: Tensor | None = None  # the groups' logits, if closed ones count


class Groups(NamedTuple):
    """Keys and values in groups, and what ranking may know of them."""

    k: Tensor  # [kv_heads, groups, dim, size]
    v: Tensor  # [kv_heads, groups, size, dim]
    real: Tensor  # bool [kv_heads, groups, size]: not a sink
    mean_k: Tensor  # this and the rest are [kv_heads, groups, dim]
    mean_v: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, k, v, order, size):
        heads, order = torch.arange(len(k))[:, None, None], order.unflatten(1, (-1, size))
        k, v, real = k[heads, order], v[heads, order], order[..., None] >= SINKS
        mean_k, mean_v = ((x * real).sum(2) / real.sum(2) for x in (k, v))
        inside = k.where(real, mean_k[:, :, None])
        return cls(
            k.mT.contiguous(), v, real[..., 0], mean_k, mean_v, inside.amin(2), inside.amax(2)
        )

    @property
    def log_counts(self):
        return self.real.sum(2).log()[:, None]


class Plain:
    """A rule in plain PyTorch, one block of queries at a time."""

    size = BLOCK

    def choose(self, q, groups, seen):
        """For scaled queries [kv_heads, rows, dim], whose sinks and window weigh exp(`seen`)."""
        raise NotImplementedError

    def __call__(self, q, k, v, scale):
        k, v, q = k[0], v[0], q[0].unflatten(0, (k.shape[1], -1)) * scale
        positions, outs, work = torch.arange(k.shape[1])[-q.shape[2] :], [], 0

        order = torch.arange(k.shape[1] // self.size * self.size).repeat(len(k), 1)
        whole = Groups.of(k, v, order, self.size)
        for block in (positions // BLOCK).unique().tolist():
            own, start = positions // BLOCK == block, (block - 1) * BLOCK
            rows, asking = q[:, :, own].flatten(1, 2), positions[own].repeat(q.shape[1])[:, None]
            near = torch.cat([torch.arange(SINKS), torch.arange(start, asking.max() + 1)])
            logits = (rows @ k[:, near].mT).masked_fill(near > asking, -torch.inf)
            groups = Groups(*(x[:, : start // self.size] for x in whole))
            choice = self.choose(rows, groups, logits.logsumexp(2, keepdim=True))
            outs.append(
                attend(rows, logits, v[:, near], whole, choice).unflatten(1, (q.shape[1], -1))
            )
            work += logits.isfinite().sum() + choice.opened.sum() * self.size
            work += round(choice.opened.numel() * choice.cost)
        return torch.cat(outs, 2).flatten(0, 1)[None], int(work) / q.shape[:2].numel()


def attend(q, near_logits, near_v, groups, choice):
    """One softmax over the near keys, the opened groups and any summaries of the closed ones."""
    head, row, group = pairs = choice.opened.nonzero(as_tuple=True)
    inside = product(q[head, row], groups.k, head, group)  # [pairs, size]
    inside.masked_fill_(~groups.real[head, group], -torch.inf)
    closed = (
        torch.full(choice.opened.shape, -torch.inf)
        if choice.summaries is None
        else choice.summaries
    )
    logits = torch.cat([near_logits, closed.index_put(pairs, inside.logsumexp(1))], 2)
    near, far = logits.softmax(2).tensor_split([near_v.shape[1]], 2)
    out = near @ near_v + (far * ~choice.opened) @ groups.mean_v[:, : far.shape[2]]
    opened = product(inside.softmax(1) * far[pairs][:, None], groups.v, head, group)
    return out.flatten(0, 1).index_add(0, head * q.shape[1] + row, opened).view_as(out)


def product(x, matrices, head, group):
    """x[i] @ matrices[head[i], group[i]] for each i, without a copy of each matrix."""
    first = (head * matrices.shape[1] + group).int() * x.shape[1]
    rows = first[:, None] + torch.arange(x.shape[1], dtype=torch.int32)
    return F.embedding_bag(rows, matrices.flatten(0, 2), per_sample_weights=x, mode="sum")


def best(scores, count):
    return torch.zeros_like(scores, dtype=torch.bool).scatter_(2, scores.topk(count).indices, True)


@dataclass(frozen=True)
class Window(Plain):
    """StreamingLLM: the latest blocks. Positions keep their numbers."""

    blocks: int

    def choose(self, q, groups, seen):
        age = torch.arange(groups.k.shape[1]).flip(0)
        return Choice((age < self.blocks).expand(*q.shape[:2], -1), 0)


@dataclass(frozen=True)
class Means(Plain):
    """MoBA: the blocks whose mean keys score highest."""

    blocks: int
    summaries: bool = False

    def choose(self, q, groups, seen):
        scores = q @ groups.mean_k.mT
        if self.summaries:
            return Choice(best(scores, self.blocks), 0.5, scores + groups.log_counts)
        return Choice(best(scores, self.blocks), 0.25)


@dataclass(frozen=True)
class Bounds(Plain):
    """Quest: the blocks with the highest bounds, from each feature's minimum and maximum.

    A feature needs only one of the two, so the bound is charged as a single dot product.
    """

    blocks: int
    size: int = BLOCK

    def choose(self, q, groups, seen):
        bounds = q.clamp(min=0) @ groups.high.mT + q.clamp(max=0) @ groups.low.mT
        return Choice(best(bounds, self.blocks), 0.25)


def shares(base, *values):
    return [replace(base, open_share=value) for value in values]


OURS = "gzattn"
RIVALS = {
    "window with sinks (StreamingLLM)": [Window(n) for n in (12, 28, 80)],
    "block means (MoBA)": [Means(n) for n in (8, 24, 76)],
    "block means with summaries": [Means(n, summaries=True) for n in (8, 24)],
    "bounds (Quest)": [Bounds(n) for n in (8, 24, 76)],
    "bounds on blocks of 16": [Bounds(n, size=16) for n in (16, 48)],
}
ABLATIONS = {
    "without summaries": shares(Ours(summaries=False), 0.02, 0.003),
    "with a fixed count": [Ours(0, n) for n in (2, 8, 16)],
}
SWEEPS = {OURS: shares(Ours(), 0.2, 0.05, SHARE, 0.002)} | RIVALS | ABLATIONS
# For RULER's tasks. The rivals' work is 9% at 8,192 tokens.
AT_EQUAL_WORK = {
    OURS: Ours(),
    "window with sinks (StreamingLLM)": Window(22),
    "block means (MoBA)": Means(20),
    "bounds (Quest)": Bounds(20),
}
