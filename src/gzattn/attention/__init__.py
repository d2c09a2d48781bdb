"""One validating entry point. Every file here is imported, and each back end registers itself."""

import importlib
import pkgutil

from gzattn.attention.api import attention
from gzattn.attention.backend import Backend
from gzattn.attention.cache import Cache

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")

__all__ = ["Backend", "Cache", "attention"]
