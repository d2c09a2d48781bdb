"""What the formats of records share: each record gives one document."""

import json
from collections.abc import Iterator
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data.formats import fields
from gzattn.lm.data.formats.base import Document, Format, Unclear
from gzattn.lm.data.formats.fields import MISSING, field_names
from gzattn.lm.data.options import DEFAULT_FIELD

_MAX_NAMES = 100  # a file may give each record keys of its own


class Records(Format):
    has_records = True
    unit: str  # what a message calls a record

    def records(self) -> Iterator[tuple[int, Any]]:
        """Each with its number, in `unit`s."""
        raise NotImplementedError

    def guessed(self) -> bool:
        """Whether only the content suggests that this file holds records."""
        return False

    def documents(self) -> Iterator[Document]:
        total, record = 0, None
        self._seen: set[str] = set()
        for index, (number, record) in enumerate(self.records()):
            where = f"{self.stream.name}, {self.unit} {number}"
            try:
                value = self._value(self._as_object(record))
            except GzattnError as error:
                if index or not self.guessed():
                    raise GzattnError(f"{where}: {error}") from error
                # Settings or a vocabulary, which the head was too short or too shallow to show.
                raise Unclear(f"{error}; --format text reads all of it") from error
            content = self.content(value, where)
            self.stream.allowance.check(total := total + len(content))
            yield number, [content]
        # Some records may lack one of several fields. If all do, its name is mistyped.
        if self.options.field != DEFAULT_FIELD and self._seen:
            joined = fields.wanted(dict.fromkeys(self._seen), self.options)
            if absent := [name for name in joined if name not in self._seen]:
                names = list(field_names(record))
                raise GzattnError(f"{self.stream.name}: {no_field(absent[0], names)}")

    def _as_object(self, record: Any) -> dict[str, Any]:
        if isinstance(record, dict):
            return record
        field, remedy = self.options.field, ""
        chat = isinstance(record, list) and all(map(fields.is_message, record))
        if fields.is_null(record) or (field == DEFAULT_FIELD and (chat or type(record) is str)):
            return {field: record}
        if isinstance(record, list) and record:  # a row without names
            if field[:1].isdecimal():
                return {str(column): cell for column, cell in enumerate(record)}
            longest = max(range(len(record)), key=lambda column: len(str(record[column])))
            remedy = f", or name a column by its number, as in --field {longest}"
        example = json.dumps({field: "..."})
        raise GzattnError(f"not a JSON object; write each {self.unit} as {example}{remedy}")

    def _value(self, record: dict[str, Any]) -> str | bytes:
        names = fields.wanted(record, self.options)
        if len(self.unread) < _MAX_NAMES:
            read = {*names, *(name.partition(".")[0] for name in names)}
            others = (key for key in record if key not in read)
            self.unread.update(key for key in others if isinstance(record[key], str | list | dict))
        found: dict[str, list[str]] = {}
        for name in names:
            value = None
            try:
                if (value := fields.follow(record, name)) is MISSING:
                    continue
                self._seen.add(name)
                if isinstance(value, bytes) and len(names) == 1:
                    return value
                joined = (record.get(other, MISSING) for other in names)
                if any(isinstance(cell, str) or fields.is_null(cell) for cell in joined):
                    value = fields.spelled(value)  # a number beside text: the answer to a sum
                found[name] = list(filter(None, fields.texts(value)))
            except (TypeError, RecursionError) as error:
                inner = next(field_names(value, f"{name}."))
                one_row = inner.rpartition(".")[2].isdecimal()
                example = "" if inner == name or one_row else f", such as {inner}"
                raise GzattnError(
                    f"{name!r} is not a string: choose another with --field{example}"
                ) from error
        if not found:
            raise GzattnError(no_field(self.options.field, list(field_names(record))))
        if self.options.field == DEFAULT_FIELD:
            found = fields.without_repeats(found)
        return "\n".join(piece for pieces in found.values() for piece in pieces)


def no_field(
    field: str, names: list[str], remedy: str = "leave the file out with --exclude"
) -> str:
    present = ", ".join(repr(name[:40]) for name in names[:10]) or "none"
    return f"no field {field!r} (it has {present}): choose one with --field, or {remedy}"


def without_field(kind: str, field: str, names: list[str]) -> Unclear:
    return Unclear(f"{kind} with {no_field(field, names, 'pass --format text to read all of it')}")
