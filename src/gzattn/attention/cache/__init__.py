"""Attention step by step. A `Cache` has buckets of rows, and a bucket has groups of heads.

A host with its own kind of cache, such as transformers, uses `Store` and `Batch` instead.
"""

from gzattn.attention.cache.cache import Cache

__all__ = ["Cache"]
