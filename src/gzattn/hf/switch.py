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

from gzattn._compile import recorder, refuse
from gzattn.attention.backend import find as find_backend
from gzattn.attention.skipped import check_options
from gzattn.errors import GzattnError, warn
from gzattn.hf import history, interface
from gzattn.hf.caches import PruningCache
from gzattn.hf.forward import ForwardPass, Settings
from gzattn.hf.interface import EAGER_NAME, NAME, NAMES
from gzattn.hf.scores import TokenScorer
from gzattn.hf.support import check_model, check_model_call, kept_layers, layer_kinds, unsupported
from gzattn.hf.vocabulary import token_bytes
from gzattn.masks import MaskConfig
from gzattn.masks.config import config_from_keywords
from gzattn.masks.scorers import Scorer

for _name in NAMES:
    AttentionInterface.register(_name, interface.attend)
    AttentionMaskInterface.register(_name, interface.make_mask)

_OPENED_WITH_LINKS = 4
_DEFAULTS = MaskConfig("gzip-topk", 32, top_k=4, sinks=1, split_heads=False, min_match=1)


def enable(
    model: torch.nn.Module,
    tokenizer: PreTrainedTokenizerBase,
    method: str = _DEFAULTS.method,
    *,
    block_size: int = _DEFAULTS.block_size,
    window: int = MaskConfig.window,
    scorer: str | Scorer = MaskConfig.scorer,
    top_k: int = _DEFAULTS.top_k,
    sinks: int = _DEFAULTS.sinks,
    split_heads: bool = _DEFAULTS.split_heads,
    seed: int = MaskConfig.mask_seed,
    backend: str = "auto",
    links: int = MaskConfig.links,
    min_match: int = _DEFAULTS.min_match,
    reach: int = MaskConfig.reach,
    summaries: bool | None = None,
    open_blocks: int | None = None,
    **settings: Any,
) -> list[int]:
    """Switch a causal language model to sparse attention, in place. Gives the layers switched.

    The settings are those of `gzattn.build_mask`, but a block is `block_size` tokens, and its score
    is the compressed size of their bytes over the number of bytes. The defaults suit a model that
    was trained with dense attention. Calling again replaces the settings.

    `summaries` and `open_blocks` are those of `gzattn.attention`. They default to True and 4 under
    `lz`, and are off under the methods without links.
    """
    config = config_from_keywords(MaskConfig.among(locals()) | {"seed": seed} | settings, _DEFAULTS)
    config.start()  # refuses a method that has no mask
    find_backend(backend)
    linked = config.method_class.linked
    skipping = check_options(
        linked if summaries is None else summaries,
        linked * _OPENED_WITH_LINKS if open_blocks is None else open_blocks,
        backend,
    )
    decoder = _decoder(model)
    check_model(decoder)
    kinds, kept = layer_kinds(decoder.config), kept_layers(decoder.config)
    switched = [n for n in range(len(kinds)) if n not in kept]
    capped = bool(getattr(decoder.config, "attn_logit_softcapping", None))
    if capped and backend not in ("auto", "sdpa"):
        raise unsupported(f"soft-capped attention in the {backend} back end", 'pass backend="sdpa"')
    token_scorer = TokenScorer(config, token_bytes(tokenizer) if config.scored else {})
    if not config.method_class.causal:
        warn(
            f"method {method!r} lets later tokens change earlier logits, and cannot continue from "
            "a cache: use gzip-topk or gzip-causal unless you are reproducing the paper"
        )
    if capped and backend == "auto":
        warn("the model caps its attention scores, so attention uses the slower sdpa back end")
    if kept:
        others = ", ".join(sorted({kinds[n] for n in kept}))
        warn(f"only layers {switched} are switched: those of type {others} stay as they are")
    disable(model)
    _unshare_config(model)
    stock = decoder.config._attn_implementation
    name = EAGER_NAME if kept and (stock == "eager" or capped) else NAME
    decoder.set_attn_implementation(name)
    if decoder.config._attn_implementation != name:
        raise unsupported(f"{type(decoder).__name__}, which does not use AttentionInterface")
    for own in _layer_configs(decoder):
        own._attn_implementation_internal = name
    vars(decoder)[_Hooks.ATTRIBUTE] = _Hooks(
        decoder, Settings(token_scorer, backend, skipping), stock
    )
    return switched


