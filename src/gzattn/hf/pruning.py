"""A cache that frees what its mask cannot reach."""

from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache, PreTrainedConfig
from transformers.cache_utils import DynamicLayer

from gzattn.errors import GzattnError
from gzattn.hf.layers import GrowingLayer, full_layers, marks_differ, marks_of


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
        for layer in full_layers(self):
            if type(layer) is not DynamicLayer:
                raise GzattnError(
                    f"a PruningCache cannot free the keys of this model's {type(layer).__name__}: "
                    "use the default cache"
                )
            PruningLayer.adopt(layer)
        self.columns: Tensor | None = None  # [batch, held]: their places at the last pruning,
        self.pruned_at = 0  # when this many tokens had been seen,
        self.marks = Tensor()  # and their marks in the first layer
        self.in_use = False  # by a model with gzattn's attention

    def check(self) -> None:
        """That `columns` still tells which tokens the layers hold."""
        if self.columns is None:
            return
        first = full_layers(self)[0]
        marks = marks_of(first)[:, :, : self.columns.shape[1]]
        if first.get_seq_length() < self.pruned_at or marks_differ(marks, self.marks):
            raise GzattnError(
                "the layers of a PruningCache were evicted, reordered or rewritten, so it no "
                "longer knows which tokens they hold: use its own methods, or the default cache"
            )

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
        self.marks = marks_of(layers[0]).to("cpu", copy=True)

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
