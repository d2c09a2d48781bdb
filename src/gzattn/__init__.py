"""Compression-guided sparse attention.

The names in `__all__`, `gzattn.hf` and the command line are the public interface. Every other
module is internal.
"""

from gzattn.attention import attention
from gzattn.errors import GzattnError, GzattnWarning
from gzattn.masks import Mask, build_mask

__all__ = ["GzattnError", "GzattnWarning", "Mask", "attention", "build_mask"]
