"""The formats that documents are stored in. Each is one subclass of `Format` in this folder."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):  # in order of name, which is that of `sniff`
    importlib.import_module(f"{__name__}.{_module.name}")
