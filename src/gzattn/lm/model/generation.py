"""Decoding byte by byte, and turning the bytes into text."""

import codecs
import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from gzattn.errors import GzattnError, warn
from gzattn.lm.model.cache import KVCache, SBMCache
from gzattn.lm.model.config import START, ModelConfig
from gzattn.lm.model.network import Network
from gzattn.lm.model.sampling import Sampling
from gzattn.lm.model.sbm import SBMAttention

_TABLE_ROWS = 512  # rotary turns are computed for this many positions at a time


def forgotten(length: int, config: ModelConfig) -> int:
    """How many of a text's first bytes the model no longer sees.

    It has met no position, distance or number of keys beyond its trained context. So a text that
    outgrows the context loses half a context, in whole blocks where they fit, and the rest is read
    afresh from position 0. That costs one parallel pass per half context of single steps.
    """
    half = max(config.seq_len // 2, 1)
    stride = half - half % config.block_size or half
    return max(-((config.seq_len - length) // stride), 0) * stride


class Decoder:
    """`logits` [256] predict the byte after `text`, as `model(text)` does in eval mode."""

    cache: KVCache | SBMCache

    def __init__(self, model: Network, prompt: bytes) -> None:
        self._model = model
        self.text = bytearray(prompt[forgotten(len(prompt), model.config) :])
        self._read_text()

    def append(self, byte: int) -> None:
        config = self._model.config
        self.text.append(byte)
        if len(self.text) <= config.seq_len:
            self._run(bytes([byte]))
            return
        dropped = forgotten(len(self.text), config)
        del self.text[:dropped]
        blocks, rest = divmod(dropped, config.block_size)
        scores = self.cache.scores[blocks:] if isinstance(self.cache, KVCache) and not rest else []
        self._read_text(scores)

    def _read_text(self, scores: Sequence[float] = ()) -> None:
        config = self._model.config
        if (mask := config.mask) is None:
            self.cache = SBMCache([m for m in self._model.modules() if isinstance(m, SBMAttention)])
        else:
            self.cache = KVCache(mask, config.heads, scores)
        self._layers = [
            (block, functools.partial(self.cache.attend, layer))
            for layer, block in enumerate(self._model.blocks)
        ]
        self._run(bytes(self.text))

    @torch.inference_mode()
    def _run(self, data: bytes) -> None:
        model, start = self._model, self.cache.length
        self.cache.extend(data)
        table = self._turns(start, self.cache.length)
        x = model.embed(torch.tensor([list(data)], device=model.embedding.device), start)
        for block, attend in self._layers:
            x = block(x, attend, table, 0.0)
        self.logits = model.unembed(x[0, -1])

    def _turns(self, start: int, stop: int) -> Tensor | None:
        first = start - start % _TABLE_ROWS
        table = self._model.rotary_table(first, stop + -stop % _TABLE_ROWS)
        return None if table is None else table[start - first : stop - first]


def prompt_bytes(prompt: str | bytes) -> bytes:
    if isinstance(prompt, bytes | bytearray | memoryview):
        return bytes(prompt)
    if not isinstance(prompt, str):
        raise GzattnError(f"the prompt must be str or bytes, not {type(prompt).__name__}")
    try:
        return prompt.encode(errors="surrogateescape")  # how Python passes on raw arguments
    except UnicodeEncodeError as error:
        raise GzattnError(
            f"the prompt has a lone surrogate at index {error.start}: remove it, or pass bytes"
        ) from error


def stream_text(model: Network, prompt: str | bytes, sampling: Sampling) -> Iterator[str]:
    """Not itself a generator, so that errors and warnings come at the call."""
    data, config = prompt_bytes(prompt) or START, model.config
    if not config.rule.causal:
        warn(
            f"the {config.method} mask depends on bytes that are not written yet, so generation "
            "uses the causal flags: train with gzip-causal to sample under the training mask"
        )
    if dropped := forgotten(len(data), config):
        warn(
            f"the prompt has {len(data):,} bytes and the model's context is {config.seq_len:,}, "
            f"so it reads only the last {len(data) - dropped:,}"
        )
    return whole_characters(data, _sample(model, data, sampling))


def _sample(model: Network, prompt: bytes, sampling: Sampling) -> Iterator[int]:
    if sampling.max_bytes == 0:
        return
    rng = np.random.default_rng(sampling.seed)
    decoder = Decoder(model, prompt)
    for left in reversed(range(sampling.max_bytes)):
        byte = sampling.pick(decoder.logits.cpu().double().numpy(), rng)
        yield byte
        if left:
            decoder.append(byte)


def whole_characters(prompt: bytes, following: Iterable[int]) -> Iterator[str]:
    """Each character as its last byte arrives, and U+FFFD for bytes that can form none.

    One that the prompt began is given whole; one that is unfinished at the end is left out.
    """
    utf8 = codecs.getincrementaldecoder("utf-8")("replace")
    utf8.decode(prompt[-3:])
    for byte in following:
        if text := utf8.decode(bytes([byte])):
            yield text
