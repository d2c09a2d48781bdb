"""Attention per decoded byte over all layers, cache upkeep included, and the size of the cache."""

import itertools
from collections.abc import Iterator

import torch
import torch.nn.functional as F

from gzattn.attention.cache import Cache
from gzattn.attention.cache.band import CacheConfig
from gzattn.lab.bench.attention import OURS
from gzattn.lab.bench.setup import Setup
from gzattn.lab.bench.timing import BASELINE, PEAK, Row, race, speedup
from gzattn.masks import MaskConfig


def measure(setup: Setup, length: int, layers: int) -> Iterator[Row]:
    """A call decodes one block, so it includes one rearrangement of our cache.

    Our context grows from `length` on, while the dense one stays there.
    """
    setup.check_fits(2 * layers, length)
    config = MaskConfig(setup.method)
    (text,) = setup.texts(length)
    cache = Cache._of(CacheConfig.of(config, total=length + config.block_size), setup.heads)
    cache.extend(text)
    full = [(setup.random(length), setup.random(length)) for _ in range(layers)]
    for layer, (keys, values) in enumerate(full):
        cache.attention(layer, keys, keys, values)
    q, k, v = (setup.random(1) for _ in range(3))
    upcoming = itertools.cycle(text)

    def step(byte: int) -> None:
        cache.extend(bytes([byte]))
        for layer in range(layers):
            cache.attention(layer, q, k, v)

    def ours() -> None:
        for byte in itertools.islice(upcoming, config.block_size):
            step(byte)

    def dense() -> None:
        for _, (keys, values) in itertools.product(range(config.block_size), full):
            keys[:, :, -1:], values[:, :, -1:] = k, v
            F.scaled_dot_product_attention(q, keys, values)

    with torch.no_grad():
        pairs = 0
        for byte in itertools.islice(upcoming, config.block_size):  # also drops the prompt's blocks
            step(byte)
            pairs += sum(int(x.layout.bias(1).isfinite().sum()) for x in cache._bands[0].masks())
        memory = {OURS: cache.nbytes, BASELINE: sum(x.nbytes for pair in full for x in pair)}
        read = {OURS: pairs * layers * 2 * setup.dim * q.itemsize / config.block_size}
        read[BASELINE] = memory[BASELINE]
        # As many bytes as we read, so that the processor's caches help the peak as much as us.
        plain = q.new_ones(int(read[OURS]) // 4 + 1, dtype=torch.float32)
        read[PEAK] = plain.nbytes
        calls = {
            OURS: ours,
            BASELINE: dense,
            PEAK: lambda: [plain.sum() for _ in range(config.block_size)],
        }
        seconds = race(calls, setup.rounds, setup.device)
    rates = {name: read[name] * config.block_size / time / 1e9 for name, time in seconds.items()}
    for name, time in seconds.items():
        ratio = speedup(seconds, name)
        shares = (rates[name] / rates[PEAK], rates[name])
        per_byte = time / config.block_size
        yield Row(length, "decode a byte", name, per_byte, ratio, memory.get(name), None, *shares)
