"""Switching a model's attention on and off."""

import copy
import functools
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from transformers import (
    AttentionInterface,
    AttentionMaskInterface,
    AutoTokenizer,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from gzattn.attention.cache.bucket import CacheConfig
from gzattn.attention.cache.dtypes import cache_dtype_of
from gzattn.auto import AUTO, AUTO_MASK, AUTO_SETTINGS
from gzattn.errors import GzattnError, warn
from gzattn.hf import interface, stored
from gzattn.hf.forward import reads_ids
from gzattn.hf.hooks import Hooks
from gzattn.hf.interface import EAGER_NAME, NAME, NAMES
from gzattn.hf.scores import score_tokens
from gzattn.hf.support import check_model, kept_layers, layer_kinds, unsupported
from gzattn.hf.vocabulary import token_bytes
from gzattn.masks import METHODS, MaskConfig
from gzattn.masks.config import config_from_keywords
from gzattn.masks.scorers import Scorer

for _name in NAMES:
    AttentionInterface.register(_name, interface.attend)
    AttentionMaskInterface.register(_name, interface.make_mask)

SWITCHING = ContextVar("gzattn_switching", default=False)  # while we set the attention's name

_DEFAULTS = MaskConfig(
    block_size=AUTO_MASK["block_size"], top_k=4, sinks=1, split_heads=False, min_match=1
)
# What None stands for among the keywords of `enable`.
_PLAIN: dict[str, Any] = {
    "sinks": 1,
    "summaries": False,
    "open_blocks": 0,
    "cluster_span": 0,
    "open_share": 0.0,
    "dense_start": 0,
}
_WITH_LINKS: dict[str, Any] = _PLAIN | {"summaries": True, "open_blocks": 4}
_AUTO: dict[str, Any] = {"sinks": AUTO_MASK["sinks"]} | AUTO_SETTINGS


def enable(
    model: torch.nn.Module,
    tokenizer: PreTrainedTokenizerBase | None = None,
    method: str = AUTO,
    *,
    block_size: int = _DEFAULTS.block_size,
    window: int = MaskConfig.window,
    scorer: str | Scorer = MaskConfig.scorer,
    top_k: int = _DEFAULTS.top_k,
    sinks: int | None = None,
    split_heads: bool = _DEFAULTS.split_heads,
    seed: int = MaskConfig.mask_seed,
    backend: str = "auto",
    links: int = MaskConfig.links,
    min_match: int = _DEFAULTS.min_match,
    reach: int = MaskConfig.reach,
    summaries: bool | None = None,
    open_blocks: int | None = None,
    cluster_span: int | None = None,
    open_share: float | None = None,
    dense_start: int | None = None,
    cache_dtype: str | torch.dtype | None = None,
    **settings: Any,
) -> list[int]:
    """Switch a causal language model to sparse attention, in place. Gives the layers switched.

    Calling again replaces the settings, and `save_pretrained` stores them.

    Args:
        model: a decoder from transformers, or a model that holds one.
        tokenizer: needed only by the methods that score blocks, such as `gzip-topk`.
        method: "auto" is the one to use: a local window, and clusters of all earlier keys. Its
            settings may improve between releases. Any method of `gzattn.build_mask` serves too.
        block_size, window, scorer, top_k, split_heads, seed, links, min_match, reach, settings: as
            in `gzattn.build_mask`, but a block is made of tokens, and its score is the compressed
            size of their bytes over the number of bytes.
        sinks: first blocks that every query sees; by default 1, and 0 under `auto`.
        backend: as in `gzattn.attention`.
        summaries, open_blocks, cluster_span, open_share: as in `gzattn.attention`. `auto` has its
            own, and a smaller `open_share` makes it better and slower. `lz` has summaries and opens
            4 blocks. The other methods have none.
        dense_start: how many first positions attend exactly densely; 2,048 under `auto`, else 0.
        cache_dtype: under `auto`, the type in which a cache holds keys and values, as in
            `gzattn.Cache`. With "int8" it takes under 40% of the memory of a stock one in fp32.
    """
    given = dict(locals())
    mask_method = AUTO_MASK["method"] if method == AUTO else MaskConfig(method).start().name
    defaults = _AUTO if method == AUTO else _WITH_LINKS if METHODS[method].linked else _PLAIN
    own = {name: value if given[name] is None else given[name] for name, value in defaults.items()}
    of_mask = MaskConfig.among(given | own) | {"method": mask_method, "seed": seed} | settings
    config = config_from_keywords(of_mask, _DEFAULTS)
    options = {name: own[name] for name in AUTO_SETTINGS}
    resolved = CacheConfig.of(config, backend=backend, dtype=cache_dtype_of(cache_dtype), **options)
    if cache_dtype and (reads_ids(config) or not resolved.clustering):
        raise GzattnError(f'cache_dtype needs the method "auto", not {method!r}')
    decoder = decoder_of(model)
    check_model(decoder)
    if cache_dtype and getattr(decoder.config, "kv_lora_rank", None):
        raise unsupported("cache_dtype with latent attention", "leave it out")
    kinds, kept = layer_kinds(decoder.config), kept_layers(decoder.config)
    switched = [n for n in range(len(kinds)) if n not in kept]
    kernel_caps = resolved.is_paged and decoder.device.type == "cpu"
    capped = getattr(decoder.config, "attn_logit_softcapping", None) and not kernel_caps
    if capped and backend not in ("auto", "sdpa"):
        raise unsupported(f"soft-capped attention in the {backend} back end", 'pass backend="sdpa"')
    spellings = token_bytes(tokenizer) if config.scored else {}
    score = functools.partial(score_tokens, config, spellings)
    resolved = resolved._replace(score=score, holds_keys=False)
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
    _set_name(decoder, stock, own["dense_start"])
    wrappers = [x for x in _models(model) if decoder in x.modules() and x.config.sub_configs]
    keywords = {"seed": config.mask_seed} | own | config.flat() | {"backend": backend}
    del keywords["mask_seed"]
    if cache_dtype:
        keywords["cache_dtype"] = str(cache_dtype).removeprefix("torch.")
    keywords = {name: x.item() if isinstance(x, np.generic) else x for name, x in keywords.items()}
    hooks = Hooks(decoder, wrappers, resolved, stock, keywords | {"method": method})
    vars(decoder)[Hooks.ATTRIBUTE] = hooks
    stored.write(decoder.config, keywords)
    return switched


def settings_of(model: torch.nn.Module) -> dict[str, Any] | None:
    """The keywords that make `enable` do again what it did, or None if it is not in force."""
    decoder = decoder_of(model)
    hooks = vars(decoder).get(Hooks.ATTRIBUTE)
    return dict(hooks.keywords) if hooks and decoder.config._attn_implementation in NAMES else None


def restore(model: PreTrainedModel, **source: Any) -> None:
    """Serves a request for the attention named gzattn, with the stored settings or else `auto`.

    `source` holds the keywords of `from_pretrained` that say where the model's files lie.
    """
    decoder = decoder_of(model)
    if hooks := vars(decoder).get(Hooks.ATTRIBUTE):  # switched before, it keeps those settings
        return _set_name(decoder, hooks.stock, hooks.config.dense_start)
    _unshare_config(model)
    # The request has reached every part, a vision tower too, and `enable` starts from stock.
    for part in _models(model):
        if part.config._attn_implementation in NAMES:
            part.config._attn_implementation_internal = part.get_correct_attn_implementation(None)
    keywords = stored.read(decoder.config) or {"method": AUTO}
    scored = keywords["method"] != AUTO and MaskConfig(keywords["method"]).scored
    tokenizer = _saved_tokenizer(model.name_or_path, keywords["method"], source) if scored else None
    enable(model, tokenizer, **keywords)


def _saved_tokenizer(path: Any, method: str, source: dict[str, Any]) -> PreTrainedTokenizerBase:
    missing = GzattnError(
        f"the stored method {method} needs the tokenizer, which does not load from {path!r}: "
        "save it there, or pass it to gzattn.hf.enable"
    )
    try:
        tokenizer = AutoTokenizer.from_pretrained(path, **source)
    except (OSError, ValueError) as error:
        raise missing from error
    # Without its files, many a tokenizer loads all the same, and holds only its special tokens.
    if tokenizer.get_vocab().keys() <= tokenizer.get_added_vocab().keys():
        raise missing
    return tokenizer


def disable(model: torch.nn.Module) -> None:
    """Give the model back the attention that it had before `enable`. Harmless if not enabled."""
    decoder = decoder_of(model)
    hooks = vars(decoder).pop(Hooks.ATTRIBUTE, None)
    for handle in hooks.handles if hooks else ():
        handle.remove()
    configs = [decoder.config, *_layer_configs(decoder)]
    if not hooks and any(config._attn_implementation in NAMES for config in configs):
        _unshare_config(model)  # an enabled model has its own, which its outer parts must keep too
    vars(decoder.config).pop(stored.KEY, None)
    if decoder.config._attn_implementation in NAMES:
        stock = hooks.stock if hooks else None  # a model built from an enabled config has none
        decoder.set_attn_implementation(stock or decoder.get_correct_attn_implementation(None))
    for own in _layer_configs(decoder):
        if own._attn_implementation in NAMES:
            own._attn_implementation_internal = decoder.config._attn_implementation


def _set_name(decoder: PreTrainedModel, stock: str | None, dense_start: int) -> None:
    """Kept layers and the dense start must get the kind of mask that the stock model gave them."""
    eager = stock == "eager" or getattr(decoder.config, "attn_logit_softcapping", None)
    name = EAGER_NAME if eager and (dense_start or kept_layers(decoder.config)) else NAME
    token = SWITCHING.set(True)
    try:
        decoder.set_attn_implementation(name)
    finally:
        SWITCHING.reset(token)
    if decoder.config._attn_implementation != name:
        raise unsupported(f"{type(decoder).__name__}, which does not use AttentionInterface")
    for own in _layer_configs(decoder):
        own._attn_implementation_internal = name


def _models(model: torch.nn.Module) -> list[PreTrainedModel]:
    modules = model.modules() if isinstance(model, torch.nn.Module) else ()
    return [module for module in modules if isinstance(module, PreTrainedModel)]


def decoder_of(model: torch.nn.Module) -> PreTrainedModel:
    """The innermost model that holds the token embeddings."""
    models = _models(model)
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
