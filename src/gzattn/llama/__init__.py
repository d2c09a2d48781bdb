"""Run llama.cpp with gzattn's attention."""

from gzattn.llama.backend import disable, enable

__all__ = ["disable", "enable"]
