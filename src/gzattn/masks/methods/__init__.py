"""The methods. Every file here is imported, and each subclass of Method registers itself."""

import importlib
import pkgutil

from gzattn.masks.methods.base import METHODS, Method

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")

__all__ = ["METHODS", "Method"]
