"""The byte-level language model, and decoding from it."""

from gzattn.lm.model.config import START, ModelConfig
from gzattn.lm.model.generation import ByteLM

__all__ = ["START", "ByteLM", "ModelConfig"]
