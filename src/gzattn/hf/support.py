"""Refusing the models and calls whose attention gzattn would not reproduce."""

from typing import Any

import torch
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.cache_utils import Cache

from gzattn.errors import GzattnError

LABEL_DTYPE = torch.int32

_FULL = ("full_attention", "hybrid")
# These attend to a window, or not at all. Any other kind might read our labels as its mask.
_WINDOWS = ("sliding_attention", "chunked_attention", "hybrid_sliding")
_KEPT = (*_WINDOWS, "conv", "linear_attention", "mamba", "moe", "mlp")

_LAYER_OPTIONS = {
    "sliding_window": "sliding-window attention",
    "s_aux": "learned attention sinks",
    "sinks": "learned attention sinks",
    "position_bias": "an attention bias",
    "head_mask": "head_mask",
    "indices": "a model that selects its own keys",
    "block_indices": "a model that selects its own keys",
}


def unsupported(what: str, remedy: str = "use the model's stock attention") -> GzattnError:
    return GzattnError(f"gzattn does not support {what}: {remedy}")


class Labels(torch.Tensor):
    """Stands where a mask would. Attention that applied it to its scores would read the future, so
    it may not meet a tensor of floats."""

    plain: torch.Tensor

    @staticmethod
    def of(labels: torch.Tensor) -> "Labels":
        guarded = labels.as_subclass(Labels)
        guarded.plain = labels  # the compiler cannot undo as_subclass
        return guarded

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        others = [x for x in (*args, *(kwargs or {}).values()) if type(x) is not cls]
        if any(isinstance(x, torch.Tensor) and x.is_floating_point() for x in others):
            raise GzattnError(
                "a layer computes attention without gzattn, as it was added, replaced or patched, "
                "or applies the mask itself: call gzattn.hf.enable again, and gzattn.hf.disable if "
                "this error remains"
            )
        return super().__torch_function__(func, types, args, kwargs)


def layer_kinds(config: PreTrainedConfig) -> list[str]:
    if kinds := getattr(config, "layer_types", None):
        return list(kinds)
    kind = "chunked_attention" if getattr(config, "attention_chunk_size", None) else _FULL[0]
    kind = "sliding_attention" if getattr(config, "sliding_window", None) else kind
    return [kind] * config.num_hidden_layers


def kept_layers(config: PreTrainedConfig) -> tuple[int, ...]:
    """Those that keep their own attention. There must be others."""
    kinds = layer_kinds(config)
    if unknown := set(kinds).difference(_FULL, _KEPT):
        raise unsupported(f"layers of type {', '.join(sorted(unknown))}")
    kept = tuple(n for n, kind in enumerate(kinds) if kind in _KEPT)
    if len(kept) == len(kinds):
        raise unsupported("a model with only sliding-window or chunked attention, or recurrence")
    return kept


def check_model(decoder: PreTrainedModel) -> None:
    config = decoder.config
    if config.is_encoder_decoder or getattr(config, "add_cross_attention", False):
        raise unsupported("cross-attention, which is non-causal", "pass a decoder-only model")
    if not all(getattr(part, "is_causal", True) for part in (config, *decoder.modules())):
        raise unsupported("non-causal attention", "pass a causal language model")


def check_model_call(decoder: PreTrainedModel, arguments: dict[str, Any]) -> None:
    """Runs before any layer, so a refused call leaves the cache as it was."""
    if arguments.get("output_attentions", decoder.config.output_attentions):
        raise unsupported(
            "output_attentions, as it never forms the weights",
            "call gzattn.hf.disable and use eager attention",
        )
    if arguments.get("is_causal") is False:
        raise unsupported("non-causal attention")
    if arguments.get("cu_seq_lens_q") is not None:
        _check_packing(decoder, arguments)


def check_mask_argument(arguments: dict[str, Any]) -> Any:
    """Gives the mask that the switched layers go by."""
    mask = arguments.get("attention_mask")
    if isinstance(mask, dict):
        mask = mask.get(_FULL[0])
    if len(getattr(mask, "shape", ())) == 4:
        check_labels(mask)
    return mask


def _check_packing(decoder: PreTrainedModel, arguments: dict[str, Any]) -> None:
    """FlashAttention's boundaries count only where transformers finds them in position_ids too."""
    positions = arguments.get("position_ids")
    cached = arguments.get("use_cache")
    if (
        positions is None
        or _starts(positions) != arguments["cu_seq_lens_q"][:-1].tolist()
        or arguments.get("attention_mask") is not None
        or (decoder.config.use_cache if cached is None else cached)
        or any(isinstance(value, Cache) for value in arguments.values())
    ):
        raise unsupported(
            "packing by cu_seq_lens_q alone",
            "pass matching position_ids and use_cache=False, and no attention_mask or cache",
        )


def _starts(positions: torch.Tensor) -> list[int]:
    return (positions.diff(prepend=positions[:, :1]) != 1).flatten().nonzero()[:, 0].tolist()


def check_labels(mask: object) -> torch.Tensor:
    """Gives them as a plain tensor."""
    if mask is None:
        raise unsupported(
            "a layer that gets no attention_mask", "make its wrapper pass that argument on"
        )
    labels = getattr(mask, "plain", None)
    if labels is None and isinstance(mask, Labels):  # a copy, as on another device
        labels = mask.as_subclass(torch.Tensor)
    if labels is None or labels.dtype != LABEL_DTYPE:
        raise unsupported(
            "a 4D attention_mask made by the caller or the model",
            "give padding as a [batch, length] mask, or packed sequences as position_ids",
        )
    if labels.numel() == 0:
        raise unsupported("sliding-window or chunked attention")
    return labels


def check_layer_call(module: torch.nn.Module, options: dict[str, Any]) -> None:
    if options.get("dropout"):
        raise unsupported(
            f"attention dropout ({options['dropout']}) in training",
            "load the model with attn_pdrop=0.0 (GPT-2) or attention_dropout=0.0, or call .eval()",
        )
    causal = options.get("is_causal")
    if not (getattr(module, "is_causal", True) if causal is None else causal):
        raise unsupported("non-causal attention")
    for name in options:
        if name in _LAYER_OPTIONS and options[name] is not None:
            raise unsupported(_LAYER_OPTIONS[name])
