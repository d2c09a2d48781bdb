"""The byte-level language model, and decoding from it."""

from gzattn.model.bytelm import ByteLM
from gzattn.model.cache import KVCache
from gzattn.model.config import MODEL_METHODS, START, ModelConfig

__all__ = ["MODEL_METHODS", "START", "ByteLM", "KVCache", "ModelConfig"]
