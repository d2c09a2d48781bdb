"""What the formats of records share: each record gives one document."""

import json
from collections.abc import Iterator
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data import fields
from gzattn.lm.data.decoding import NotText, decode, encode, encoding_of, normalise, preview
from gzattn.lm.data.fields import MISSING, field_names
from gzattn.lm.data.format import Document, Format, Unclear
from gzattn.lm.data.options import DEFAULT_FIELD
from gzattn.lm.data.streams import check_record


class Records(Format):
    has_records = True
    unit = "line"  # what a message calls a record
    guessed = False  # whether a file of this kind may as well hold settings or a vocabulary

    def records(self) -> Iterator[tuple[int, Any]]:
        """Each with its number, in `unit`s."""
        raise NotImplementedError

    def documents(self) -> Iterator[Document]:
        total, record, seen = 0, None, set[str]()
        for index, (number, record) in enumerate(self.records()):
            where = f"{self.stream.name}, {self.unit} {number}"
            try:
                value = self._value(self._as_object(record), seen)
            except GzattnError as error:
                if self.guessed and not index and self.options.format == "auto":
                    raise Unclear(f"{error}; --format text reads all of it") from error
                raise GzattnError(f"{where}: {error}") from error
            content = self._content(value, where)
            check_record(len(content), where)
            self.stream.allowance.check(total := total + len(content))
            yield number, [content]
        # Some records may lack one of several fields. If all do, its name is mistyped.
        if self.options.field != DEFAULT_FIELD and seen:
            joined = fields.wanted(dict.fromkeys(seen), self.options)
            if absent := [name for name in joined if name not in seen]:
                names = list(field_names(record))
                raise GzattnError(f"{self.stream.name}: {no_field(absent[0], names)}")

    def _content(self, value: str | bytes, where: str) -> bytes:
        """Treated as a text file would be."""
        if isinstance(value, str):
            return encode(value if self.options.raw else normalise(value), where)
        if self.options.raw:
            return value
        try:
            preview(value, self.options.encoding)
        except NotText as reason:  # it is one row, not the file, that holds no text
            raise GzattnError(f"{where}: {reason}") from reason
        encoding = encoding_of([value], self.options.encoding)
        return encode("".join(decode([value], encoding, where)), where)

    def _as_object(self, record: Any) -> dict[str, Any]:
        if isinstance(record, dict):
            return record
        field, is_list = self.options.field, isinstance(record, list)
        chat = is_list and all(map(fields.is_message, record))
        if fields.is_null(record) or (field == DEFAULT_FIELD and (chat or type(record) is str)):
            return {field: record}
        if is_list and field[:1].isdecimal():  # a row without names
            return {str(column): cell for column, cell in enumerate(record)}
        raise GzattnError(
            f"not a JSON object; write each record as {json.dumps({field: '...'})}, or name a "
            "column by its number, as in --field 1"
        )

    def _value(self, record: dict[str, Any], seen: set[str]) -> str | bytes:
        """Adds the fields that it finds to `seen`."""
        names = fields.wanted(record, self.options)
        found: dict[str, list[str]] = {}
        for name in names:
            value = None
            try:
                if (value := fields.follow(record, name)) is MISSING:
                    continue
                seen.add(name)
                if isinstance(value, bytes | str) and len(names) == 1:
                    return value
                joined = (record.get(other, MISSING) for other in names)
                if any(isinstance(cell, str) or fields.is_null(cell) for cell in joined):
                    value = fields.spelled(value)  # a number beside text: the answer to a sum
                found[name] = list(filter(None, fields.texts(value)))
            except (TypeError, RecursionError) as error:
                inner = next(field_names(value, f"{name}."))
                example = "" if inner == name else f", such as {inner}"
                raise GzattnError(
                    f"{name!r} is not a string: choose another with --field{example}"
                ) from error
        if not found:
            raise GzattnError(no_field(self.options.field, list(field_names(record))))
        if self.options.field == DEFAULT_FIELD:
            found = fields.without_repeats(found)
        return "\n".join(piece for pieces in found.values() for piece in pieces)


def no_field(field: str, names: list[str]) -> str:
    present = ", ".join(repr(name[:40]) for name in names[:10]) or "none"
    return f"no field {field!r} (it has {present}): choose one with --field"
