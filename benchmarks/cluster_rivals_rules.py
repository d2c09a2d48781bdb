"""The ways to read a cache that cluster_rivals.py compares.

Each is called with q [kv_heads, rows, dim], k and v [kv_heads, length, dim], the `positions` of the
rows and the scale. A row is one query of one head. It gives the output, and the mean work of a row.
The unit of work is one key with its value in 16 bits.

Beyond their papers, the rivals all see the first page, their own block and the one before it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

import gzattn
from gzattn.attention.work import counting
from gzattn.auto import AUTO_MASK, AUTO_SETTINGS

BLOCK = AUTO_MASK["block_size"]


class Sample(NamedTuple):
    """A few rows of one call, by which a rival's dial is set."""

    layer: int
    q: torch.Tensor
    k: torch.Tensor
    positions: torch.Tensor
    scale: float


def near_keys(positions, length, first):
    """bool [rows, length]: the `first` keys and the window."""
    keys, positions = torch.arange(length), positions[:, None]
    return (keys <= positions) & ((keys < first) | (keys // BLOCK >= positions // BLOCK - 1))


def attend(q, k, v, seen, scale):
    return F.scaled_dot_product_attention(q[None], k[None], v[None], seen, scale=scale)[0]


def in_groups(x, size):
    """[kv_heads, groups, size, dim], without the keys after the last whole group."""
    return x[:, : x.shape[1] // size * size].unflatten(1, (-1, size))


def four_bits(x, dim):
    """Rounded to 16 levels between the least and the largest value along `dim`."""
    low, high = x.aminmax(dim=dim, keepdim=True)
    step = (high - low).clamp(min=1e-9) / 15
    return ((x - low) / step).round() * step + low


@dataclass(frozen=True)
class Dense:
    dense_layers: int = 0  # the first layers, in which any rule gives way to this one

    def __call__(self, q, k, v, positions, scale):
        seen = torch.arange(k.shape[1]) <= positions[:, None]
        return attend(q, k, v, seen, scale), positions.double().mean().item() + 1


@dataclass(frozen=True)
class Ours(Dense):
    """gzattn.attention itself in float16, with its own count of the work."""

    open_share: float = AUTO_SETTINGS["open_share"]

    def __call__(self, q, k, v, positions, scale):
        mask = gzattn.build_mask(bytes(k.shape[1]), heads=1, **AUTO_MASK)
        rule = {name: x for name, x in AUTO_SETTINGS.items() if name != "dense_start"}
        by_head = q.reshape(-1, len(positions.unique()), q.shape[2])
        with counting() as records:
            qkv = (x[None].half() for x in (by_head, k, v))
            out = gzattn.attention(*qkv, mask, scale, **rule | {"open_share": self.open_share})
        return out.float().reshape(q.shape), records[0].mean().item()


@dataclass(frozen=True)
class FourBits(Dense):
    """A 4-bit cache as in KIVI: keys by feature over 32 positions, and values by position."""

    def __call__(self, q, k, v, positions, scale):
        rough_k = four_bits(in_groups(k, BLOCK), 2).flatten(1, 2)
        near, length = near_keys(positions, k.shape[1], BLOCK), rough_k.shape[1]
        far, exact = (~near & (torch.arange(k.shape[1]) <= positions[:, None])), near.any(0)
        k = torch.cat([rough_k, k[:, exact]], 1)
        v = torch.cat([four_bits(v[:, :length], 2), v[:, exact]], 1)
        out = attend(q, k, v, torch.cat([far[:, :length], near[:, exact]], 1), scale)
        share = 1 / 4 + 1 / BLOCK + 1 / q.shape[2]  # each group has a step and a least value
        return out, (near.sum() + far.sum() * share).item() / len(positions)


@dataclass(frozen=True)
class Quest(Dense):
    """The pages with the highest bounds, from each feature's minimum and maximum."""

    size: int = 16
    pages: int = 0

    def best_pages(self, q, k, positions, count):
        """[kv_heads, rows, count], among the pages between the first and a row's window."""
        low, high = in_groups(k, self.size).aminmax(dim=2)
        bounds = q.clamp(min=0) @ high.mT + q.clamp(max=0) @ low.mT
        pages, stops = torch.arange(low.shape[1]), (positions // BLOCK - 1) * BLOCK // self.size
        bounds.masked_fill_((pages == 0) | (pages >= stops[:, None]), -torch.inf)
        return bounds.topk(min(count, int(stops.min()) - 1), sorted=False).indices

    def choose(self, q, k, positions, scale):
        """Pages, and which of their keys are read: bool [kv_heads, rows, count, size]."""
        pages = self.best_pages(q, k, positions, self.pages)
        return pages, torch.ones(*pages.shape, self.size, dtype=torch.bool)

    def overhead(self, k, positions):
        """A row's work beside its chosen keys. A page's two bounds weigh as much as one key."""
        near = near_keys(positions, k.shape[1], self.size).sum(1)
        return (near + (positions + 1 - near) / self.size).mean().item()

    def __call__(self, q, k, v, positions, scale):
        pages, read = self.choose(q, k, positions, scale)
        seen = near_keys(positions, k.shape[1], self.size).repeat(len(k), 1, 1)
        by_page = seen[..., : k.shape[1] // self.size * self.size].unflatten(2, (-1, self.size))
        by_page.scatter_(2, pages[..., None].expand_as(read), read)
        work = read.count_nonzero().item() / q.shape[:2].numel() + self.overhead(k, positions)
        return attend(q, k, v, seen[None], scale), work

    def fitted(self, share, samples):
        """With its dial set to read this share of dense attention's bytes, or its least."""
        sparse = [x for x in samples if x.layer >= self.dense_layers]
        dense = [
            (share - (x.layer < self.dense_layers)) * (x.positions + 1.0).mean() for x in samples
        ]
        spare = sum(dense).item() - sum(self.overhead(x.k, x.positions) for x in sparse)
        return self.reading(max(spare / len(sparse), 0), sparse)

    def reading(self, keys, samples):
        return replace(self, pages=int(np.ceil(keys / self.size)))


@dataclass(frozen=True)
class Twilight(Quest):
    """Of Quest's `candidates`, a share of the pages, it reads the top `p` by 4-bit keys.

    Taking the mean off the keys first makes the rounding finer, and changes no weight.
    """

    candidates: float = 0.25
    p: float = 0.95

    def count(self, k):
        return int(self.candidates * k.shape[1] / self.size)

    def weigh(self, q, k, positions, scale):
        """The candidate pages, their keys' weights, those sorted, and the weight before each."""
        pages, q = self.best_pages(q, k, positions, self.count(k)), q * scale
        k, near = (
            k - k[:, : positions.min()].mean(1, True),
            near_keys(positions, k.shape[1], self.size),
        )
        exact = (q @ k[:, near.any(0)].mT).masked_fill(~near[:, near.any(0)], -torch.inf)
        rough = (q @ four_bits(in_groups(k, self.size), 3).flatten(1, 2).mT).unflatten(
            2, (-1, self.size)
        )
        rough = rough.take_along_dim(pages[..., None], 2).flatten(2)
        weights = torch.cat([exact.logsumexp(2, True), rough], 2).softmax(2)
        ranked = torch.from_numpy(-np.sort(-weights[..., 1:].numpy()))
        return pages, weights[..., 1:], ranked, weights[..., :1] + ranked.cumsum(2) - ranked

    def choose(self, q, k, positions, scale):
        pages, weights, ranked, before = self.weigh(q, k, positions, scale)
        least = ranked.where(before < self.p, torch.inf).amin(2, True)
        return pages, (weights >= least).unflatten(2, (-1, self.size))

    def overhead(self, k, positions):
        code = 1 / 8 + 1 / k.shape[2]  # 4 bits a feature, a step and a least value
        return super().overhead(k, positions) + self.count(k) * self.size * code

    def reading(self, keys, samples):
        before = [self.weigh(*sample[1:])[3].flatten(0, 1) for sample in samples]
        masses = np.sort(torch.cat([x.flatten() for x in before]).numpy())
        return replace(
            self, p=float(masses[min(int(keys * sum(map(len, before))), len(masses) - 1)])
        )


# Both papers keep the first two layers dense. Each of these gets the bytes that our default reads.
FITTED = [
    Quest(dense_layers=2),
    Quest(),
    Quest(size=32),
    Twilight(),
    Twilight(size=32, candidates=0.5),
    Twilight(size=32, candidates=0.7),
]
# Twilight's published form and a 4-bit cache cannot read that little, so ours reads more too.
UNFITTED = [Twilight(dense_layers=2), FourBits(), Ours(open_share=0.001)]
