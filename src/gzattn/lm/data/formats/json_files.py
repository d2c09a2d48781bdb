"""JSON Lines, JSON and notebooks. Only one value at a time is in memory."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data.formats.base import Document, Format, Text, Unclear
from gzattn.lm.data.formats.fields import (
    MISSING,
    field_names,
    follow,
    is_message,
    is_null,
    wanted,
)
from gzattn.lm.data.formats.records import Records, without_field
from gzattn.lm.data.streams import check_record

_DECODER = json.JSONDecoder(parse_int=float)  # int() refuses very long numbers

_LINE = re.compile(r"[\s\ufeff]*+([^\n]+)?")  # `cat` leaves byte-order marks in the middle
_SPACE = re.compile(r"[\s\ufeff]*")
_OBJECT = re.compile(r'(\[\s*)?(?=\{\s*")')
_ARRAY = re.compile(r'\[(?:[\s\[,\d.+-]|null|NaN|true|false)*+["{]')  # of strings, or of rows
_NOTEBOOK = re.compile(r'\{\s*("nbformat"\s*:|"cells"\s*:\s*\[\s*\{.*?"cell_type")', re.DOTALL)
_INLINE_DATA = re.compile(r"data:[\w/+.-]+;base64,[A-Za-z0-9+/=]+")


def whole_lines(texts: Iterable[str], name: str, ends: str = "\n") -> Iterator[str]:
    """`texts` cut anew, so that each piece stops at one of `ends`."""
    parts: list[str] = []
    size, number = 0, 1
    for text in itertools.chain(texts, "\n"):
        cut = max(map(text.rfind, ends)) + 1
        if cut:
            yield "".join([*parts, text[:cut]])
            parts, size, number = [], 0, number + text.count("\n")
        parts.append(text[cut:])
        size += len(parts[-1])
        check_record(size, f"{name}, line {number}")


def _broken(error: Exception, name: str, line: int, indent: int, remedy: str) -> GzattnError:
    """`line` and `indent` say where the text that was parsed begins."""
    if not isinstance(error, json.JSONDecodeError):
        return GzattnError(f"{name}, line {line}: the JSON is nested too deeply; remove it")
    column = error.colno + (indent if error.lineno == 1 else 0)
    where = f"{name}, line {line + error.lineno - 1}, column {column}"
    return GzattnError(f"{where}: broken JSON ({error.msg}); {remedy}")


def _runs_out(error: json.JSONDecodeError) -> bool:
    """Whether more text could mend the error. No token but a string is long."""
    return error.msg.startswith("Unterminated") or len(error.doc) - error.pos < 16


class _Cursor:
    """A place in JSON text, of which only the value at hand is in memory."""

    def __init__(self, texts: Iterable[str], name: str) -> None:
        self._texts, self._name = iter(texts), name
        self._text, self.at = "", 0
        self._line, self._indent = 1, 0  # of the start of `_text`

    def _more(self) -> bool:
        """Doubles what is held, so that a long value is parsed only a few times."""
        parts = [self._text[self.at :]]
        check_record(len(parts[0]), self._name)
        wanted = len(parts[0])
        while wanted >= 0 and (text := next(self._texts, "")):
            parts.append(text)
            wanted -= len(text)
        if len(parts) == 1:
            return False
        newline = self._text.rfind("\n", 0, self.at)
        self._indent = self.at - newline - 1 + (self._indent if newline < 0 else 0)
        self._line += self._text.count("\n", 0, self.at)
        self._text, self.at = "".join(parts), 0
        return True

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while True:
            self.at = _SPACE.match(self._text, self.at).end()  # type: ignore[union-attr]
            if self.at < len(self._text) or not self._more():
                return self._text[self.at : self.at + 1]

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self.at += found
        return found

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, self.at = _DECODER.raw_decode(self._text, self.at)
                return value
            except (json.JSONDecodeError, RecursionError) as error:
                if not (isinstance(error, ValueError) and _runs_out(error) and self._more()):
                    raise self.broken(error) from error

    def broken(self, error: Exception | None = None) -> GzattnError:
        error = error or json.JSONDecodeError("Expecting ',' or ']'", self._text, self.at)
        return _broken(error, self._name, self._line, self._indent, "mend it, or get a new copy")


def _numbered(labels: Iterable[str]) -> bool:
    return all(map(str.isdecimal, labels))


class Notebook(Format):
    name = label = "notebook"
    suffixes = (".ipynb",)

    def sniff(self, head: str, complete: bool) -> type[Format] | None:
        return Notebook if _NOTEBOOK.match(head.lstrip()) else None

    def documents(self) -> Iterator[Document]:
        """What was typed into the cells, a blank line between them: no outputs, and no pictures."""
        name = self.stream.name
        notebook = (cursor := _Cursor(self.text(), name)).value()
        if cursor.peek():
            raise GzattnError(
                f"{name} goes on after its notebook: keep one in each file, or pass --format text"
            )
        try:
            cells = ["".join(cell["source"]) for cell in notebook["cells"]]
        except (KeyError, TypeError) as error:
            raise GzattnError(
                f"{name} is no notebook of format 4: save it again with Jupyter, "
                "or pass --format text"
            ) from error
        yield 0, [self.content(_INLINE_DATA.sub("", "\n\n".join(filter(None, cells))), name)]


class Json(Records):
    name, label, unit = "json", "JSON", "record"
    suffixes: tuple[str, ...] = (".json",)
    trusts_suffix = False

    def guessed(self) -> bool:
        return self.options.format == "auto" and self.by_suffix is not JsonLines

    def sniff(self, head: str, complete: bool) -> type[Format] | None:
        found = self._first_record(text := head.lstrip(), complete)
        if not found and self._is_array(text, complete):
            return Json
        if found or not text or self.by_suffix is not Json:
            return found
        if self.options.raw:
            return Text
        raise Unclear("JSON, but not records; --format text reads it as it is")

    def _is_array(self, text: str, complete: bool) -> bool:
        if not _ARRAY.match(text) or self.by_suffix is JsonLines:
            return False
        try:
            _DECODER.decode(text)
        except (json.JSONDecodeError, RecursionError) as error:
            return isinstance(error, ValueError) and _runs_out(error) and not complete
        return True

    def _first_record(self, text: str, complete: bool) -> type[Format] | None:
        field, named = self.options.field, self.by_suffix
        if not (opening := _OBJECT.match(text)):
            return None
        try:
            record, end = _DECODER.raw_decode(text, opening.end())
        except json.JSONDecodeError as error:
            if _runs_out(error) and not complete:  # a record longer than the head
                return Json if opening[1] or "\n" in text else JsonLines
            if named is Json or (named is None and f'"{field}"' in text[: error.pos]):
                raise Unclear(
                    f"begins like JSON, but line {error.lineno} is broken: mend it, "
                    "or pass --format text"
                ) from error
            return None
        except RecursionError:
            return None
        after = text[end:].lstrip("\ufeff \t\r\n")[:1]
        if rows := self._frame(record, alone=not after):
            record = rows[0]
        lacking = named is not JsonLines and isinstance(record, dict) and not self._values(record)
        if not named and not opening[1] and after not in ("", "{"):
            if lacking:
                return None  # say, a page that begins with its settings
            raise Unclear("begins as JSON Lines and goes on as text: pass --format text or jsonl")
        if lacking:
            raise without_field("JSON", field, list(field_names(record)))
        return Json if opening[1] or rows or "\n" in text[:end] else JsonLines

    def _values(self, record: dict[str, Any]) -> list[Any]:
        found = (follow(record, name) for name in wanted(record, self.options))
        return [value for value in found if value is not MISSING]

    def _frame(self, value: Any, alone: bool) -> list[Any]:
        """The rows, if `value` is a whole table or column in one of pandas' orients."""
        if not (isinstance(value, dict) and value):
            return []
        if isinstance(value.get(self.options.field), str):  # the usual record, quickly
            return []
        if any(not isinstance(found, dict) or is_message(found) for found in self._values(value)):
            return []
        if isinstance(data := value.get("data"), list):
            columns = value.get("columns")
            if isinstance(columns, list) and all(isinstance(row, list) for row in data):  # split
                names = [f"{name:g}" if type(name) is float else str(name) for name in columns]
                return [dict(zip(names, row, strict=False)) for row in data]
            series = alone and value.keys() <= {"name", "index", "data"}
            return data if series or isinstance(value.get("schema"), dict) else []  # or table
        cells = list(value.values())
        if all(isinstance(cell, str) or is_null(cell) for cell in cells):  # a Series
            return cells if alone and _numbered(value) else []
        if not all(isinstance(cell, dict) for cell in cells):
            return []
        inner = dict.fromkeys(name for cell in cells for name in cell)
        # By column or by row? The wanted names tell; else numbers do; else rows are the many.
        outside, inside = (
            (bool(self._values(dict.fromkeys(names))), not _numbered(names), -len(names))
            for names in (value, inner)
        )
        labels = inner if outside >= inside else value
        even = all(len(cell) == len(inner) for cell in cells)
        if not (_numbered(labels) or (alone and even and len(labels) > 1)):
            return []
        if labels is value:
            return cells
        return [{name: column.get(row) for name, column in value.items()} for row in inner]

    def records(self) -> Iterator[tuple[int, Any]]:
        found = self.values()
        first = list(itertools.islice(found, 2))
        for number, value in itertools.chain(first, found):
            rows = self._frame(value, alone=len(first) == 1)
            yield from enumerate(rows or [value], number)

    def values(self) -> Iterator[tuple[int, Any]]:
        """However they are laid out. An array at the top gives its items."""
        cursor, numbers = _Cursor(self.text(), self.stream.name), itertools.count(1)
        while cursor.peek():
            if not cursor.take("["):
                yield next(numbers), cursor.value()
                continue
            while not cursor.take("]"):
                yield next(numbers), cursor.value()
                if not cursor.take(",") and cursor.peek() != "]":
                    raise cursor.broken()


class JsonLines(Json):
    name, label, unit = "jsonl", "JSON Lines", "line"
    suffixes = (".jsonl", ".ndjson", ".jsonlines")

    def values(self) -> Iterator[tuple[int, Any]]:
        """Only LF ends a line: U+2028 may stand in a string."""
        name, number = self.stream.name, 1
        for text in whole_lines(self.text(), name):
            counted = 0
            for match in _LINE.finditer(text):  # a run of blank lines is one step
                if line := match[1]:
                    number += text.count("\n", counted, match.start(1))
                    counted = match.start(1)
                    check_record(len(line), f"{name}, line {number}")
                    try:
                        yield number, _DECODER.decode(line)
                    except (json.JSONDecodeError, RecursionError) as error:
                        indent = counted - text.rfind("\n", 0, counted) - 1
                        remedy = "every line must be one whole object, so mend or remove it"
                        raise _broken(error, name, number, indent, remedy) from error
            number += text.count("\n", counted)
