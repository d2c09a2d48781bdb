"""Cache layers that grow in place, and a cache that frees what its mask cannot reach."""

from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache, PreTrainedConfig
from transformers.cache_utils import CacheLayerMixin, DynamicLayer

from gzattn.attention.cache.heads import new_store
from gzattn.errors import GzattnError
from gzattn.hf.stamps import Stamp

_SPARE_POSITIONS = 64  # and an eighth of the length
_MARK_FEATURES = 8


def marks_of(values: Tensor) -> Tensor:
    """[batch, 1, positions, features]. A token's *mark* is enough of its value to recognise it."""
    return values[:, :1, :, :_MARK_FEATURES].detach().float()


class GrowingLayer(DynamicLayer):
    """Appends into spare room, where the stock layer copies all its keys at each step.

    `keys` and `values` are views of larger stores. Whoever replaces either one leaves the stores
    behind, so a position that has been handed out is never written again.
    """

    _room: tuple[Any, ...] = (None,) * 4  # the keys last handed out, their kind, and both stores
    previous = Stamp()  # of the keys and values to which the last update appended

    def update(
        self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        if torch.compiler.is_compiling():
            return super().update(key_states, value_states)
        if not self.is_initialized:
            self.lazy_initialization(key_states, value_states)
        assert self.keys is not None and self.values is not None
        # This runs for each layer at each step, so it avoids __setattr__ and any other detour.
        own, past = vars(self), DynamicLayer.get_seq_length(self)
        own["previous"], count = Stamp((self.keys, self.values)), key_states.shape[-2]
        _, held, keys, values = self._room if self._room[0] is self.keys else GrowingLayer._room
        kind = _kind(key_states, value_states)
        # A backward pass needs its tensors unchanged, and `cat` knows what to make of a misfit.
        if torch.is_grad_enabled() or (past and kind != (held or _kind(self.keys, self.values))):
            return super().update(key_states, value_states)
        if kind != held or past + count > keys.shape[-2]:
            keys = _store(self.keys, key_states, past, past + count)
            values = _store(self.values, value_states, past, past + count)
        keys.narrow(-2, past, count).copy_(key_states)
        values.narrow(-2, past, count).copy_(value_states)
        own["keys"], own["values"] = (x.narrow(-2, 0, past + count) for x in (keys, values))
        own["_room"] = self.keys, kind, keys, values
        return self.keys, self.values

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("keys", "values") and not torch.compiler.is_compiling():
            vars(self).pop("_room", None)  # which they no longer lie in
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not append into the same room."""
        return {name: value for name, value in vars(self).items() if name != "_room"}


def _kind(k: Tensor, v: Tensor) -> tuple[object, ...]:
    (*rows, _, dim), (*value_rows, _, value_dim) = k.shape, v.shape
    return rows, dim, k.dtype, k.device, value_rows, value_dim, v.dtype, v.device


def _store(old: Tensor, new: Tensor, past: int, length: int) -> Tensor:
    store = new_store(new, length + length // 8 + _SPARE_POSITIONS)
    if past:
        store[..., :past, :] = old
    store[..., length:, :] = 0  # saving a view saves its whole store
    return store


class PruningLayer(GrowingLayer):
    """Counts the positions that it has dropped, as a sliding layer does."""

    is_croppable = False
    dropped = 0

    def get_seq_length(self) -> int:
        return super().get_seq_length() + self.dropped

    def reset(self) -> None:
        super().reset()
        self.dropped = 0


class PruningCache(DynamicCache):
    """A cache that frees the blocks which no later token can attend to.

    Under `gzip-topk` and `local` its size then stays constant. Give it the model's config, and pass
    it to `generate` or to the model as you would a `DynamicCache`.
    """

    def __init__(self, config: PreTrainedConfig) -> None:
        if not isinstance(config, PreTrainedConfig):
            raise GzattnError(f"PruningCache takes model.config, not {type(config).__name__}")
        super().__init__(config=config)
        self.layers = [PruningLayer() if type(x) is DynamicLayer else x for x in self.layers]
        for layer in self.layers:
            full = isinstance(layer, CacheLayerMixin) and not getattr(layer, "is_sliding", False)
            if full and not isinstance(layer, PruningLayer):
                raise GzattnError(
                    f"a PruningCache cannot free the keys of this model's {type(layer).__name__}: "
                    "use the default cache"
                )
        self.columns: Tensor | None = None  # [batch, held]: their places at the last pruning,
        self.pruned_at = 0  # when this many tokens had been seen,
        self.marks = Tensor()  # and their marks in the first layer
        self.in_use = False  # by a model with gzattn's attention

    def update(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        if not self.in_use:
            raise GzattnError("a PruningCache serves only a model under gzattn.hf.enable")
        return super().update(*args, **kwargs)

    def places(self, length: int) -> Tensor | None:
        """[batch, held]: the place of each key among `length` tokens. None if all are held."""
        if self.columns is None:
            return None
        later = torch.arange(self.pruned_at, length, device="cpu").expand(len(self.columns), -1)
        return torch.cat([self.columns, later], 1)

    def keep(self, held: Tensor, length: int) -> None:
        """`held` is [batch, count], and indexes the keys that are there now."""
        places = self.places(length)
        self.columns, self.pruned_at = held if places is None else places.gather(1, held), length
        layers: list[Any] = [x for x in self.layers if isinstance(x, PruningLayer)]
        for layer in layers:
            if layer.keys is not None:
                index = held[:, None, :, None].to(layer.keys.device)
                layer.keys = layer.keys.take_along_dim(index, 2)
                layer.values = layer.values.take_along_dim(index, 2)
                layer.dropped = length - held.shape[1]
        self.marks = marks_of(layers[0].values).to("cpu", copy=True)

    def reset(self) -> None:
        super().reset()
        self.columns = None

    def crop(self, tokens_to_remove: int) -> None:
        if tokens_to_remove and self.columns is not None:
            raise GzattnError(
                "a PruningCache cannot be cropped, as earlier tokens may need the blocks that it "
                "has freed: use the default cache, also for assisted generation"
            )
        super().crop(tokens_to_remove)

    def reorder_cache(self, beam_idx: torch.LongTensor) -> None:
        self.batch_select_indices(beam_idx, reorders=True)

    def batch_select_indices(self, indices: Any, reorders: bool = False) -> None:
        (super().reorder_cache if reorders else super().batch_select_indices)(indices)
        if self.columns is not None:
            rows = torch.as_tensor(indices, device="cpu")
            self.columns, self.marks = self.columns[rows], self.marks[rows]

    def batch_repeat_interleave(self, repeats: int) -> None:
        super().batch_repeat_interleave(repeats)
        if self.columns is not None:
            self.columns = self.columns.repeat_interleave(repeats, 0)
            self.marks = self.marks.repeat_interleave(repeats, 0)
