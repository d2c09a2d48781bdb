"""Switching a model's attention on and off, and the hooks around its forward pass."""

import copy
import inspect
from typing import Any

import torch
from transformers import (
    AttentionInterface,
    AttentionMaskInterface,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from gzattn._compile import eager
from gzattn.attention.api import BACKENDS
from gzattn.errors import GzattnError, warn
from gzattn.hf import history, interface
from gzattn.hf.scores import TokenScorer
from gzattn.hf.support import check_model, check_model_call, unsupported
from gzattn.hf.vocabulary import token_bytes
from gzattn.masks import MaskConfig
from gzattn.masks.scorers import Scorer

NAME = "gzattn"
AttentionInterface.register(NAME, interface.attend)
AttentionMaskInterface.register(NAME, interface.label_positions)


def enable(
    model: torch.nn.Module,
    tokenizer: PreTrainedTokenizerBase,
    method: str = "gzip-topk",
    *,
    block_size: int = 32,
    window: int = MaskConfig.window,
    scorer: str | Scorer = MaskConfig.scorer,
    top_k: int = 4,
    sinks: int = 1,
    split_heads: bool = False,
    seed: int = MaskConfig.mask_seed,
    backend: str = "auto",
) -> None:
    """Switch a causal language model to block-sparse attention, in place.

    The settings are those of `gzattn.build_mask`, but a block is `block_size` tokens, and its score
    is the compressed size of their bytes over the number of bytes. The defaults suit a model that
    was trained with dense attention. Calling again replaces the settings.
    """
    config = MaskConfig(**MaskConfig.among(locals()), mask_seed=seed)
    config.start()  # refuses a method that has no mask
    if backend not in BACKENDS:
        raise GzattnError(f"unknown backend {backend!r}: choose from {', '.join(BACKENDS)}")
    decoder = _decoder(model)
    check_model(decoder)
    token_scorer = TokenScorer(config, token_bytes(tokenizer) if config.scored else {})
    if not config.rule.causal:
        warn(
            f"method {method!r} lets later tokens change earlier logits, and cannot continue from "
            "a cache: use gzip-topk or gzip-causal unless you are reproducing the paper"
        )
    disable(model)
    _unshare_config(model)
    stock = decoder.config._attn_implementation
    decoder.set_attn_implementation(NAME)
    if decoder.config._attn_implementation != NAME:
        raise unsupported(f"{type(decoder).__name__}, which does not use AttentionInterface")
    # A model built from an enabled model's config has no stock attention to go back to.
    hooks = _Hooks(decoder, token_scorer, backend, None if stock == NAME else stock)
    vars(decoder)[_Hooks.ATTRIBUTE] = hooks


def disable(model: torch.nn.Module) -> None:
    """Give the model back the attention that it had before `enable`. Harmless if not enabled."""
    decoder = _decoder(model)
    hooks = vars(decoder).pop(_Hooks.ATTRIBUTE, None)
    for handle in hooks.handles if hooks else ():
        handle.remove()
    if decoder.config._attn_implementation == NAME:
        if not hooks:  # an enabled model has its own config, which its outer parts must keep too
            _unshare_config(model)
        stock = hooks.stock if hooks else None
        decoder.set_attn_implementation(stock or decoder.get_correct_attn_implementation(None))


def _decoder(model: torch.nn.Module) -> PreTrainedModel:
    """The innermost model that holds the token embeddings: every head calls it with the ids."""
    modules = model.modules() if isinstance(model, torch.nn.Module) else ()
    models = [module for module in modules if isinstance(module, PreTrainedModel)]
    if not models:
        raise GzattnError(
            f"model must be a transformers model, not {type(model).__name__}: "
            "load one with AutoModelForCausalLM.from_pretrained"
        )
    if models[0].config.is_encoder_decoder:
        return models[0]
    embeddings = models[0].get_input_embeddings()
    return [inner for inner in models if embeddings in inner.modules()][-1]


def _unshare_config(model: torch.nn.Module) -> None:
    """The attention's name lives in the config, which other models may have been built from."""
    copies: dict[int, Any] = {}
    for module in model.modules():
        if isinstance(vars(module).get("config"), PreTrainedConfig):
            module.config = copy.deepcopy(module.config, copies)


class _Hooks:
    """Holds settings only. Its hooks are bound methods, so they follow a copy of the model."""

    ATTRIBUTE = "_gzattn_hooks"

    def __init__(
        self, decoder: PreTrainedModel, scorer: TokenScorer, backend: str, stock: str | None
    ) -> None:
        self.scorer, self.backend, self.stock = scorer, backend, stock
        self.parameters = list(inspect.signature(decoder.forward).parameters)
        self.handles = [
            decoder.register_forward_pre_hook(self.before, with_kwargs=True),
            decoder.register_forward_hook(self.after, with_kwargs=True),
        ]

    @eager
    def before(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any]
    ) -> tuple[tuple, dict[str, Any]] | None:
        if decoder.config._attn_implementation != NAME:  # changed by set_attn_implementation
            return None
        arguments = dict(zip(self.parameters, args, strict=False)) | kwargs
        check_model_call(decoder, arguments)
        forward_pass = interface.ForwardPass(self.scorer, self.backend)
        config = self.scorer.config
        if config.scored:
            ids = arguments.get("input_ids")
            if ids is None:
                raise unsupported(
                    f"inputs_embeds without input_ids under {config.method}, which scores tokens",
                    "pass input_ids, or choose a method such as local",
                )
            forward_pass.ids = ids = ids.reshape(-1, ids.shape[-1]).long()
            if (cache := history.find_cache(*arguments.values())) is not None:
                if not config.rule.causal and cache.get_seq_length() > 0:
                    raise unsupported(
                        f"continuing from a cache under {config.method}, which reads later tokens",
                        "generate with gzip-causal or gzip-topk",
                    )
                recalled = history.recall(cache, ids, self.scorer.identity)
                forward_pass.ids, forward_pass.known = recalled
        return args, kwargs | {"gzattn_pass": forward_pass}

    @eager
    def after(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any], output: Any
    ) -> None:
        forward_pass = kwargs.get("gzattn_pass")
        if forward_pass is None:
            return
        if not forward_pass.bands:
            raise unsupported(f"{type(decoder).__name__}, whose layers never called its attention")
        results = output.values() if isinstance(output, dict) else output
        cache = history.find_cache(*args, *kwargs.values(), *results)
        if cache is not None and forward_pass.ids is not None:
            history.remember(cache, forward_pass.ids, self.scorer.identity, forward_pass.scores)
