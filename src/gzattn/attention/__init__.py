"""One validating entry point over the back ends."""

from gzattn.attention.api import attention

__all__ = ["attention"]
