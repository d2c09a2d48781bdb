"""JSON, JSON Lines and notebooks. Only one value at a time is in memory."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data.decoding import encode, normalise
from gzattn.lm.data.fields import MISSING, follow, is_message, wanted
from gzattn.lm.data.format import Document, Format
from gzattn.lm.data.records import Records
from gzattn.lm.data.streams import HEAD_BYTES, check_record

_DECODER = json.JSONDecoder(parse_int=float)  # int() refuses very long numbers

_SPACE = re.compile(r"[\s\ufeff]*")  # `cat` leaves byte-order marks in the middle
_OPENING = re.compile(r'\s*(\{\s*"|\[(?:[\s\[,\d.+-]|null|NaN|true|false)*+["{])')
_NOTEBOOK = re.compile(r'\s*\{\s*("nbformat"\s*:|"cells"\s*:\s*\[\s*\{.*?"cell_type")', re.DOTALL)
_INLINE_DATA = re.compile(r"data:[\w/+.-]+;base64,[A-Za-z0-9+/=]+")


def _runs_out(error: Exception) -> bool:
    """Whether more text could mend the error. No token but a string is long."""
    return isinstance(error, json.JSONDecodeError) and (
        error.msg.startswith("Unterminated") or len(error.doc) - error.pos < 16
    )


class _Cursor:
    """A place in JSON text, of which only the value at hand is in memory."""

    def __init__(self, texts: Iterable[str], name: str) -> None:
        self._texts, self._name = iter(texts), name
        self._text, self._at, self.line = "", 0, 1

    def _move(self, to: int) -> None:
        self.line, self._at = self.line + self._text.count("\n", self._at, to), to

    def _more(self) -> bool:
        """Doubles what is held, so that a long value is parsed only a few times."""
        parts = [self._text[self._at :]]
        check_record(missing := len(parts[0]), f"{self._name}, line {self.line}")
        while missing >= 0 and (text := next(self._texts, "")):
            parts.append(text)
            missing -= len(text)
        if len(parts) > 1:
            self._text, self._at = "".join(parts), 0
        return len(parts) > 1

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while True:
            self._move(_SPACE.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._more():
                return self._text[self._at : self._at + 1]

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self._at += found
        return found

    def value(self) -> tuple[int, Any]:
        """With the line where it begins."""
        self.peek()
        while True:
            try:
                line, (value, end) = self.line, _DECODER.raw_decode(self._text, self._at)
                self._move(end)
                return line, value
            except RecursionError as error:
                raise self.broken("nested too deeply") from error
            except json.JSONDecodeError as error:
                if not (_runs_out(error) and self._more()):
                    self._move(error.pos)
                    near = self._text[error.pos : error.pos + 20]
                    raise self.broken(f"{error.msg.removesuffix(' at')} at {near!r}") from error

    def items(self) -> Iterator[tuple[int, Any]]:
        """Those of the array that has just begun."""
        while not self.take("]"):
            yield self.value()
            if not self.take(",") and self.peek() != "]":
                raise self.broken("Expecting ',' or ']'")

    def broken(self, cause: str) -> GzattnError:
        return GzattnError(
            f"{self._name}, line {self.line}: broken JSON ({cause}); mend it, get a new copy, "
            "or pass --format text"
        )


class Notebook(Format):
    name = label = "notebook"
    suffixes = (".ipynb",)

    def sniff(self, head: str) -> bool:
        return bool(_NOTEBOOK.match(head))

    def documents(self) -> Iterator[Document]:
        """What was typed into the cells, a blank line between them: no outputs, and no pictures."""
        name = self.stream.name
        _, notebook = (cursor := _Cursor(self.text(), name)).value()
        if cursor.peek():
            raise cursor.broken("it goes on after its notebook")
        try:
            cells = ["".join(cell["source"]) for cell in notebook["cells"]]
        except (KeyError, TypeError) as error:
            raise GzattnError(
                f"{name} is no notebook of format 4: save it again with Jupyter, "
                "or pass --format text"
            ) from error
        text = _INLINE_DATA.sub("", "\n\n".join(filter(None, cells)))
        yield 0, [encode(text if self.options.raw else normalise(text), name)]


class JsonLines(Records):
    """Values one after another, however they are laid out."""

    name, label = "jsonl", "JSON Lines"
    suffixes: tuple[str, ...] = (".jsonl", ".ndjson", ".jsonlines")

    def records(self) -> Iterator[tuple[int, Any]]:
        found = self._values(_Cursor(self.text(), self.stream.name))
        first = list(itertools.islice(found, 2))
        rows = self._frame(first[0][1]) if len(first) == 1 else []
        return enumerate(rows, 1) if rows else itertools.chain(first, found)

    def _values(self, cursor: _Cursor) -> Iterator[tuple[int, Any]]:
        """An array at the top gives its items. Among lines it is one record, such as a chat."""
        flatten = self.name == "json" or re.match(r'\s*\[\s*\{\s*"', self.head())
        while cursor.peek():
            yield from cursor.items() if flatten and cursor.take("[") else [cursor.value()]

    def _wanted(self, record: dict[str, Any]) -> list[Any]:
        found = (follow(record, name) for name in wanted(record, self.options))
        return [value for value in found if value is not MISSING]

    def _frame(self, value: Any) -> list[Any]:
        """The rows, if `value` is a whole table in one of pandas' orients."""
        if not isinstance(value, dict):
            return []
        if any(not isinstance(found, dict) or is_message(found) for found in self._wanted(value)):
            return []  # a record
        if isinstance(data := value.get("data"), list):
            columns = value.get("columns")
            if isinstance(columns, list) and all(isinstance(row, list) for row in data):  # split
                names = [f"{name:g}" if type(name) is float else str(name) for name in columns]
                return [dict(zip(names, row, strict=False)) for row in data]
            return data if isinstance(value.get("schema"), dict) else []  # table
        cells = list(value.values())
        if not all(isinstance(cell, dict) for cell in cells):
            return []
        inner = dict.fromkeys(name for cell in cells for name in cell)
        # By column or by row? The wanted names tell; else numbers do; else rows are the many.
        outside, inside = (
            (bool(self._wanted(dict.fromkeys(names))), not _numbered(names), -len(names))
            for names in (value, inner)
        )
        labels = inner if outside >= inside else value
        even = all(len(cell) == len(inner) for cell in cells)
        if not (_numbered(labels) or (even and len(labels) > 1)):
            return []
        if labels is value:
            return cells
        return [{name: column.get(row) for name, column in value.items()} for row in inner]


def _numbered(labels: Iterable[str]) -> bool:
    return all(map(str.isdecimal, labels))


class Json(JsonLines):
    name, label, unit = "json", "JSON", "record"
    suffixes = (".json",)
    guessed = True

    def sniff(self, head: str) -> bool:
        """Not if prose follows, as on a page that begins with its settings."""
        if not (opening := _OPENING.match(head)):
            return False
        try:
            end = _DECODER.raw_decode(head, opening.start(1))[1]
            whole = head[end:].lstrip("\ufeff \t\n")[:1] in ("", "{")
        except (json.JSONDecodeError, RecursionError) as error:
            end = getattr(error, "pos", 0)
            whole = _runs_out(error) and len(self.stream.head) >= HEAD_BYTES
        return whole or f'"{self.options.field}"' in head[:end]

    def records(self) -> Iterator[tuple[int, Any]]:
        """By their number, since all may stand on one line."""
        return enumerate((record for _, record in super().records()), 1)
