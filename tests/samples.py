"""The methods' names, and text from the documentation that every Python carries."""

from pydoc_data.topics import topics

from gzattn.masks import METHODS

_TEXT = " ".join(" ".join(topics[name].split()) for name in sorted(topics)).encode(
    "ascii", "ignore"
)


def prose(length, start=0):
    assert start + length <= len(_TEXT)
    return _TEXT[start : start + length]


MODEL_METHODS = list(METHODS)
MASK_METHODS = [name for name, method in METHODS.items() if not method.learned]
CAUSAL_METHODS = [name for name in MASK_METHODS if METHODS[name].causal]
