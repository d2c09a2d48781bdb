"""JSON Lines, JSON and notebooks. Only one value at a time is in memory."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lm.data.formats.base import Document, Format, Text, Unclear
from gzattn.lm.data.formats.records import MISSING, Records, field_names, look_up, without_field
from gzattn.lm.data.streams import check_record

_DECODER = json.JSONDecoder(parse_int=float)  # int() refuses very long numbers

_LINE = re.compile(r"[\s\ufeff]*+([^\n]+)?")  # `cat` leaves byte-order marks in the middle
_SPACE = re.compile(r"[\s\ufeff]*")
_OBJECT = re.compile(r'(\[\s*)?(?=\{\s*")')
_NOTEBOOK = re.compile(r'\{\s*("nbformat"\s*:|"cells"\s*:\s*\[\s*\{.*?"cell_type")', re.DOTALL)
_INLINE_DATA = re.compile(r"data:[\w/+.-]+;base64,[A-Za-z0-9+/=]+")


def _size(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode(errors="replace"))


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
        size += _size(parts[-1])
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
        check_record(_size(parts[0]), self._name)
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


class Notebook(Format):
    name = label = "notebook"
    suffixes = (".ipynb",)

    def sniff(self, head: str, complete: bool) -> type[Format] | None:
        return Notebook if _NOTEBOOK.match(head.lstrip()) else None

    def documents(self) -> Iterator[Document]:
        """What was typed into the cells, a blank line between them: no outputs, and no pictures."""
        name = self.stream.name
        notebook = _Cursor(self.text(), name).value()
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
        guessing = self.options.format == "auto" and self.options.rules.by_content
        return guessing and self.by_suffix is not JsonLines

    def sniff(self, head: str, complete: bool) -> type[Format] | None:
        found = self._first_record(text := head.lstrip(), complete)
        if found or not text or self.by_suffix is not Json:
            return found
        if self.options.raw:
            return Text
        raise Unclear("JSON, but not records; --format text reads it as it is")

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
        lacking = named is not JsonLines and look_up(record, field) is MISSING
        after = text[end:].lstrip("\ufeff \t\r\n")[:1]
        if not named and not opening[1] and after not in ("", "{"):
            if lacking:
                return None  # say, a page that begins with its settings
            raise Unclear("begins as JSON Lines and goes on as text: pass --format text or jsonl")
        if lacking:
            raise without_field("JSON", field, list(field_names(record)))
        return Json if opening[1] or "\n" in text[:end] else JsonLines

    def records(self) -> Iterator[tuple[int, Any]]:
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

    def records(self) -> Iterator[tuple[int, Any]]:
        """Only LF ends a line: U+2028 may stand in a string."""
        name, number = self.stream.name, 1
        for text in whole_lines(self.text(), name):
            counted = 0
            for match in _LINE.finditer(text):  # a run of blank lines is one step
                if line := match[1]:
                    number += text.count("\n", counted, match.start(1))
                    counted = match.start(1)
                    check_record(_size(line), f"{name}, line {number}")
                    try:
                        yield number, _DECODER.decode(line)
                    except (json.JSONDecodeError, RecursionError) as error:
                        indent = counted - text.rfind("\n", 0, counted) - 1
                        remedy = "every line must be one whole object, so mend or remove it"
                        raise _broken(error, name, number, indent, remedy) from error
            number += text.count("\n", counted)
