"""The mask function and the attention function that transformers calls.

The mask function may run outside the forward pass (generate does that for a static cache) and
never sees token ids. So it only describes padding and packing. The ids come in a ForwardPass, a
keyword argument that the model hands down to every layer and that gradient checkpointing replays.
"""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import causal_mask_function, eager_mask, sdpa_mask

from gzattn.attention import work
from gzattn.errors import GzattnError
from gzattn.hf import padding, stored
from gzattn.hf.forward import PASSES, ForwardPass, StockPass
from gzattn.hf.support import (
    LABEL_DTYPE,
    Labels,
    check_labels,
    check_layer_call,
    kept_layers,
    unsupported,
)

# The names under which the two are registered. Layers that keep their own attention, and calls
# within the dense start, use PyTorch's SDPA under the first and eager attention under the second.
NAME, EAGER_NAME = NAMES = ("gzattn", "gzattn_eager")


@torch.compiler.disable
def make_mask(**arguments: Any) -> Tensor | None:
    config, local = arguments.get("config"), arguments.get("local_size") is not None
    short = int(arguments["q_offset"]) + arguments["q_length"] <= stored.stock_length(config)
    # A multimodal wrapper writes a window as an overlay. A switched layer refuses such a mask.
    windowed = (local or arguments.get("use_vmap")) and config is not None and kept_layers(config)
    if config is not None and (short or windowed):
        return (eager_mask if config._attn_implementation == EAGER_NAME else sdpa_mask)(**arguments)
    if local or arguments["kv_offset"]:
        # Some models build this mask without using it, so only a layer that gets it refuses.
        return Labels.of(torch.empty(arguments["batch_size"], 1, 1, 0, dtype=LABEL_DTYPE))
    return Labels.of(_label_positions(**arguments))


def _label_positions(
    batch_size: int,
    q_length: int,
    kv_length: int,
    q_offset: int | Tensor,
    mask_function: Callable[..., Tensor],
    attention_mask: Tensor | None,
    device: torch.device,
    use_vmap: bool = False,
    **_: Any,
) -> Tensor:
    """[batch, 1, 1, cached + new]: 0 at padding, elsewhere the sequence's number within its row.

    With four dimensions, transformers takes it for a finished mask and passes it on unchanged.
    """
    if use_vmap:
        raise unsupported("a mask with a custom overlay")
    length = int(q_offset) + q_length
    if length > kv_length:
        raise GzattnError(
            f"{length} tokens do not fit a cache or an attention_mask of length {kv_length}: "
            "make it longer"
        )
    labels = torch.ones(batch_size, length, dtype=LABEL_DTYPE, device="cpu")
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
        labels.masked_fill_(~attention_mask[:, :length].bool().cpu(), padding.PADDING)
    return labels[:, None, None]


def attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor,
    scaling: float | None = None,
    gzattn_pass: ForwardPass | StockPass | None = None,
    **options: Any,
) -> tuple[Tensor, Tensor | None]:
    if gzattn_pass is None:
        raise GzattnError(
            f"gzattn's settings did not reach {type(module).__name__}: call gzattn.hf.enable on "
            "this very model and run it as model(...); if you did, a wrapper or the architecture "
            "drops keyword arguments and is not supported, so call gzattn.hf.disable"
        )
    inputs, kept = (query, key, value), gzattn_pass.kept
    if kept and not isinstance(attention_mask, Labels) and _number(module) in kept:
        return _own_attention(module)(module, *inputs, attention_mask, scaling=scaling, **options)
    if isinstance(gzattn_pass, StockPass):
        check_layer_call(module, options)
        if type(attention_mask) is Labels:
            raise unsupported("a model that attends to positions other than its input tokens")
        if not torch.compiler.is_compiling():
            work.record_dense(query, gzattn_pass.length)
        own = _own_attention(module) if gzattn_pass.is_eager else sdpa_attention_forward
        return own(module, *inputs, attention_mask, scaling=scaling, **options)
    labels, cap = check_labels(attention_mask), float(options.get("softcap") or 0)
    check_layer_call(module, options)
    if torch.compiler.is_compiling() and not torch.is_grad_enabled():
        return _layer(*inputs, labels, gzattn_pass.ticket, _number(module), scaling, cap), None
    return _attend_eagerly(gzattn_pass, module, inputs, labels, scaling, cap), None


def _number(module: torch.nn.Module) -> int:
    number = getattr(module, "layer_idx", None)
    return -1 if number is None else number


def _own_attention(module: Any) -> Callable[..., tuple[Tensor, Tensor | None]]:
    if module.config._attn_implementation != EAGER_NAME:
        return sdpa_attention_forward
    for kind in type(module).__mro__:
        if own := getattr(sys.modules[kind.__module__], "eager_attention_forward", None):
            return own
    raise unsupported(f"{type(module).__name__} under eager attention", "load it with sdpa")


@torch.compiler.disable
def _attend_eagerly(
    forward_pass: ForwardPass,
    module: torch.nn.Module,
    inputs: tuple[Tensor, Tensor, Tensor],
    labels: Tensor,
    scale: float | None,
    cap: float,
) -> Tensor:
    return forward_pass.attend(*inputs, labels, _number(module), scale, cap)


# A break in the graph here would have each layer compiled anew, for its place in the cache.
@torch.library.custom_op("gzattn::hf_layer", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,))
def _layer(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    labels: Tensor,
    ticket: Tensor,
    layer: int,
    scale: float | None,
    cap: float,
) -> Tensor:
    out = PASSES[int(ticket)].attend(q, k, v, labels, layer, scale, cap)
    return out.to(v.dtype).view(-1).view(out.shape)


@_layer.register_fake
def _(q: Tensor, k: Tensor, v: Tensor, *rest: Any) -> Tensor:
    return v.new_empty((q.shape[0], q.shape[2], q.shape[1], v.shape[3]))
