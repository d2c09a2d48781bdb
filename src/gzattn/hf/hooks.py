"""The hooks around the forward pass of a switched model."""

import inspect
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from transformers import Cache, PreTrainedModel

from gzattn._compile import recorder, refuse
from gzattn.attention.cache.bucket import CacheConfig
from gzattn.hf import layers, stored
from gzattn.hf.forward import Context, ForwardPass, Memo, reads_ids
from gzattn.hf.interface import EAGER_NAME, NAMES
from gzattn.hf.pruning import PruningCache
from gzattn.hf.support import check_mask_argument, check_model_call, kept_layers, unsupported

# A multimodal wrapper embeds the tokens itself, and its decoder gets only the result.
_WRAPPER_IDS: ContextVar[Tensor | None] = ContextVar("gzattn_wrapper_ids", default=None)


class Hooks:
    """Holds settings only. Its hooks are bound methods, so they follow a copy of the model."""

    ATTRIBUTE = "_gzattn_hooks"

    def __init__(
        self,
        decoder: PreTrainedModel,
        wrappers: Sequence[PreTrainedModel],
        config: CacheConfig,
        stock: str | None,
        keywords: dict[str, Any],  # of `enable`, resolved
    ) -> None:
        self.config, self.stock, self.keywords = config, stock, keywords
        self.standing = None if reads_ids(config.mask) else ForwardPass(config, is_standing=True)
        self.parameters = list(inspect.signature(decoder.forward).parameters)
        attentions = [x for x in decoder.modules() if {"layer_idx", "is_causal"} <= vars(x).keys()]
        self.handles = [
            decoder.register_forward_pre_hook(self.before, with_kwargs=True),
            decoder.register_forward_hook(self.after, with_kwargs=True, always_call=True),
            *(x.register_forward_pre_hook(_note_cache, with_kwargs=True) for x in attentions[:1]),
        ]
        for wrapper in wrappers if reads_ids(config.mask) else ():
            self.handles += [
                wrapper.register_forward_pre_hook(_note_ids, with_kwargs=True),
                wrapper.register_forward_hook(_forget_ids, always_call=True),
            ]

    def before(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any]
    ) -> tuple[tuple, dict[str, Any]] | None:
        name = decoder.config._attn_implementation
        if name not in NAMES:  # changed by set_attn_implementation
            return None
        arguments = dict(zip(self.parameters, args, strict=False)) | kwargs
        check_model_call(decoder, arguments)
        context = Context(decoder.config, kept_layers(decoder.config), name == EAGER_NAME)
        cache, by = _find_cache(*arguments.values()), recorder()
        fixed = self.standing is not None and cache is not None and layers.is_static(cache)
        if by and not (fixed and "fullgraph" in by and not layers.adoptable(cache, context.kept)):
            refuse(
                f"{by} cannot record a model under gzattn.hf.enable, but for the steps of `auto` "
                "over a StaticCache that an uncompiled call began: read the prompt that way, use "
                "plain torch.compile, or call gzattn.hf.disable"
            )
        if fixed and torch.compiler.is_compiling():
            context.forward = self.standing
            context.take(cache)
        else:
            context = self._begin(decoder, arguments, context, cache)
        return args, kwargs | {"gzattn_pass": context}

    @torch.compiler.disable
    def _begin(
        self, decoder: PreTrainedModel, arguments: dict[str, Any], context: Context, cache: Any
    ) -> Context:
        ids, embeddings = arguments.get("input_ids"), arguments.get("inputs_embeds")
        count = 0 if embeddings is None else embeddings.shape[1]
        count = count if ids is None else ids.shape[-1]
        context.length = count + (0 if cache is None else layers.cached_length(cache))
        devices = {x.device for x in (decoder, ids, embeddings) if x is not None}  # if offloaded
        short = any(context.length <= stored.stock_length(decoder.config, x) for x in devices)
        if isinstance(cache, PruningCache):
            self._admit(cache, short)
        if short:
            if cache is not None and layers.is_static(cache):  # for the compiled steps to come
                layers.adopt(cache, decoder.config, context.kept)
            return context
        mask = check_mask_argument(arguments)
        if not reads_ids(self.config.mask):
            ids = None
        elif ids is None and ((ids := _WRAPPER_IDS.get()) is None or ids.shape[-1] != count):
            raise unsupported(
                "inputs_embeds without input_ids, as in prompt tuning, under "
                f"{self.config.mask.method}, which reads token ids",
                'pass input_ids, or use method="auto"',
            )
        ids = None if ids is None else ids.reshape(-1, count).long()
        context.forward = ForwardPass(self.config, ids, cache)
        if cache is not None:  # a layer stores its keys before it attends, which is too late
            context.forward.check_size(mask, context.length)
            context.take(cache)
        return context

    def _admit(self, cache: PruningCache, short: bool) -> None:
        if self.config.clustering or self.config.mask.method_class.linked:
            raise unsupported(
                "a PruningCache with links, summaries or opened blocks, which may read any key",
                "use the default cache, or a method such as gzip-topk",
            )
        if short and cache.columns is not None:
            raise unsupported("a dense start over keys that were freed", "use an empty cache")
        cache.check()
        cache.in_use = True

    def after(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any], output: Any
    ) -> None:
        """Without `output` the call has failed."""
        results = output.values() if isinstance(output, dict) else output or ()
        cache, context = _find_cache(*args, *kwargs.values(), *results), kwargs.get("gzattn_pass")
        if isinstance(cache, PruningCache):
            cache.in_use = False
        if context is None:
            return
        for layer in context.layers.values():
            layer.config = None
        if output is not None and not (context.forward and context.forward.is_standing):
            self._finish(decoder, context.forward, cache)

    @torch.compiler.disable
    def _finish(self, decoder: PreTrainedModel, forward: ForwardPass | None, cache: Any) -> None:
        if cache is not None:
            Memo.of(cache).note(decoder)
        if forward is not None:
            forward.finish(cache)


def _find_cache(*values: object) -> Any:
    # By type, because the argument is named `cache` or `past_key_values`.
    return next((value for value in values if isinstance(value, Cache)), None)


def _note_cache(attention: torch.nn.Module, args: tuple, kwargs: dict[str, Any]) -> None:
    """A model that is given no cache makes its own, which the first layer is the first to see."""
    context = kwargs.get("gzattn_pass")
    if torch.compiler.is_compiling() or not context or not context.forward or context.layers:
        return
    if (cache := _find_cache(*args, *kwargs.values())) is not None:
        context.take(cache)


@torch.compiler.disable
def _note_ids(wrapper: PreTrainedModel, args: tuple, kwargs: dict[str, Any]) -> None:
    ids = kwargs.get("input_ids", args[0] if args else None)
    if isinstance(ids, Tensor) and not ids.is_floating_point():
        _WRAPPER_IDS.set(ids)


@torch.compiler.disable
def _forget_ids(*_: Any) -> None:
    _WRAPPER_IDS.set(None)
