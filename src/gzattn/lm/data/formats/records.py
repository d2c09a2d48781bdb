"""Formats of records, and the text in a record: a field, a nested field, or a conversation."""

import json
from collections.abc import Iterator
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data.formats.base import Document, Format, Unclear

DEFAULT_FIELD = "text"
MISSING = object()
_CHATS = ("messages", "conversations", "conversation")
_MESSAGE_TEXT = ("content", "value", "text")


class Records(Format):
    """A format in which each record gives one document."""

    has_records = True
    unit: str  # what a message calls a record

    def guessed(self) -> bool:
        """Whether only the content suggests that this file holds records."""
        return False

    def records(self) -> Iterator[tuple[int, Any]]:
        """Each with its number, in `unit`s."""
        raise NotImplementedError

    def documents(self) -> Iterator[Document]:
        total = 0
        for index, (number, record) in enumerate(self.records()):
            where = f"{self.stream.name}, {self.unit} {number}"
            try:
                value = self._value(record)
            except GzattnError as error:
                if index or not self.guessed():
                    raise GzattnError(f"{where}: {error}") from error
                # Settings or a vocabulary, which the head was too short or too shallow to show.
                raise Unclear(f"{error}; --format text reads all of it") from error
            content = self.content(value, where)
            self.stream.allowance.check(total := total + len(content))
            yield number, [content]

    def _value(self, record: Any) -> str | bytes:
        field = self.options.field
        if not isinstance(record, dict):
            example = json.dumps({field: "..."})
            raise GzattnError(f"not a JSON object; write each {self.unit} as {example}")
        try:
            if (value := look_up(record, field)) is MISSING:
                raise GzattnError(no_field(field, list(field_names(record))))
            return value if isinstance(value, bytes) else text_of(value)
        except (TypeError, RecursionError) as error:
            inner = next(field_names(value, f"{field}."))
            example = "" if inner == field else f", such as {inner}"
            raise GzattnError(
                f"{field!r} is not a string: choose another with --field{example}"
            ) from error


def candidates(field: str) -> tuple[str, ...]:
    """The top-level names under which `look_up` may find `field`."""
    return (field, field.partition(".")[0], *(_CHATS if field == DEFAULT_FIELD else ()))


def look_up(record: dict[str, Any], field: str) -> Any:
    """The value of `field`, or MISSING. A conversation stands in for the default field."""
    value = _follow(record, field)
    if value is MISSING and field == DEFAULT_FIELD:
        chats = (record[name] for name in _CHATS if name in record)
        return next((chat for chat in chats if not isinstance(chat, dict)), MISSING)
    return value


def _follow(value: Any, path: str) -> Any:
    if value is None or not path:
        return value
    step, _, rest = path.partition(".")
    if isinstance(value, dict):
        if path in value:  # a name may hold a dot
            return value[path]
        return _follow(value[step], rest) if step in value else MISSING
    if not isinstance(value, list):
        return MISSING
    if step.isdecimal():
        return _follow(value[int(step)], rest) if int(step) < len(value) else None
    found = [item for item in (_follow(item, path) for item in value) if item is not MISSING]
    return found if found or not value else MISSING


def text_of(value: Any) -> str:
    """A list of strings or messages gives its texts, a line end between them. Else TypeError."""
    if value is None or isinstance(value, str):
        return value or ""
    if not isinstance(value, list):
        raise TypeError
    texts = (text_of(_message(item) if isinstance(item, dict) else item) for item in value)
    return "\n".join(filter(None, texts))


def _message(item: dict[str, Any]) -> Any:
    if item.keys().isdisjoint((*_MESSAGE_TEXT, "role", "type")):
        raise TypeError
    # A picture or a call of a tool has no text. In a table its other keys are there, but null.
    return next((item[key] for key in _MESSAGE_TEXT if item.get(key) is not None), None)


def field_names(value: Any, prefix: str = "") -> Iterator[str]:
    """As --field would name them, down to the third level."""
    if isinstance(value, list) and value:
        value = value[0]
    if isinstance(value, dict) and value and prefix.count(".") < 3:
        for name, inner in value.items():
            yield from field_names(inner, f"{prefix}{name}.")
    elif prefix:
        yield prefix[:-1]


def no_field(
    field: str, names: list[str], remedy: str = "leave the file out with --exclude"
) -> str:
    present = ", ".join(repr(name[:40]) for name in names[:10]) or "none"
    return f"no field {field!r} (it has {present}): choose one with --field, or {remedy}"


def without_field(kind: str, field: str, names: list[str]) -> Unclear:
    return Unclear(f"{kind} with {no_field(field, names, 'pass --format text to read all of it')}")
