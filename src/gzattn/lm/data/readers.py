"""The documents of one file: plain text, JSON Lines or Parquet, compressed or not."""

import bz2
import gzip
import itertools
import json
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from gzattn.errors import GzattnError, import_extra
from gzattn.lm.data.decoding import BOM, NotText, choose_encoding, decode, normalise
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.sources import check_file

MAX_RECORD_BYTES = 256 * 2**20  # whatever has to be in memory in one piece
MAX_EXPANSION = 200  # of a compressed file, once past MAX_RECORD_BYTES; text expands 3 to 10 times
CHUNK_BYTES = 2**20

_JSON_LINES = (".jsonl", ".ndjson", ".jsonlines")
_COMPRESSORS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    ".gz": (rb"\x1f\x8b\x08", gzip.open),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ".xz": (rb"\xfd7zXZ\x00", lzma.open),
}

_parse_json = json.JSONDecoder(parse_int=float).decode  # int() refuses very long numbers

# The line or row number (0 for a whole file) and the content, in pieces.
Document = tuple[int, Iterable[bytes]]


class FileReader:
    """Streams one file. `documents` raises NotText, if at all, before it gives any content."""

    def __init__(self, path: Path, name: str, options: ReadOptions) -> None:
        self.path, self.name, self.options = path, name, options
        self.size = path.stat().st_size
        self.position = 0  # in the file on disk, for progress
        self.code_page: str | None = None  # set if the file needed `options.encoding`

    def documents(self) -> Iterator[Document]:
        suffix = self.path.suffix.lower()
        if suffix in _COMPRESSORS:
            suffix = Path(self.path.stem).suffix.lower()
        if self.size == 0:
            return
        if suffix == ".parquet":
            yield from self._parquet()
        elif suffix in _JSON_LINES or (suffix == ".json" and self._begins_with_record()):
            yield from self._json_lines()
        elif self.options.raw:
            yield 0, self._chunks()
        elif suffix == ".json":
            raise NotText(f"JSON, but not one object per line with a {self.options.field!r} field")
        elif suffix in (".svg", ".eps"):
            raise NotText("image")
        else:
            yield 0, (self._encode(text, self.name) for text in self._text())

    def _chunks(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            stream, head = file, file.peek(16)
            for suffix, (signature, opener) in _COMPRESSORS.items():
                # Browsers unpack a download and keep its name, so the content decides.
                allowed = not self.options.raw or self.path.suffix.lower() == suffix
                if allowed and re.match(signature, head):
                    stream = opener(file)
            total = 0
            try:
                while chunk := stream.read(CHUNK_BYTES):
                    total += len(chunk)
                    if stream is not file:
                        self._check_expansion(total)
                    self.position = file.tell()
                    yield chunk
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise self._damaged(error) from error

    def _text(self) -> Iterator[str]:
        encoding = choose_encoding(self._chunks, self.name, self.options.encoding or None)
        if not encoding.startswith("utf-"):
            self.code_page = self.options.encoding
        return decode(self._chunks(), encoding, self.name)

    def _lines(self) -> Iterator[tuple[int, str]]:
        """Numbered lines that are not blank. Only LF ends one: U+2028 may stand in a string."""
        number, size = 1, 0
        parts: list[str] = []
        for text in itertools.chain(self._text(), "\n"):
            for index, part in enumerate(text.split("\n")):
                if index:
                    line = "".join(parts).lstrip(BOM)  # `cat` leaves marks in the middle
                    if line and not line.isspace():
                        yield number, line
                    number, size, parts = number + 1, 0, []
                parts.append(part)
                size += len(part) if part.isascii() else len(part.encode(errors="replace"))
                _check_record(size, f"{self.name}, line {number}")

    def _begins_with_record(self) -> bool:
        try:
            _, line = next(self._lines(), (0, ""))
            record = _parse_json(line)
        except (NotText, json.JSONDecodeError, RecursionError):
            return False
        return isinstance(record, dict) and self.options.field in record

    def _json_lines(self) -> Iterator[Document]:
        for number, line in self._lines():
            where = f"{self.name}, line {number}"
            try:
                record = _parse_json(line)
            except json.JSONDecodeError as error:
                raise GzattnError(
                    f"{where}, column {error.colno}: broken JSON ({error.msg}); "
                    "every line must be one whole object, so mend or remove it"
                ) from error
            except RecursionError as error:
                raise GzattnError(f"{where}: the JSON is nested too deeply; remove it") from error
            if not isinstance(record, dict):
                example = json.dumps({self.options.field: "..."})
                raise GzattnError(f"{where}: not a JSON object; write each line as {example}")
            self._check_field(list(record), where)
            yield number, [self._content(record[self.options.field], where)]

    def _parquet(self) -> Iterator[Document]:
        arrow = import_extra("pyarrow", f"reading {self.name}")
        parquet = import_extra("pyarrow.parquet", f"reading {self.name}")
        try:
            with (
                self.path.open("rb") as file,
                parquet.ParquetFile(file, buffer_size=CHUNK_BYTES, pre_buffer=False) as table,
            ):
                self._check_field(table.schema_arrow.names, self.name)
                total = 0
                for number, value in enumerate(self._column(table), 1):
                    content = self._content(value, f"{self.name}, row {number}")
                    total += len(content)
                    self._check_expansion(total)
                    self.position = self.size * number // table.metadata.num_rows
                    yield number, [content]
        except (arrow.ArrowException, OSError, UnicodeDecodeError) as error:
            raise self._damaged(error) from error

    def _column(self, table: Any) -> Iterator[object]:
        for index in range(table.num_row_groups):
            group = table.metadata.row_group(index)
            self._check_expansion(group.total_byte_size)
            # A row may be a sentence or a book, so a batch is sized in bytes.
            rows = CHUNK_BYTES * group.num_rows // max(1, group.total_byte_size)
            for batch in table.iter_batches(
                min(max(rows, 1), 256), [index], [self.options.field], use_threads=False
            ):
                yield from batch.column(0).to_pylist()

    def _content(self, value: object, where: str) -> bytes:
        if value is None:
            return b""
        if isinstance(value, str):
            content = self._encode(value if self.options.raw else normalise(value), where)
        elif isinstance(value, bytes) and self.options.raw:
            content = value
        elif isinstance(value, bytes):
            try:
                encoding = choose_encoding(
                    lambda: iter([value]), where, self.options.encoding or None
                )
            except NotText as reason:  # earlier rows are packed already: too late to skip the file
                raise GzattnError(f"{where}: {reason}") from reason
            content = self._encode("".join(decode([value], encoding, where)), where)
        else:
            raise GzattnError(
                f"{where}: {self.options.field!r} is not a string: choose another with --field"
            )
        _check_record(len(content), where)
        return content

    def _encode(self, text: str, where: str) -> bytes:
        try:
            return text.encode()
        except UnicodeEncodeError as error:
            raise GzattnError(
                f"{where}: \\u{ord(text[error.start]):04x} is half of a surrogate pair, "
                "not a character: mend or remove it"
            ) from error

    def _check_field(self, fields: list[str], where: str) -> None:
        if self.options.field not in fields:
            present = ", ".join(repr(field[:40]) for field in fields[:10]) or "none"
            raise GzattnError(
                f"{where}: no field {self.options.field!r} (it has {present}): "
                "choose one with --field"
            )

    def _check_expansion(self, total: int) -> None:
        limit = max(MAX_RECORD_BYTES, MAX_EXPANSION * self.size)
        if total > limit:
            raise GzattnError(
                f"{self.name} expands from {self.size:,} bytes to more than the limit of "
                f"{limit:,}: if that is intended, store it uncompressed"
            )

    def _damaged(self, error: Exception) -> GzattnError:
        cause = " ".join(str(error).split())
        return GzattnError(f"{self.name} is damaged or cut off ({cause}): get a new copy")


def _check_record(size: int, where: str) -> None:
    if size > MAX_RECORD_BYTES:
        raise GzattnError(
            f"{where}: larger than the limit of {MAX_RECORD_BYTES:,} bytes in one piece: split it"
        )


def read_text(path: str | Path, options: ReadOptions = ReadOptions()) -> bytes:  # noqa: B008
    """One file as normalised UTF-8, or raw. Records are laid end to end, as in a corpus."""
    file = Path(os.path.expanduser(path))
    check_file(file)
    content = bytearray()
    try:
        for _, pieces in FileReader(file, str(path), options).documents():
            for piece in pieces:
                content += piece
                _check_record(len(content), str(path))
    except NotText as reason:
        raise GzattnError(f"cannot read {path}: {reason}") from reason
    return bytes(content)
