"""The byte-level language model, and decoding from it."""

from gzattn.lm.model.bytelm import ByteLM
from gzattn.lm.model.config import START, ModelConfig

__all__ = ["START", "ByteLM", "ModelConfig"]
