"""The documents of one file, whatever its format."""

import json
from collections.abc import Iterable, Iterator
from typing import IO, Any

from gzattn.errors import GzattnError
from gzattn.lm.data import formats, json_files, records, tables
from gzattn.lm.data.archives import Opener
from gzattn.lm.data.decoding import NotText, choose_encoding, decode, normalise, preview
from gzattn.lm.data.options import FORMAT_BY_SUFFIX, ReadOptions
from gzattn.lm.data.sources import SourceFile
from gzattn.lm.data.streams import (
    COMPRESSORS,
    Allowance,
    Damaged,
    Stream,
    check_record,
    plain_suffix,
)

_HEAD_BYTES = 2**17  # tell the format

# The line, row or record number (0 for a whole file) and the content, in pieces.
Document = tuple[int, Iterable[bytes]]


class FileReader:
    """Streams one file. `documents` raises NotText, if at all, before it gives any content."""

    def __init__(
        self, file: SourceFile, opener: Opener, allowance: Allowance, options: ReadOptions
    ) -> None:
        self.file, self.name, self.options = file, file.name, options
        self._opener, self._allowance = opener, allowance
        self.format = "text"
        self.code_page: str | None = None  # set if the file needed `options.encoding`
        self.stream: Stream | None = None

    @property
    def position(self) -> int:
        """In the file as it is stored, for progress."""
        return min(self.stream.stored.tell(), self.file.size) if self.stream else 0

    def documents(self) -> Iterator[Document]:
        if self.file.size == 0:
            return
        with self._opener() as stored:
            self.stream = stream = self._open(stored)
            try:
                self.format = self._format(stream)
                yield from self._documents(stream)
            except formats.Unclear as reason:
                if self.file.named:
                    raise GzattnError(f"{self.name}: {reason}") from reason
                raise
            self._allowance.spent += stream.tell()

    def _open(self, stored: IO[bytes]) -> Stream:
        try:
            return Stream(stored, self.name, self._allowance)
        except Damaged:
            if not self.options.raw or self.file.path.suffix.lower() in COMPRESSORS:
                raise
            return Stream(stored, self.name, self._allowance, ())  # it only begins alike

    def _format(self, stream: Stream) -> str:
        formats.refuse_unreadable(self.name, stream.head, self.options)
        if self.options.format != "auto":
            return self.options.format
        name = self.file.path.name
        return formats.binary_format(name, stream.head) or formats.text_format(
            name, *self._head(stream), self.options
        )

    def _head(self, stream: Stream) -> tuple[str, bool]:
        """The start as text, and whether that is all."""
        head = stream.head[:_HEAD_BYTES]
        return preview(head, self.options.encoding or None), len(head) < _HEAD_BYTES

    def _documents(self, stream: Stream) -> Iterator[Document]:
        name, field = self.name, self.options.field
        if self.format == "text" and self.options.raw:
            yield 0, stream.chunks()
        elif self.format == "text":
            yield 0, (self._encode(text, name) for text in self._text(stream))
        elif self.format == "notebook":
            yield 0, [self._content(json_files.notebook_text(self._text(stream), name), name)]
        elif self.format == "jsonl":
            yield from self._records(json_files.json_lines(self._text(stream), name), "line")
        elif self.format == "json":
            yield from self._records(json_files.json_values(self._text(stream), name), "record")
        elif self.format == "csv":
            texts = self._text(stream, keep_line_ends=self.options.raw)
            layout = tables.find_layout(*self._head(stream), field)
            if not layout.columns:
                raise formats.without_field("a table", field, layout.names)
            for line, cell in tables.csv_rows(texts, name, layout):
                yield line, [self._content(cell, f"{name}, line {line}")]
        else:
            parse_json = self.options.reading_rules > 1
            rows = tables.arrow_rows(stream, field, self.format == "parquet", parse_json)
            yield from self._records(rows, "row")

    def _text(self, stream: Stream, keep_line_ends: bool = False) -> Iterator[str]:
        encoding = choose_encoding(stream.chunks, self.name, self.options.encoding or None)
        if not encoding.startswith("utf-"):
            self.code_page = self.options.encoding
        return decode(stream.chunks(), encoding, self.name, keep_line_ends)

    def _records(self, found: Iterable[tuple[int, Any]], unit: str) -> Iterator[Document]:
        total = 0
        for index, (number, record) in enumerate(found):
            where = f"{self.name}, {unit} {number}"
            try:
                value = self._value(record, where, unit)
            except GzattnError as error:
                if index or not self._guessed_json():
                    raise
                # Settings or a vocabulary, which the head was too short or too shallow to show.
                why = str(error).removeprefix(f"{where}: ")
                raise formats.Unclear(f"{why}; --format text reads all of it") from error
            content = self._content(value, where)
            self._allowance.check(total := total + len(content))
            yield number, [content]

    def _guessed_json(self) -> bool:
        """Whether only the content suggests that this file holds records."""
        named = FORMAT_BY_SUFFIX.get(plain_suffix(self.file.path.name))
        guessing = self.options.format == "auto" and self.options.reading_rules > 1
        return guessing and self.format in ("json", "jsonl") and named != "jsonl"

    def _value(self, record: Any, where: str, unit: str) -> str | bytes:
        field = self.options.field
        if not isinstance(record, dict):
            example = json.dumps({field: "..."})
            raise GzattnError(f"{where}: not a JSON object; write each {unit} as {example}")
        try:
            if (value := records.look_up(record, field)) is records.MISSING:
                raise records.no_field(where, field, list(records.field_names(record)))
            return value if isinstance(value, bytes) else records.text_of(value)
        except (TypeError, RecursionError) as error:
            inner = next(records.field_names(value, f"{field}."))
            example = "" if inner == field else f", such as {inner}"
            raise GzattnError(
                f"{where}: {field!r} is not a string: choose another with --field{example}"
            ) from error

    def _content(self, value: str | bytes, where: str) -> bytes:
        if isinstance(value, str):
            content = self._encode(value if self.options.raw else normalise(value), where)
        elif self.options.raw:
            content = value
        else:
            try:
                encoding = choose_encoding(
                    lambda: iter([value]), where, self.options.encoding or None
                )
            except NotText as reason:  # it is one row, not the file, that holds no text
                raise GzattnError(f"{where}: {reason}") from reason
            content = self._encode("".join(decode([value], encoding, where)), where)
        check_record(len(content), where)
        return content

    def _encode(self, text: str, where: str) -> bytes:
        try:
            return text.encode()
        except UnicodeEncodeError as error:
            raise GzattnError(
                f"{where}: \\u{ord(text[error.start]):04x} is half of a surrogate pair, "
                "not a character: mend or remove it"
            ) from error


class ReaderByName(FileReader):
    """Reading rules 1. Stored runs depend on every byte that this gives, so it never changes."""

    def _open(self, stored: IO[bytes]) -> Stream:
        suffix = self.file.path.suffix.lower()
        allowed = [s for s in (".gz", ".bz2", ".xz") if not self.options.raw or s == suffix]
        return Stream(stored, self.name, self._allowance, allowed)

    def _format(self, stream: Stream) -> str:
        path = self.file.path
        packed = path.suffix.lower() in (".gz", ".bz2", ".xz")
        suffix = (path.with_suffix("") if packed else path).suffix.lower()
        if suffix == ".parquet":
            return "parquet"
        if suffix in (".jsonl", ".ndjson", ".jsonlines"):
            return "jsonl"
        if suffix == ".json" and self._begins_with_record(stream):
            return "jsonl"
        if suffix in (".json", ".svg", ".eps") and not self.options.raw:
            raise NotText("an image, or JSON that is not JSON Lines")
        return "text"

    def _begins_with_record(self, stream: Stream) -> bool:
        try:
            _, record = next(json_files.json_lines(self._text(stream), self.name), (0, None))
        except (NotText, GzattnError):
            return False
        return isinstance(record, dict) and self.options.field in record
