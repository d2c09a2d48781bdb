"""Refusing the models and calls whose attention gzattn would not reproduce."""

from typing import Any

import torch
from transformers import PreTrainedModel

from gzattn.errors import GzattnError
from gzattn.hf.history import find_cache

LABEL_DTYPE = torch.int32  # no stock mask has it, which tells our labels from a user's 4D mask

_LAYER_OPTIONS = {
    "sliding_window": "sliding-window attention",
    "softcap": "soft-capped attention",
    "s_aux": "learned attention sinks",
    "sinks": "learned attention sinks",
    "position_bias": "an attention bias",
    "head_mask": "head_mask",
    "indices": "a model that selects its own keys",
    "block_indices": "a model that selects its own keys",
}


def unsupported(what: str, remedy: str = "use the model's stock attention") -> GzattnError:
    return GzattnError(f"gzattn does not support {what}: {remedy}")


def check_model(decoder: PreTrainedModel) -> None:
    config = decoder.config
    if config.is_encoder_decoder or getattr(config, "add_cross_attention", False):
        raise unsupported("cross-attention, which is non-causal", "pass a decoder-only model")
    if not all(getattr(part, "is_causal", True) for part in (config, *decoder.modules())):
        raise unsupported("non-causal attention", "pass a causal language model")
    kinds = set(getattr(config, "layer_types", None) or ())
    if "sliding_attention" in kinds or (not kinds and getattr(config, "sliding_window", None)):
        raise unsupported(_LAYER_OPTIONS["sliding_window"])
    if others := kinds - {"full_attention"}:
        raise unsupported(f"layers of type {', '.join(sorted(others))}")
    if getattr(config, "attn_logit_softcapping", None) is not None:
        raise unsupported(_LAYER_OPTIONS["softcap"])


def check_model_call(decoder: PreTrainedModel, arguments: dict[str, Any]) -> None:
    """Runs before any layer, so a refused call leaves the cache as it was."""
    if arguments.get("output_attentions", decoder.config.output_attentions):
        raise unsupported(
            "output_attentions, as it never forms the weights",
            "call gzattn.hf.disable and use eager attention",
        )
    if arguments.get("is_causal") is False:
        raise unsupported("non-causal attention")
    mask = arguments.get("attention_mask")
    if len(getattr(mask, "shape", ())) == 4:
        check_labels(mask)
    if arguments.get("cu_seq_lens_q") is not None:
        _check_packing(decoder, arguments)


def _check_packing(decoder: PreTrainedModel, arguments: dict[str, Any]) -> None:
    """FlashAttention's boundaries count only where transformers finds them in position_ids too."""
    positions = arguments.get("position_ids")
    cached = arguments.get("use_cache")
    if (
        positions is None
        or _starts(positions) != arguments["cu_seq_lens_q"][:-1].tolist()
        or arguments.get("attention_mask") is not None
        or (decoder.config.use_cache if cached is None else cached)
        or find_cache(*arguments.values()) is not None
    ):
        raise unsupported(
            "packing by cu_seq_lens_q alone",
            "pass matching position_ids and use_cache=False, and no attention_mask or cache",
        )


def _starts(positions: torch.Tensor) -> list[int]:
    return (positions.diff(prepend=positions[:, :1]) != 1).flatten().nonzero()[:, 0].tolist()


def check_labels(mask: object) -> None:
    if not isinstance(mask, torch.Tensor) or mask.dtype != LABEL_DTYPE or mask.shape[1:3] != (1, 1):
        raise unsupported(
            "a 4D attention_mask made by the caller or the model",
            "give padding as a [batch, length] mask, or packed sequences as position_ids",
        )
    if mask.numel() == 0:
        raise unsupported("sliding-window or chunked attention")


def check_layer_call(module: torch.nn.Module, options: dict[str, Any]) -> None:
    if options.get("dropout"):
        raise unsupported(
            f"attention dropout ({options['dropout']}) in training",
            "load the model with attn_pdrop=0.0 (GPT-2) or attention_dropout=0.0, or call .eval()",
        )
    causal = options.get("is_causal")
    if not (getattr(module, "is_causal", True) if causal is None else causal):
        raise unsupported("non-causal attention")
    for name, what in _LAYER_OPTIONS.items():
        if options.get(name) is not None:
            raise unsupported(what)
