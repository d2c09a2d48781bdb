"""Where transformers has no hook: wrappers around a few of its methods, installed on import.

Each leaves the call as it was unless it names gzattn, or concerns a switched model.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

from transformers import PreTrainedModel
from transformers.generation.continuous_batching import ContinuousMixin

from gzattn.hf import switch
from gzattn.hf.interface import NAME, NAMES
from gzattn.hf.support import unsupported

_SOURCE = ("cache_dir", "local_files_only", "revision", "subfolder", "token")


def _wraps(owner: type, name: str) -> Callable[[Callable[..., Any]], None]:
    """Puts a function in a method's place. It gets that method first, and then its arguments."""

    def install(wrapper: Callable[..., Any]) -> None:
        member = vars(owner)[name]
        original = getattr(member, "__func__", member)

        @functools.wraps(original)
        def method(*args: Any, **kwargs: Any) -> Any:
            return wrapper(original, *args, **kwargs)

        setattr(owner, name, classmethod(method) if isinstance(member, classmethod) else method)

    return install


def _names_us(request: Any) -> bool:
    """A request may be a dict with an entry for each part of the model."""
    return any(map(_names_us, request.values())) if isinstance(request, dict) else request == NAME


def _is_switched(model: PreTrainedModel) -> bool:
    parts = (part for part in model.modules() if isinstance(part, PreTrainedModel))
    return any(part.config._attn_implementation in NAMES for part in parts)


@_wraps(PreTrainedModel, "from_pretrained")
def _(original: Any, *args: Any, **kwargs: Any) -> Any:
    loaded = original(*args, **kwargs)
    model = loaded[0] if isinstance(loaded, tuple) else loaded  # as with output_loading_info
    if _is_switched(model):  # the Auto classes move the request into the config
        switch.restore(model, **{name: kwargs[name] for name in _SOURCE if name in kwargs})
    return loaded


@_wraps(PreTrainedModel, "_from_config")
def _(original: Any, cls: type, config: Any, *args: Any, **kwargs: Any) -> Any:
    if not _names_us(kwargs.get("attn_implementation")):
        return original(cls, config, *args, **kwargs)
    # The request is written into the config, which may be that of another model.
    model = original(cls, copy.deepcopy(config), *args, **kwargs)
    switch.restore(model)
    return model


@_wraps(PreTrainedModel, "set_attn_implementation")
def _(original: Any, model: Any, attn_implementation: Any, *args: Any, **kwargs: Any) -> None:
    if not _names_us(attn_implementation) or switch.SWITCHING.get():
        return original(model, attn_implementation, *args, **kwargs)
    if isinstance(attn_implementation, dict):
        others = {part: x for part, x in attn_implementation.items() if not _names_us(x)}
        original(model, others, *args, **kwargs)
    switch.restore(model)


@_wraps(ContinuousMixin, "init_continuous_batching")
def _(original: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
    if _is_switched(model):  # transformers might put a dense kernel in our place
        raise unsupported("continuous batching", "use generate, or call gzattn.hf.disable")
    return original(model, *args, **kwargs)
