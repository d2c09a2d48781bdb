"""Attention step by step. A `Cache` has bands of rows, and a band has groups of heads."""

from gzattn.attention.cache.cache import Cache

__all__ = ["Cache"]
