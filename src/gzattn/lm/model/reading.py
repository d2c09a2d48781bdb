"""Reading one text in pieces, with the results of a single pass over all of it."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from gzattn.errors import warn
from gzattn.lm.model import stepping
from gzattn.lm.model.cache import KVCache
from gzattn.lm.model.config import ModelConfig
from gzattn.lm.model.network import Network
from gzattn.lm.model.sbm import SBMAttention
from gzattn.lm.model.sbm_cache import SBMCache

PIECE = 4096  # bytes at a time: enough to fill the threads, and few enough to stay in the cache
_TABLE_ROWS = 512  # rotary turns are computed for this many positions at a time


def warn_of_new_distances(config: ModelConfig, length: int) -> None:
    """For `length` bytes in one pass: heads with rotary turns know only the trained distances."""
    method, context = config.start(), config.seq_len
    turned_links = any(role.links and role.blocks for role in method.roles(config.heads))
    if length <= context:
        return
    if config.sinks:
        cause = "it has sinks"
    elif turned_links and not 0 < config.reach < context:
        cause = "its links share their heads with the window"
    elif (method.window + 1) * config.block_size > context:
        cause = "its window is longer than that"
    else:
        return
    warn(
        f"this model was trained on {context:,} bytes at a time and {cause}, so in a longer text "
        "it meets distances that it never learned, and may do worse"
    )


class Reader:
    cache: KVCache | SBMCache

    def __init__(self, model: Network, scores: Sequence[float] = (), total: int = 0) -> None:
        """`scores` and `total` are as for KVCache."""
        self._model, config = model, model.config
        if config.method_class.learned:
            self.cache = SBMCache([m for m in model.modules() if isinstance(m, SBMAttention)])
        else:
            self.cache = KVCache(config, config.heads, scores, total)
        self._layers = [
            (block, functools.partial(self.cache.attend, layer))
            for layer, block in enumerate(model.blocks)
        ]
        self._stepper = None
        if isinstance(self.cache, KVCache) and stepping.fits(model):
            self._stepper = stepping.Stepper(model, self.cache)
        self._embedded = model.embedding.detach().unbind()
        self._turns: Sequence[Tensor | None] = ()  # of the positions from `_first` on
        self._first = 0

    @torch.inference_mode()
    def read(self, data: bytes, last: bool = False) -> Tensor:
        """Logits [bytes, 256] as in eval mode, or only the `last` byte's [256]."""
        model, start = self._model, self.cache.length
        self.cache.extend(data)
        table = model.rotary_table(start, self.cache.length)
        ids = torch.frombuffer(bytearray(data), dtype=torch.uint8)
        x = model.embed(ids.to(model.embedding.device, torch.int64)[None], start)
        for block, attend in self._layers:
            x = block(x, attend, table, 0.0)
        return model.unembed(x[0, -1] if last else x[0])

    def step(self, byte: int) -> Tensor:
        """As `read` for one more byte, after the first, but faster."""
        model, position = self._model, self.cache.length
        if self._stepper is None or self._stepper.hooked:
            return self.read(bytes([byte]), last=True)
        self.cache.extend(bytes([byte]))
        if model.positions is not None:
            return self._stepper(self._embedded[byte] + model.positions.detach()[position], None)
        if position - self._first >= len(self._turns):
            table = model.rotary_table(position, position + _TABLE_ROWS)
            assert table is not None
            self._turns = table.expand(-1, model.config.heads, -1, -1).contiguous().unbind()
            self._first = position
        return self._stepper(self._embedded[byte], self._turns[position - self._first])