def disable(model: torch.nn.Module) -> None:
    """Give the model back the attention that it had before `enable`. Harmless if not enabled."""
    decoder = _decoder(model)
    hooks = vars(decoder).pop(_Hooks.ATTRIBUTE, None)
    for handle in hooks.handles if hooks else ():
        handle.remove()
    configs = [decoder.config, *_layer_configs(decoder)]
    if not hooks and any(config._attn_implementation in NAMES for config in configs):
        _unshare_config(model)  # an enabled model has its own, which its outer parts must keep too
    if decoder.config._attn_implementation in NAMES:
        stock = hooks.stock if hooks else None  # a model built from an enabled config has none
        decoder.set_attn_implementation(stock or decoder.get_correct_attn_implementation(None))
    for own in _layer_configs(decoder):
        if own._attn_implementation in NAMES:
            own._attn_implementation_internal = decoder.config._attn_implementation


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


def _layer_configs(decoder: PreTrainedModel) -> list[PreTrainedConfig]:
    """A copied layer has a config of its own, and looks there for its attention."""
    held = (vars(m) for m in decoder.modules() if {"layer_idx", "is_causal"} & vars(m).keys())
    return [own["config"] for own in held if isinstance(own.get("config"), PreTrainedConfig)]


class _Hooks:
    """Holds settings only. Its hooks are bound methods, so they follow a copy of the model."""

    ATTRIBUTE = "_gzattn_hooks"

    def __init__(self, decoder: PreTrainedModel, settings: Settings, stock: str | None) -> None:
        self.settings, self.stock = settings, stock
        self.parameters = list(inspect.signature(decoder.forward).parameters)
        self.handles = [
            decoder.register_forward_pre_hook(self.before, with_kwargs=True),
            decoder.register_forward_hook(self.after, with_kwargs=True, always_call=True),
        ]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model that the first release pickled has two settings, side by side."""
        if "settings" not in state:
            state["settings"] = Settings(state.pop("scorer"), state.pop("backend"), None)
        vars(self).update(state)

    def before(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any]
    ) -> tuple[tuple, dict[str, Any]] | None:
        if decoder.config._attn_implementation not in NAMES:  # changed by set_attn_implementation
            return None
        if by := recorder():
            refuse(
                f"{by} cannot record a model under gzattn.hf.enable, whose masks are built in "
                "Python for each input: call gzattn.hf.disable, or use plain torch.compile"
            )
        return args, kwargs | {"gzattn_pass": self._begin(decoder, args, kwargs)}

    @torch.compiler.disable
    def _begin(self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any]) -> ForwardPass:
        arguments = dict(zip(self.parameters, args, strict=False)) | kwargs
        check_model_call(decoder, arguments)
        ids = None
        if self.settings.reads_ids:
            if (ids := arguments.get("input_ids")) is None:
                raise unsupported(
                    "inputs_embeds without input_ids, as in prompt tuning, under "
                    f"{self.settings.scorer.config.method}, which reads token ids",
                    'pass input_ids, or choose a method such as "local" with summaries=True',
                )
            ids = ids.reshape(-1, ids.shape[-1]).long()
        cache = history.find_cache(*arguments.values())
        return ForwardPass(self.settings, kept_layers(decoder.config), ids, cache)

    @torch.compiler.disable
    def after(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any], output: Any
    ) -> None:
        """Without `output` the call has failed."""
        results = output.values() if isinstance(output, dict) else output or ()
        cache = history.find_cache(*args, *kwargs.values(), *results)
        if isinstance(cache, PruningCache):
            cache.in_use = False
        forward_pass = kwargs.get("gzattn_pass")
        if forward_pass is None or output is None:
            return
        if not forward_pass.plans:
            raise unsupported(f"{type(decoder).__name__}, whose layers never called its attention")
        forward_pass.finish(cache)
