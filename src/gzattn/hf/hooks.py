"""The hooks around the forward pass of a switched model."""

import inspect
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from gzattn._compile import recorder, refuse
from gzattn.errors import warn
from gzattn.hf import history, stored
from gzattn.hf.caches import PruningCache
from gzattn.hf.forward import ForwardPass, Settings, StockPass
from gzattn.hf.interface import EAGER_NAME, NAMES
from gzattn.hf.support import check_mask_argument, check_model_call, kept_layers, unsupported

# A multimodal wrapper embeds the tokens itself, and its decoder gets only the result.
_WRAPPER_IDS: ContextVar[Tensor | None] = ContextVar("gzattn_wrapper_ids", default=None)


class Hooks:
    """Holds settings only. Its hooks are bound methods, so they follow a copy of the model."""

    ATTRIBUTE = "_gzattn_hooks"
    keywords: dict[str, Any] | None = None  # of `enable`, resolved
    warned = False

    def __init__(
        self,
        decoder: PreTrainedModel,
        wrappers: Sequence[PreTrainedModel],
        settings: Settings,
        stock: str | None,
    ) -> None:
        self.settings, self.stock = settings, stock
        self.parameters = list(inspect.signature(decoder.forward).parameters)
        self.handles = [
            decoder.register_forward_pre_hook(self.before, with_kwargs=True),
            decoder.register_forward_hook(self.after, with_kwargs=True, always_call=True),
        ]
        for wrapper in wrappers if settings.reads_ids else ():
            self.handles += [
                wrapper.register_forward_pre_hook(_note_ids, with_kwargs=True),
                wrapper.register_forward_hook(_forget_ids, always_call=True),
            ]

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
    def _begin(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any]
    ) -> ForwardPass | StockPass:
        arguments = dict(zip(self.parameters, args, strict=False)) | kwargs
        check_model_call(decoder, arguments)
        ids, embeddings = arguments.get("input_ids"), arguments.get("inputs_embeds")
        cache, kept = history.find_cache(*arguments.values()), kept_layers(decoder.config)
        count = 0 if embeddings is None else embeddings.shape[1]
        count = count if ids is None else ids.shape[-1]
        length = count + (0 if cache is None else history.cached_length(cache))
        short = length <= stored.stock_length(decoder.config)
        if isinstance(cache, PruningCache):
            self._admit(cache, short)
        if short:
            is_eager = decoder.config._attn_implementation == EAGER_NAME
            return StockPass(length, kept, is_eager, isinstance(cache, PruningCache))
        mask = check_mask_argument(arguments)
        if not self.settings.reads_ids:
            ids = None
        elif ids is None and ((ids := _WRAPPER_IDS.get()) is None or ids.shape[-1] != count):
            raise unsupported(
                "inputs_embeds without input_ids, as in prompt tuning, under "
                f"{self.settings.scorer.config.method}, which reads token ids",
                'pass input_ids, or use method="auto"',
            )
        ids = None if ids is None else ids.reshape(-1, count).long()
        forward_pass = ForwardPass(self.settings, kept, ids, cache)
        if cache is not None:  # a layer stores its keys before it attends, which is too late
            forward_pass.check_size(mask, length)
        return forward_pass

    def _admit(self, cache: PruningCache, short: bool) -> None:
        if self.settings.clustering or self.settings.scorer.config.method_class.linked:
            raise unsupported(
                "a PruningCache with links, summaries or opened blocks, which may read any key",
                "use the default cache, or a method such as gzip-topk",
            )
        if short and cache.columns is not None:
            raise unsupported("a dense start over keys that were freed", "use an empty cache")
        cache.in_use = True

    def after(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any], output: Any
    ) -> None:
        forward_pass = kwargs.get("gzattn_pass")
        if not isinstance(forward_pass, StockPass) or forward_pass.pruning:
            self._finish(decoder, args, kwargs, output)

    @torch.compiler.disable
    def _finish(
        self, decoder: PreTrainedModel, args: tuple, kwargs: dict[str, Any], output: Any
    ) -> None:
        """Without `output` the call has failed."""
        results = output.values() if isinstance(output, dict) else output or ()
        cache = history.find_cache(*args, *kwargs.values(), *results)
        if isinstance(cache, PruningCache):
            cache.in_use = False
        forward_pass = kwargs.get("gzattn_pass")
        if not isinstance(forward_pass, ForwardPass) or output is None:
            return
        if not forward_pass.plans:
            raise unsupported(f"{type(decoder).__name__}, whose layers never called its attention")
        loses_much = not self.warned and forward_pass.loses_much()
        forward_pass.finish(cache)
        if loses_much:
            self.warned = True
            warn(
                f"at this length, {self.settings.scorer.config.method} with these settings loses "
                "many of a pretrained model's answers: measure that with `gzattn check`, or use "
                'gzattn.hf.enable(model, method="auto")'
            )


@torch.compiler.disable
def _note_ids(wrapper: PreTrainedModel, args: tuple, kwargs: dict[str, Any]) -> None:
    ids = kwargs.get("input_ids", args[0] if args else None)
    if isinstance(ids, Tensor) and not ids.is_floating_point():
        _WRAPPER_IDS.set(ids)


@torch.compiler.disable
def _forget_ids(*_: Any) -> None:
    _WRAPPER_IDS.set(None)
