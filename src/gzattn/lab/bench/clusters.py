"""Attention with clusters, as the switch for pretrained models runs it, on synthetic inputs."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from gzattn.attention import Cache, attention, work
from gzattn.auto import AUTO, AUTO_MASK, AUTO_SETTINGS
from gzattn.lab.bench.attention import dense
from gzattn.lab.bench.decode import race_steps
from gzattn.lab.bench.setup import Setup
from gzattn.lab.bench.timing import BASELINE, OURS, Call, Row, race, replayed, rows
from gzattn.masks import build_mask

_SIZE, _SPAN = AUTO_MASK["block_size"], AUTO_SETTINGS["cluster_span"]
_OPEN = 0.02  # the work on open clusters, as a share of the keys, in SmolLM2 at 8,192 tokens
_SAMPLED = 64  # last queries, on which that share is set
_STEPS = 8
_PEAKED, _SPREAD = 2.5, 0.3  # the size of the queries, and of a key's distance from its centre


def measure(setup: Setup, length: int) -> Iterator[Row]:
    setup.check_fits(2 * setup.layers + 4, length)
    q, k, v = setup.inputs(length)
    q, k, v = inputs = [_PEAKED * q, _clustered(k), v]
    window = build_mask(bytes(length), heads=setup.heads, **AUTO_MASK)

    def last_work(share: float) -> float:
        options: dict[str, Any] = {"summaries": True, "cluster_span": _SPAN, "open_share": share}
        with work.counting() as records:
            attention(q[:, :, -_SAMPLED:], k, v, window, **options)
        return float(records[0].mean())

    # The share is searched that gives as much work as in a real model.
    low, high, wanted = 1e-7, 0.9, last_work(0.0) + _OPEN * length
    for _ in range(12):
        share = (low * high) ** 0.5
        low, high = (share, high) if last_work(share) > wanted else (low, share)

    cache = functools.partial(Cache, AUTO, setup.heads, open_share=share, dense_start=0)
    every = build_mask(bytes(length), "dense", setup.heads)
    calls: dict[str, Call] = {
        OURS: lambda: cache().attention(0, q, k, v),
        "dense mask": functools.partial(attention, *inputs, every),
        BASELINE: functools.partial(dense, *inputs),
    }
    pairs = setup.heads * length * (length + 1) // 2
    flops = dict.fromkeys(calls.keys() - {OURS}, 4 * setup.dim * pairs)
    yield from rows(length, "prefill", race(calls, setup.rounds, setup.device), flops=flops)
    yield from _decode(setup, inputs, setup.layers, cache())


def _clustered(k: Tensor) -> Tensor:
    """Keys that lie around a few centres in each span. Among random ones, none would stand out."""
    positions, per_span = torch.arange(k.shape[2], device=k.device), _SPAN // _SIZE
    centres = positions // _SPAN * per_span + positions % per_span
    return k[:, :, centres] + _SPREAD * torch.randn_like(k)


def _decode(setup: Setup, inputs: list[Tensor], layers: int, cache: Cache) -> Iterator[Row]:
    """Each layer has its own copy of the keys, as in a model."""
    (every_q, k, v), length = inputs, inputs[0].shape[2]
    for layer in range(layers):  # queries of zeros open next to nothing, so this is quick
        cache.attention(layer, torch.zeros_like(every_q), k, v)
    # The keys after the last span are all read, and on average they are half a span.
    held = max(length - _SPAN // 2, length // 2)
    full = [(k[:, :, :held].clone(), v[:, :, :held].clone()) for _ in range(layers)]
    queries, new = every_q[:, :, -_STEPS:].split(1, 2), (k[:, :, -1:].clone(), v[:, :, -1:].clone())

    def ours() -> None:
        cache.crop(held)
        for q in queries:
            for layer in range(layers):
                cache.attention(layer, q, *new)

    def theirs() -> None:
        for q, (keys, values) in itertools.product(queries, full):
            dense(q, keys, values)

    with work.counting() as records:
        ours()
    read = float(sum(x.sum() for x in records)) / len(queries) * 2 * setup.dim * k.itemsize
    dense_read = 2 * layers * full[0][0].nbytes
    seconds, sizes = race_steps(setup, len(queries), ours, read, theirs, dense_read)
    yield from rows(length, "decode a token", seconds, read=sizes)
    if k.is_cuda:
        graphs = replayed(ours), read, replayed(theirs), dense_read
        seconds, sizes = race_steps(setup, len(queries), *graphs)
        yield from rows(length, "replay a token", seconds, read=sizes)
