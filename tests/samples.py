"""Text for tests, from the documentation that every Python carries."""

from pydoc_data.topics import topics

_TEXT = " ".join(" ".join(topics[name].split()) for name in sorted(topics)).encode(
    "ascii", "ignore"
)


def prose(length, start=0):
    assert start + length <= len(_TEXT)
    return _TEXT[start : start + length]
