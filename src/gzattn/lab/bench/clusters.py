"""Attention with clusters, as the switch for pretrained models runs it, on synthetic inputs."""

import functools
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn.attention import Cache, attention, work
from gzattn.lab.bench.attention import OURS, dense
from gzattn.lab.bench.setup import Setup
from gzattn.lab.bench.timing import BASELINE, PEAK, Call, Row, race, speedup
from gzattn.masks import build_mask

_SIZE, _SPAN = 32, 512  # of a cluster, and of what is regrouped, as under `auto`
_OPENED = 0.07  # the share of the keys that `auto` opens in SmolLM2 at 8,192 tokens
_SAMPLED = 64  # last queries, on which that share is set
_STEPS = 8
_PEAKED, _SPREAD = 2.5, 0.3  # the size of the queries, and of a key's distance from its centre


def measure(setup: Setup, length: int, layers: int) -> Iterator[Row]:
    setup.check_fits(2 * layers + 4, length)
    inputs = [_PEAKED * setup.random(length), _keys(setup, length), setup.random(length)]
    mask = build_mask(bytes(length), "local", setup.heads, block_size=_SIZE)

    def attend(share: float, queries: int = length) -> Tensor:
        q, (k, v) = inputs[0][:, :, -queries:], inputs[1:]
        return attention(q, k, v, mask, summaries=True, cluster_span=_SPAN, open_share=share)

    def opened(share: float, queries: int) -> float:
        """Keys, over all heads and queries."""
        with work.counting() as records:
            attend(share, queries), attend(0.0, queries)
        return float((records[0] - records[1]).sum())

    # The share is searched that opens as many keys as in a real model.
    low, high, sampled = 1e-7, 0.9, min(_SAMPLED, length)
    for _ in range(12):
        share = (low * high) ** 0.5
        per_query = opened(share, sampled) / (setup.heads * sampled)
        low, high = (share, high) if per_query > _OPENED * length else (low, share)

    every = build_mask(bytes(length), "dense", setup.heads)
    calls: dict[str, Call] = {
        OURS: functools.partial(attend, share),
        "none opened": functools.partial(attend, 0.0),
        "dense mask": functools.partial(attention, *inputs, every),
        BASELINE: functools.partial(dense, *inputs),
    }
    seconds = race(calls, setup.rounds, setup.device)
    pairs = dict.fromkeys(("dense mask", BASELINE), setup.heads * length * (length + 1) / 2)
    for name, time in seconds.items():
        rate = 4e-9 * setup.dim * pairs[name] / time if name in pairs else None
        yield Row(length, "prefill", name, time, speedup(seconds, name), None, rate)
    if (opening := seconds[OURS] - seconds["none opened"]) > 0:
        rate = 4e-9 * setup.dim * opened(share, length) / opening
        yield Row(length, "prefill", "opened keys", opening, None, None, rate)
    yield from _decode(setup, inputs, layers, share, per_query)


def _keys(setup: Setup, length: int) -> Tensor:
    """Those of a span lie around a few centres. Among plain random keys, none would stand out."""
    positions, per_span = torch.arange(length, device=setup.device), _SPAN // _SIZE
    centres = positions // _SPAN * per_span + positions % per_span
    return setup.random(length)[:, :, centres] + _SPREAD * setup.random(length)


def _decode(
    setup: Setup, inputs: list[Tensor], layers: int, share: float, opened: float
) -> Iterator[Row]:
    """A query opens about `opened` keys. Each layer has its own copy of them, as in a model."""
    (every_q, k, v), length = inputs, inputs[0].shape[2]
    new_k, new_v = k[:, :, -1:].clone(), v[:, :, -1:].clone()
    rule = {"summaries": True, "cluster_span": _SPAN, "open_share": share, "block_size": _SIZE}
    cache = Cache("local", setup.heads, **rule)  # type: ignore[arg-type]
    cache.extend(bytes(length))
    for layer in range(layers):  # queries of zeros open next to nothing, so this is quick
        cache.attention(layer, torch.zeros_like(every_q), k, v)
    full = [(k.clone(), v.clone()) for _ in range(layers)]
    queries = every_q[:, :, -_STEPS:].split(1, 2)

    def ours() -> None:
        for q in queries:
            cache.extend(b" ")
            for layer in range(layers):
                cache.attention(layer, q, new_k, new_v)

    # A group has three moments in float32, and the window holds a block and a half on average.
    keys = min(opened + 1.5 * _SIZE, length)
    per_head = setup.dim * (length // _SIZE * 3 * 4 + keys * 2 * k.itemsize)
    plain = k.new_ones(int(layers * setup.heads * per_head) // 4, dtype=torch.float32)
    read = {OURS: plain.nbytes, PEAK: plain.nbytes, BASELINE: 2 * layers * k.nbytes}
    calls: dict[str, Call] = {
        OURS: ours,
        BASELINE: lambda: [F.scaled_dot_product_attention(q, *x) for q in queries for x in full],
        PEAK: lambda: [plain.sum() for _ in queries],
    }
    seconds = race(calls, setup.rounds, setup.device)
    rates = {name: read[name] * len(queries) / time / 1e9 for name, time in seconds.items()}
    for name, time in seconds.items():
        ratio, shares = speedup(seconds, name), (rates[name] / rates[PEAK], rates[name])
        yield Row(length, "decode a token", name, time / len(queries), ratio, None, None, *shares)
