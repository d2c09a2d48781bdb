"""The mask function and the attention function that transformers calls.

The mask function may run outside the forward pass (generate does that for a static cache) and
never sees token ids. So it only describes padding and packing. The ids come in a ForwardPass, a
keyword argument that the model hands down to every layer and that gradient checkpointing replays.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from transformers.masking_utils import causal_mask_function

from gzattn._compile import eager
from gzattn.errors import GzattnError
from gzattn.hf import layout
from gzattn.hf.scores import Scores, TokenScorer
from gzattn.hf.support import LABEL_DTYPE, check_labels, check_layer_call, unsupported
from gzattn.masks import Mask, mask_from_scores


@dataclass(eq=False)
class ForwardPass:
    """What the layers of one call share. The first of them builds the masks."""

    scorer: TokenScorer
    backend: str
    ids: torch.Tensor | None = None  # [batch, cached + new], if the method scores blocks
    known: Scores = field(default_factory=dict)
    scores: Scores = field(default_factory=dict)
    bands: dict[int, list[layout.Band]] = field(default_factory=dict)  # by the number of heads

    def cut(self, labels: torch.Tensor, heads: int, queries: int) -> list[layout.Band]:
        if heads not in self.bands:
            if self.ids is not None and self.ids.shape != labels.shape:
                raise unsupported("a model that attends to positions other than its input tokens")
            ids = None if self.ids is None else self.ids.cpu().numpy()

            def build(sequences: list[tuple[int, np.ndarray]], length: int) -> Mask:
                scores = [
                    None
                    if ids is None
                    else self.scorer.score(ids[row, columns], self.known, self.scores)
                    for row, columns in sequences
                ]
                lengths = [len(columns) for _, columns in sequences]
                return mask_from_scores(scores, lengths, self.scorer.config, heads, length)

            self.bands[heads] = layout.cut(labels.cpu().numpy(), queries, build)
        return self.bands[heads]


@eager
def label_positions(
    batch_size: int,
    q_length: int,
    kv_length: int,
    q_offset: int | torch.Tensor,
    kv_offset: int,
    mask_function: Callable[..., torch.Tensor],
    attention_mask: torch.Tensor | None,
    device: torch.device,
    use_vmap: bool = False,
    local_size: int | None = None,
    **_: Any,
) -> torch.Tensor:
    """[batch, 1, 1, cached + new]: 0 at padding, elsewhere the sequence's number within its row.

    With four dimensions, transformers takes it for a finished mask and passes it on unchanged.
    """
    if local_size is not None or kv_offset:
        # Some models build this mask without using it, so only a layer that gets it refuses.
        return torch.empty(batch_size, 1, 1, 0, dtype=LABEL_DTYPE)
    if use_vmap:
        raise unsupported("a mask with a custom overlay")
    length = int(q_offset) + q_length
    if length > kv_length:
        raise GzattnError(
            f"{length} tokens do not fit a cache or an attention_mask of length {kv_length}: "
            "make it longer"
        )
    labels = torch.ones(batch_size, length, dtype=LABEL_DTYPE)
    if mask_function is not causal_mask_function:
        rows = torch.arange(batch_size, device=device)[:, None]
        head = rows.new_zeros(())
        later = torch.arange(1, length, device=device)[None]
        sees_previous = mask_function(rows, head, later, later - 1)
        if (sees_previous & mask_function(rows, head, later - 1, later)).any():
            raise unsupported("non-causal attention")
        labels[:, 1:] += (~sees_previous).cumsum(1).cpu()
    if attention_mask is not None:
        if attention_mask.ndim != 2 or attention_mask.shape[1] < length:
            raise GzattnError(
                f"attention_mask has shape {list(attention_mask.shape)}: it must be "
                f"[{batch_size}, {length}], covering cached and new tokens"
            )
        labels.masked_fill_(~attention_mask[:, :length].bool().cpu(), layout.PADDING)
    return labels[:, None, None]


@eager
def attend(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: torch.Tensor,
    scaling: float | None = None,
    gzattn_pass: ForwardPass | None = None,
    **options: Any,
) -> tuple[torch.Tensor, None]:
    if gzattn_pass is None:
        raise GzattnError(
            f"gzattn's settings did not reach {type(module).__name__}: call gzattn.hf.enable on "
            "this very model and run it as model(...); if you did, the architecture drops keyword "
            "arguments and is not supported, so call gzattn.hf.disable"
        )
    check_labels(attention_mask)
    check_layer_call(module, options)
    labels = attention_mask[:, 0, 0]
    bands = gzattn_pass.cut(labels, heads=query.shape[1], queries=query.shape[2])
    key, value = (x[:, :, : labels.shape[1]] for x in (key, value))  # a static cache is longer
    width = value.shape[3]
    if width < key.shape[3]:  # latent attention; the back ends take one head dimension
        value = F.pad(value, (0, key.shape[3] - width))
    out = layout.attend(query, key, value, bands, scaling, gzattn_pass.backend)
    return out[..., :width].contiguous(), None
