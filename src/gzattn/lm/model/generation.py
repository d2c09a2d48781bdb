"""Decoding byte by byte, and turning the bytes into text."""

import codecs
import functools
from collections.abc import Iterable, Iterator

import numpy as np

from gzattn.errors import GzattnError, warn
from gzattn.lm.model.config import START, ModelConfig, warn_of_new_distances
from gzattn.lm.model.network import Network
from gzattn.lm.model.reading import PIECE, Reader
from gzattn.lm.model.sampling import Sampling
from gzattn.masks.scorers import SCORERS


class ByteLM(Network):
    """The model that users get: the network, and generation from it."""

    def generate(
        self,
        prompt: str | bytes = "",
        max_bytes: int = Sampling.max_bytes,
        temperature: float = Sampling.temperature,
        top_k: int | None = None,
        top_p: float | None = None,
        seed: int | None = None,
    ) -> Iterator[str]:
        """Stream the text that follows `prompt`, in whole characters; the prompt is not repeated.

        A `temperature` of 0 takes the likeliest byte. `top_k` keeps that many bytes, and `top_p`
        then the fewest that hold that share of the probability. A `seed` repeats a sample.
        """
        return stream_text(self, prompt, Sampling(max_bytes, temperature, top_k, top_p, seed))


def remembers_all(config: ModelConfig) -> bool:
    """Links are of use at any distance, and rotary positions have no end."""
    return config.method_class.linked and config.positions == "rotary"


def forgotten(length: int, config: ModelConfig) -> int:
    """How many of a text's first bytes the model no longer sees.

    It has met no position, distance or number of keys beyond its trained context. So a text that
    outgrows the context loses half a context, in whole blocks where they fit, and the rest is read
    afresh from position 0. That costs one parallel pass per half context of single steps.
    """
    if remembers_all(config):
        return 0
    half = max(config.seq_len // 2, 1)
    stride = half - half % config.block_size or half
    return max(-((config.seq_len - length) // stride), 0) * stride


class Decoder:
    """`logits` [256] predict the byte after `text`, as `model(text)` does in eval mode."""

    def __init__(self, model: Network, prompt: bytes) -> None:
        self._model, config = model, model.config
        self.text = bytearray(prompt[forgotten(len(prompt), config) :])
        # A block that is read afresh keeps its score.
        blocks = config.seq_len // config.block_size
        make = SCORERS[str(config.scorer)].make
        self._scorer = functools.lru_cache(blocks)(make()) if config.scored else None
        self._read_text()

    def append(self, byte: int) -> None:
        self.text.append(byte)
        if dropped := forgotten(len(self.text), self._model.config):
            del self.text[:dropped]
            self._read_text()
        else:
            self.logits = self.reader.step(byte)

    def _read_text(self) -> None:
        self.reader = Reader(self._model, self._scorer)
        piece = max(PIECE, self._model.config.seq_len)
        for start in range(0, len(self.text), piece):
            self.logits = self.reader.read(bytes(self.text[start : start + piece]), last=True)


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
    if not config.method_class.causal:
        warn(
            f"the {config.method} mask depends on bytes that are not written yet, so generation "
            "uses the causal flags: train with gzip-causal to sample under the training mask"
        )
    if dropped := forgotten(len(data), config):
        warn(
            f"the prompt has {len(data):,} bytes and the model's context is {config.seq_len:,}, "
            f"so it reads only the last {len(data) - dropped:,}"
        )
    if remembers_all(config):
        warn_of_new_distances(config, len(data) + sampling.max_bytes - 1)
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
