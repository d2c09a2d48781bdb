"""Attention per decoded byte over all layers, cache upkeep included, and the size of the cache."""

import itertools
from collections.abc import Iterator

import torch

from gzattn.attention.cache import Cache
from gzattn.attention.cache.bucket import CacheConfig
from gzattn.lab.bench.attention import dense
from gzattn.lab.bench.setup import Setup
from gzattn.lab.bench.timing import BASELINE, OURS, PEAK, Call, Row, race, rows
from gzattn.masks import MaskConfig


def measure(setup: Setup, length: int) -> Iterator[Row]:
    """A call decodes one block, so it includes one rearrangement of our cache.

    Our context grows from `length` on, while the dense one stays there.
    """
    config, layers = MaskConfig(setup.method), setup.layers
    setup.check_fits(2 * layers, length)
    (text,) = setup.texts(length)
    cache = Cache._of(CacheConfig.of(config, total=length + config.block_size), setup.heads)
    cache.extend(text)
    full = [setup.inputs(length)[1:] for _ in range(layers)]
    for layer, (keys, values) in enumerate(full):
        cache.attention(layer, setup.random(length), keys, values)
    q, k, v = setup.inputs(1)
    upcoming = itertools.cycle(text)

    def step(byte: int) -> None:
        cache.extend(bytes([byte]))
        for layer in range(layers):
            cache.attention(layer, q, k, v)

    def ours() -> None:
        for byte in itertools.islice(upcoming, config.block_size):
            step(byte)

    def theirs() -> None:
        for _, (keys, values) in itertools.product(range(config.block_size), full):
            keys[:, :, -1:], values[:, :, -1:] = k, v
            dense(q, keys, values)

    with torch.no_grad():
        pairs = 0
        for byte in itertools.islice(upcoming, config.block_size):  # also drops the prompt's blocks
            step(byte)
            pairs += sum(int(x.layout.bias(1).isfinite().sum()) for x in cache._buckets[0].masks())
        memory = {OURS: cache.nbytes, BASELINE: sum(x.nbytes for pair in full for x in pair)}
        read = pairs * layers * 2 * setup.dim * q.itemsize / config.block_size
        seconds, sizes = race_steps(setup, config.block_size, ours, read, theirs, memory[BASELINE])
    yield from rows(length, "decode a byte", seconds, memory, read=sizes)


def race_steps(
    setup: Setup, steps: int, ours: Call, read: float, theirs: Call, dense_read: int
) -> tuple[dict[str, float], dict[str, float]]:
    """The seconds of one of a call's `steps`, and the bytes that it reads, beside a plain sum."""
    # As many bytes as we read, so that the processor's caches help the peak as much as us.
    plain = torch.ones(int(read) // 4 + 1, dtype=torch.float32, device=setup.device)
    calls = {OURS: ours, BASELINE: theirs, PEAK: lambda: [plain.sum() for _ in range(steps)]}
    seconds = {name: time / steps for name, time in race(calls, setup.rounds, setup.device).items()}
    return seconds, {OURS: read, BASELINE: dense_read, PEAK: plain.nbytes}
