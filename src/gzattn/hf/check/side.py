"""One side of the comparison: the model with stock attention, or with one setting of ours."""

import copy
import inspect
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers.cache_utils import Cache

from gzattn.attention.work import counting
from gzattn.hf.switch import disable, enable, settings_of


class Fed(NamedTuple):
    states: Tensor  # [new tokens, dim]: what the head gets
    cache: Cache
    seconds: float
    work: Tensor | None = None  # [new tokens]: the keys that a query read, over layers and heads


class Side:
    """A twin of the model that shares its tensors. The model itself is never changed or run, and
    two sides can take turns at every decoding step."""

    def __init__(self, model: Any, tokenizer: Any, settings: dict[str, Any] | None) -> None:
        """`settings` are those of `enable`, or None for stock attention."""
        held = [value for module in model.modules() for value in vars(module).values()]
        tensors = [*model.parameters(), *model.buffers(), *filter(torch.is_tensor, held)]
        self._model = copy.deepcopy(model, {id(tensor): tensor for tensor in tensors}).eval()
        disable(self._model)
        self._layers = [] if settings is None else enable(self._model, tokenizer, **settings)
        self.settings = settings_of(self._model) or {}
        self.attention = self._model.config._attn_implementation
        self.device = self._model.get_input_embeddings().weight.device
        known = inspect.signature(self._model.forward).parameters
        self._cache_name = "cache" if "cache" in known else "past_key_values"
        self._head = self._model.get_output_embeddings()

    def feed(self, ids: Sequence[int], cache: Cache | None = None) -> Fed:
        """One timed call, as `generate` makes it: only the last token gets logits."""
        states = []

        def keep(head: torch.nn.Module, args: tuple[Tensor]) -> Tensor:
            states.append(args[0][0])
            return args[0][:, -1:]

        tokens = torch.tensor([ids], device=self.device)
        options = {self._cache_name: cache, "use_cache": True, "return_dict": True}
        wait = torch.get_device_module(self.device).synchronize
        with self._head.register_forward_pre_hook(keep):
            wait()
            start = time.perf_counter()
            output = self._model(tokens, **options)
            wait()
            seconds = time.perf_counter() - start
        return Fed(states[0], next(x for x in output.values() if isinstance(x, Cache)), seconds)

    def count(self, ids: Sequence[int], cache: Cache | None = None) -> Fed:
        """`feed` with the work, if every switched layer told it. Counting spoils the time."""
        with counting() as records:
            fed = self.feed(ids, cache)._replace(seconds=float("nan"))
        if not records or sum(x.shape[2] for x in records) != len(self._layers) * len(ids):
            return fed
        by_query = torch.cat([record.mean((0, 1)).cpu() for record in records])
        return fed._replace(work=by_query.view(-1, len(ids)).mean(0))

    def log_probabilities(self, states: Tensor) -> Tensor:
        """[positions, vocabulary]. The states take the place of one token's in a whole call, so
        that a cap or a scale which the model puts on its logits applies."""
        with self._head.register_forward_pre_hook(lambda _, args: states[None].to(args[0].device)):
            token = torch.zeros(1, 1, dtype=torch.long, device=self.device)
            logits = self._model(token, use_cache=False, return_dict=True).logits
        return logits[0].log_softmax(1, dtype=torch.float32)
