"""Masks and shards for context parallelism."""

import itertools
import random

import numpy as np
import torch
from samples import prose

import gzattn
from gzattn.masks import METHODS

LENGTH = 203
MASKED = [name for name, method in METHODS.items() if not method.learned]
MASKED += ["lz in 21 tokens", "gzip-topk in 12 tokens"]  # with a window in tokens


def masks(method):
    """Plain, padded, packed with grouped heads, and shared by the batch and the heads."""
    texts = [prose(60, start) * 4 for start in (0, 5000, 9000)]
    ids = torch.tensor([list(text[:LENGTH]) for text in texts])
    cuts = [[48, 120, 121], [30, 101, 190], [LENGTH] * 3]
    documents = np.array([np.searchsorted(row, np.arange(LENGTH), "right") for row in cuts])
    method, *window = method.split()
    small = {"block_size": 8} | ({"window_tokens": int(window[1])} if window else {})
    yield gzattn.build_mask(ids, method, 8, **small)
    yield gzattn.build_mask(ids, method, 8, **small, sinks=1, lengths=[LENGTH, 110, 3])
    packed = {"documents": documents, "lengths": [LENGTH, 195, 70]}
    yield gzattn.build_mask(ids, method, 8, **small, **packed, kv_heads=4)
    yield gzattn.build_mask(ids[:1], method, 1, **small | {"block_size": 64})


def random_sizes(ranks, seed):
    cuts = sorted(random.Random(seed).sample(range(1, LENGTH), ranks - 1))
    return np.diff([0, *cuts, LENGTH]).tolist()


def slices(sizes):
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def seen(mask, kv_heads, own):
    """By the definition, bool [3, kv_heads, own.start]: the earlier keys that a shard reads."""
    visible = mask.to_bias().isfinite().expand(3, 8, -1, -1)[:, :, own, : own.start].any(2)
    return visible.unflatten(1, (kv_heads, -1)).any(2)
