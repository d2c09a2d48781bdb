"""The mask function and the attention function that transformers calls.

The mask function may run outside the forward pass (generate does that for a static cache) and
never sees token ids. So it only describes padding and packing. The ids come in a Context, a
keyword argument that the model hands down to every layer and that gradient checkpointing replays.
"""

import sys
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import causal_mask_function, eager_mask, sdpa_mask

from gzattn.attention import work
from gzattn.errors import GzattnError
from gzattn.hf import stored
from gzattn.hf.forward import UNFILLED, Context, ForwardPass
from gzattn.hf.handles import OBJECTS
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


def make_mask(**arguments: Any) -> Tensor | None:
    config, local = arguments.get("config"), arguments.get("local_size") is not None
    # A multimodal wrapper writes a window as an overlay. A switched layer refuses such a mask.
    windowed = (local or arguments.get("use_vmap")) and config is not None and kept_layers(config)
    drafting = not local and arguments["kv_offset"]  # the model's multi-token layers
    if config is not None and (windowed or drafting):
        return _stock_mask(arguments)
    # The length of a static cache is a tensor, on which a compiled step cannot branch.
    if torch.compiler.is_compiling() and isinstance(arguments["q_offset"], Tensor) and not local:
        return Labels.of(_label_positions(None, **arguments))
    return _mask_by_length(arguments, local)


def _stock_mask(arguments: dict[str, Any]) -> Tensor | None:
    is_eager = arguments["config"]._attn_implementation == EAGER_NAME
    return (eager_mask if is_eager else sdpa_mask)(**arguments)


@torch.compiler.disable
def _mask_by_length(arguments: dict[str, Any], local: bool) -> Tensor | None:
    length = int(arguments["q_offset"]) + arguments["q_length"]
    if length <= stored.stock_length(arguments.get("config"), arguments["device"]):
        return _stock_mask(arguments)
    if local or arguments["kv_offset"]:
        # Some models build this mask without using it, so only a layer that gets it refuses.
        return Labels.of(torch.empty(arguments["batch_size"], 1, 1, 0, dtype=LABEL_DTYPE))
    return Labels.of(_label_positions(length, **arguments))


def _label_positions(
    length: int | None,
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
    """[batch, 1, 1, kv_length]: 0 at padding, UNFILLED after the queries, and elsewhere the
    sequence's number within its row.

    With four dimensions, transformers takes it for a finished mask and passes it on unchanged.
    """
    if use_vmap:
        raise unsupported("a mask with a custom overlay")
    if length is not None and length > kv_length:
        raise GzattnError(
            f"{length} tokens do not fit a cache or an attention_mask of length {kv_length}: "
            "make it longer"
        )
    labels = torch.ones(batch_size, kv_length, dtype=LABEL_DTYPE, device=device)
    if mask_function is not causal_mask_function:
        rows = torch.arange(batch_size, device=device)[:, None]
        head = rows.new_zeros(())
        later = torch.arange(1, length or kv_length, device=device)[None]
        sees_previous = mask_function(rows, head, later, later - 1)
        if (sees_previous & mask_function(rows, head, later - 1, later)).any():
            raise unsupported("non-causal attention")
        labels[:, 1:length] += (~sees_previous).cumsum(1)
    if attention_mask is not None:
        if attention_mask.ndim != 2 or attention_mask.shape[1] < (length or 0):
            raise GzattnError(
                f"attention_mask has shape {list(attention_mask.shape)}: it must be "
                f"[{batch_size}, {length}], covering cached and new tokens"
            )
        labels *= F.pad(attention_mask.bool(), (0, kv_length - attention_mask.shape[1]))
    unfilled = torch.arange(kv_length, device=device) >= q_offset + q_length
    return labels.masked_fill(unfilled, UNFILLED).cpu()[:, None, None]


def attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor,
    scaling: float | None = None,
    gzattn_pass: Context | None = None,
    **options: Any,
) -> tuple[Tensor, Tensor | None]:
    inputs, context, is_stock = (query, key, value), gzattn_pass, type(attention_mask) is not Labels
    # Multi-token layers, which are a model of their own, get no context and a stock mask.
    if context is None and (not is_stock or (attention_mask is None and _is_eager(module))):
        raise GzattnError(
            f"gzattn's settings did not reach {type(module).__name__}: call gzattn.hf.enable "
            "on this very model and run it as model(...); if you did, a wrapper or the "
            "architecture drops keyword arguments, so call gzattn.hf.disable"
        )
    if context is None or (is_stock and _number(module) in context.kept):
        return _own_attention(module)(module, *inputs, attention_mask, scaling=scaling, **options)
    layer = context.layer_of(_number(module), key, value)
    # generate makes the mask of a compiled step outside it, and so can tell a short one.
    if context.forward is None or (is_stock and context.forward.is_standing):
        check_layer_call(module, options)
        if not is_stock:
            raise unsupported("a model that attends to positions other than its input tokens")
        if not torch.compiler.is_compiling():
            work.record_dense(query, context.length)
        if layer is not None:
            layer.store.is_lent = True
        own = _own_attention(module) if context.is_eager else sdpa_attention_forward
        return own(module, *inputs, attention_mask, scaling=scaling, **options)
    labels, cap = check_labels(attention_mask), float(options.get("softcap") or 0)
    check_layer_call(module, options)
    if layer is None and context.layers and context.forward.config.dtype:
        raise unsupported("cache_dtype in a model that transforms its cached keys", "leave it out")
    value_dim = 0 if layer is None else layer.store.value_dim
    if not torch.compiler.is_compiling() or torch.is_grad_enabled():
        return _attend(context.forward, *inputs, labels, layer, scaling, cap, value_dim), None
    handles = context.forward.handle, None if layer is None else layer.handle
    lent = layer is not None and layer.store.take_traced_loan()
    return _layer(*inputs, labels, *handles, scaling, cap, value_dim, lent), None


def _is_eager(module: Any) -> bool:
    return module.config._attn_implementation == EAGER_NAME


def _number(module: torch.nn.Module) -> int:
    number = getattr(module, "layer_idx", None)
    return -1 if number is None else number


def _own_attention(module: Any) -> Callable[..., tuple[Tensor, Tensor | None]]:
    if not _is_eager(module):
        return sdpa_attention_forward
    for kind in type(module).__mro__:
        if own := getattr(sys.modules[kind.__module__], "eager_attention_forward", None):
            return own
    raise unsupported(f"{type(module).__name__} under eager attention", "load it with sdpa")


_attend = torch.compiler.disable(ForwardPass.attend)


# A break in the graph here would have each layer compiled anew, for its place in the cache.
@torch.library.custom_op("gzattn::hf_layer", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,))
def _layer(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    labels: Tensor,
    forward: Tensor,
    layer: Tensor | None,
    scale: float | None,
    cap: float,
    value_dim: int,
    lent: bool,
) -> Tensor:
    """What a graph does to Python objects happens after it has run, so that comes as arguments."""
    own = None if layer is None else OBJECTS[int(layer)]
    if own is not None and lent:
        own.store.is_lent = True
    out = OBJECTS[int(forward)].attend(q, k, v, labels, own, scale, cap, value_dim)
    return out.to(q.dtype).view(-1).view(out.shape)


@_layer.register_fake
def _(q: Tensor, k: Tensor, v: Tensor, *rest: Any) -> Tensor:
    return q.new_empty((q.shape[0], q.shape[2], q.shape[1], rest[-2] or v.shape[3]))
