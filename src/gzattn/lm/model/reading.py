"""Reading one text in pieces, with the results of a single pass over all of it."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from gzattn.lm.model.cache import KVCache
from gzattn.lm.model.network import Network
from gzattn.lm.model.sbm import SBMAttention
from gzattn.lm.model.sbm_cache import SBMCache

PIECE = 4096  # bytes at a time: enough to fill the threads, and few enough to stay in the cache
_TABLE_ROWS = 512  # rotary turns are computed for this many positions at a time


class Reader:
    cache: KVCache | SBMCache

    def __init__(self, model: Network, scores: Sequence[float] = (), total: int = 0) -> None:
        """`scores` and `total` are as for KVCache."""
        self._model, config = model, model.config
        if config.rule.learned:
            self.cache = SBMCache([m for m in model.modules() if isinstance(m, SBMAttention)])
        else:
            self.cache = KVCache(config, config.heads, scores, total)
        self._layers = [
            (block, functools.partial(self.cache.attend, layer))
            for layer, block in enumerate(model.blocks)
        ]

    @torch.inference_mode()
    def read(self, data: bytes, last: bool = False) -> Tensor:
        """Logits [bytes, 256] as in eval mode, or only the `last` byte's [256]."""
        model, start = self._model, self.cache.length
        self.cache.extend(data)
        table = self._turns(start, self.cache.length)
        ids = torch.frombuffer(bytearray(data), dtype=torch.uint8)
        x = model.embed(ids.to(model.embedding.device, torch.int64)[None], start)
        for block, attend in self._layers:
            x = block(x, attend, table, 0.0)
        return model.unembed(x[0, -1] if last else x[0])

    def _turns(self, start: int, stop: int) -> Tensor | None:
        first = start - start % _TABLE_ROWS
        table = self._model.rotary_table(first, stop + -stop % _TABLE_ROWS)
        return None if table is None else table[start - first : stop - first]
