"""Compression-guided sparse attention.

The names in `__all__`, `gzattn.nn`, `gzattn.hf`, `gzattn.llama` and the command line are the
public interface. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gzattn import _startup  # before PyTorch is loaded
from gzattn.errors import GzattnError, GzattnWarning

if _startup.needs_torch():  # not on first use, since a saved program needs our operators
    from gzattn.attention import Cache, attention
    from gzattn.masks import Mask, build_mask

if TYPE_CHECKING:
    from gzattn import hf as hf
    from gzattn import llama as llama
    from gzattn import nn as nn
    from gzattn.lm.training import load

    __version__: str

__all__ = ["Cache", "GzattnError", "GzattnWarning", "Mask", "attention", "build_mask", "load"]


def __getattr__(name: str) -> Any:
    """Training, the modules and the adapters are imported on first use."""
    if name == "load":
        return importlib.import_module("gzattn.lm.training").load
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("gzattn")
    if name in ("hf", "llama", "nn"):
        return importlib.import_module(f"gzattn.{name}")
    raise AttributeError(f"module 'gzattn' has no attribute {name!r}")
