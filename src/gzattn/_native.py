"""The compiled module, which an installation without a compiler lacks."""

import importlib
from typing import Any

kernel: Any = None
MISSING = ""  # or why it is
try:
    kernel = importlib.import_module("gzattn._kernel")
except ImportError as error:
    MISSING = (
        f"gzattn's C++ kernel is not available ({error}; to build it, reinstall gzattn with "
        "GCC or Clang present)"
    )
