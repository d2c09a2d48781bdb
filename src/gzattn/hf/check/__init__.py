"""What the switch costs a model on a text, and what it saves."""

from gzattn.hf.check.run import check

__all__ = ["check"]
