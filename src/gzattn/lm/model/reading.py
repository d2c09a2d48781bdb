"""Reading one text in pieces, with the results of a single pass over all of it."""

import dataclasses
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from gzattn.attention.cache import Cache
from gzattn.attention.cache.bucket import CacheConfig
from gzattn.lm.model import stepping
from gzattn.lm.model.network import Network
from gzattn.lm.model.ngrams import HISTORY
from gzattn.lm.model.sbm import SBMAttention
from gzattn.lm.model.sbm_cache import SBMCache
from gzattn.masks import MaskConfig
from gzattn.masks.scorers import Scorer

PIECE = 4096  # bytes at a time: enough to fill the threads, and few enough to stay in the cache
_TABLE_ROWS = 512  # rotary embeddings are computed for this many positions at a time


class Reader:
    def __init__(self, model: Network, scorer: Scorer | None = None, total: int = 0) -> None:
        """`scorer` stands in for the model's own, and `total` is the final length, if known."""
        self._model, config = model, model.config
        self.length = 0
        self.cache: Cache | SBMCache
        self._stepper = None
        if config.method_class.learned:
            self.cache = SBMCache([m for m in model.modules() if isinstance(m, SBMAttention)])
        else:
            mask = dataclasses.replace(config.part(MaskConfig), scorer=scorer) if scorer else config
            settings = CacheConfig.of(mask, total=total, roles=config.roles)
            self.cache = Cache._of(settings, config.heads)
            if weights := stepping.weights_of(model):
                self._stepper = stepping.Stepper(model, self.cache, weights)
        self._embedded = model.embedding.detach().unbind()
        self._rotary: Sequence[Tensor | None] = ()  # of the positions from `_first` on
        self._first = 0
        self._recent = bytearray()  # what the next byte's n-grams need

    @torch.inference_mode()
    def read(self, data: bytes, last: bool = False) -> Tensor:
        """Logits [bytes, 256] as in eval mode, or only the `last` byte's [256]."""
        model, start = self._model, self.length
        self.cache.extend(data)
        self.length += len(data)
        rotary = model.rotary_table(start, self.length)
        ids = torch.frombuffer(bytearray(data), dtype=torch.uint8)
        x = model.embed(ids.to(model.embedding.device, torch.int64)[None], start)
        x, cache = self._add_ngrams(x, data), self.cache
        bias = model.bias_of(cache)
        options = {} if bias is None else {"link_bias": bias}
        for layer, block in enumerate(model.blocks):
            x = block(x, functools.partial(cache.attention, layer, **options), rotary, 0.0)
        return model.predict(x[:, -1:], cache, -1)[0, 0] if last else model.predict(x, cache, 0)[0]

    def _add_ngrams(self, x: Tensor, data: bytes) -> Tensor:
        if self._model.ngrams is None:
            return x
        text = self._recent + data
        self._recent, own = text[-HISTORY:], slice(len(self._recent), len(text))
        ids = torch.frombuffer(text, dtype=torch.uint8).to(x.device)[None]
        return self._model.add_ngrams(x, ids, own)

    def step(self, byte: int) -> Tensor:
        """As `read` for one more byte, after the first, but faster."""
        model, position = self._model, self.length
        if self._stepper is None or any(self._stepper.hooks):
            return self.read(bytes([byte]), last=True)
        self.length += 1
        x = self._embedded[byte]
        if model.ngrams is not None:
            with torch.inference_mode():
                x = self._add_ngrams(x[None, None], bytes([byte]))[0, 0]
        if model.positions is not None:
            return self._stepper(byte, x + model.positions.detach()[position], None)
        if position - self._first >= len(self._rotary):
            table = model.rotary_table(position, position + _TABLE_ROWS)
            assert table is not None
            self._rotary = table.expand(-1, model.config.heads, -1, -1).contiguous().unbind()
            self._first = position
        return self._stepper(byte, x, self._rotary[position - self._first])
