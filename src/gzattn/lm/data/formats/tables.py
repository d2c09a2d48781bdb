"""The rows of tables: CSV as spreadsheets save it, Parquet and Arrow."""

import contextlib
import csv
import itertools
import json
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gzattn.errors import GzattnError, import_extra
from gzattn.lm.data import streams
from gzattn.lm.data.decoding import BOM
from gzattn.lm.data.formats.base import Format
from gzattn.lm.data.formats.fields import CHATS, wanted
from gzattn.lm.data.formats.json_files import whole_lines
from gzattn.lm.data.formats.records import Records, no_field, without_field
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.streams import plain_suffix, reporting_damage

_DELIMITERS = ",\t;|"
_ONE_COLUMN = "\x1f"  # in no text, so a line is one cell
_TITLE_ROWS = 20  # how far down the header may stand
_ROW = re.compile(r"[^\r\n]*+[\r\n]++")  # with the blank lines after it, which then cost nothing
_JSON = "extension<arrow.json>"
_NAME = re.compile(r"[^\W\d][\w.-]{0,39}|")
_NUMBER = re.compile(r"[-+.,\d\s]*")
_RULE = re.compile(r"[ :+]*[-=][-= :+]*")  # under the header of a table in Markdown


@dataclass(frozen=True)
class Layout:
    """How a CSV file is written, as far as its start shows."""

    dialect: dict[str, Any]
    above: int  # rows before the header
    names: list[str]
    columns: dict[str, list[int]]  # for each wanted field, those of its name; empty if one has none
    rows: int  # below the header, if all are as wide as it; else 0
    spaced: bool = False  # a space follows the header's first delimiter, as in a sentence
    ruled: bool = False  # a line is drawn under the header

    @property
    def evident(self) -> bool:
        """Whether it looks like a table even without a name that says so."""
        if len(self.names) < 2 or self.ruled:
            return False
        header = not self.above and all(map(_NAME.fullmatch, self.names)) and all(self.names[1:])
        if self.spaced:
            return header and bool(self.columns) and self.rows > 1
        return (header or self.rows > 0) if self.columns else (header and self.rows > 1)


def _sample(head: str, complete: bool, **dialect: Any) -> list[list[str]]:
    rows = csv.reader((row[0] for row in _ROW.finditer(head + "\n")), **dialect)
    filled = list(itertools.islice((row for row in rows if "".join(row).strip()), 100))
    return filled if complete or len(filled) < 2 else filled[:-1]


def _columns(names: list[str], options: ReadOptions) -> dict[str, list[int]]:
    folded = [name.casefold() for name in names]
    known = {name: None for name in names + folded if name not in CHATS}  # a cell holds no list
    found = {
        field: [i for i, name in enumerate(names) if name == field]
        or [i for i, name in enumerate(folded) if name == field.casefold()]
        for field in wanted(known, options)
    }
    return found if all(found.values()) else {}


def find_layout(head: str, complete: bool, options: ReadOptions) -> Layout:
    """The delimiter and header under which the field is a column; else those that fit best."""
    csv.field_size_limit(2**31 - 1)  # the default is less than a book
    declared = re.match(r'"?sep=([^"\n])"?\n', head)  # Excel's own hint
    found = []
    for delimiter in declared[1] if declared else _DELIMITERS:
        rows = _sample(head, complete, delimiter=delimiter)
        for above, row in enumerate(rows[:_TITLE_ROWS]):
            names = [cell.strip().strip('"') for cell in row]
            columns = _columns(names, options)
            # A title is narrower than the table. Below a row as wide, the name is just a value.
            if any(_filled(title) >= max(_filled(row), 2) for title in rows[:above]):
                continue
            even = all(len(other) == len(row) for other in rows[above:])
            dialect = {
                "delimiter": delimiter if len(row) > 1 else _ONE_COLUMN,
                "skipinitialspace": len(row) > 1 and all(cell[:1] == " " for cell in row[1:]),
            }
            if above and len(row) == 1 and not declared and not even:
                continue
            below = rows[above + 1 :]
            spaced = len(row) > 1 and row[1].startswith(" ")
            ruled = bool(below and _RULE.fullmatch("".join(below[0])))
            found.append(Layout(dialect, above, names, columns, even * len(below), spaced, ruled))
    if not found:
        return Layout({"skipinitialspace": False}, 0, [], {}, 0)
    return max(found, key=lambda x: (bool(x.columns), len(x.names), x.rows > 0, -x.above))


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


class _BrokenRow(GzattnError):
    line = 0


class Csv(Records):
    name, label, unit = "csv", "CSV", "line"
    suffixes = (".csv", ".tsv")

    def sniff(self, head: str, complete: bool) -> type[Format] | None:
        if self.by_suffix or not re.match(r"[^\n]*[,\t;|]", head.lstrip()):
            return None
        return Csv if find_layout(head, complete, self.options).evident else None

    def records(self) -> Iterator[tuple[int, Any]]:
        self.text()  # a file that is not text says so first
        layout = find_layout(*self.head(), self.options)
        if not layout.columns:
            raise without_field("a table", self.options.field, layout.names)
        for columns in layout.columns.values():
            if len(columns) > 1:
                raise GzattnError(
                    f"{self.stream.name} has {len(columns)} columns {layout.names[columns[0]]!r}: "
                    "rename all but one"
                )
        chosen = {field: column for field, (column,) in layout.columns.items()}
        others = [i for i in range(len(layout.names)) if i not in chosen.values()]
        for line, row in self._rows(layout, self._quoting(layout)):
            for column in others:
                if column < len(row) and not _NUMBER.fullmatch(row[column]):
                    self.unread.add(layout.names[column])
            yield line, {field: row[column] for field, column in chosen.items()}

    def _quoting(self, layout: Layout) -> int:
        """Tabs and bars often come with no quoting at all, which only the whole file shows."""
        name, delimiter = self.stream.name, layout.dialect["delimiter"]
        if self.options.quoting != "auto":
            return csv.QUOTE_NONE if self.options.quoting == "none" else csv.QUOTE_MINIMAL
        doubtful = delimiter in "\t|" or (delimiter == _ONE_COLUMN and plain_suffix(name) == ".tsv")
        quoted_header = not layout.above and re.match(r'\s*"', self.head()[0])
        if not doubtful or quoted_header or all(b'"' not in part for part in self.stream.chunks()):
            return csv.QUOTE_MINIMAL
        readings, errors = {}, []
        for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
            try:
                readings[quoting] = self._survey(layout, quoting)
            except _BrokenRow as error:
                errors.append(error)
        if not readings:
            raise max(errors, key=lambda error: error.line)
        if len(set(readings.values())) == 1:
            return next(iter(readings))
        (rows, _, _), (plain_rows, _, escaped) = readings.values()
        self.doubt = "its quotes may wrap cells, as in CSV, or be part of the text"
        if rows != plain_rows or not escaped:
            effect = f", which gives {rows:,} or {plain_rows:,} rows" if rows != plain_rows else ""
            raise GzattnError(f"{name}: {self.doubt}{effect}: pass --quoting csv or --quoting none")
        self.doubt += "; some are doubled, so it was read as CSV: --quoting none keeps them"
        return csv.QUOTE_MINIMAL

    def _survey(self, layout: Layout, quoting: int) -> tuple[int, int, bool]:
        """The rows, a checksum of the wanted cells, and whether one escapes a quote as CSV does."""
        rows, crc, escaped = 0, 0, False
        for _, row in self._rows(layout, quoting):
            rows += 1
            for cell in (row[column] for (column,) in layout.columns.values()):
                crc = zlib.crc32(cell.encode(errors="replace"), crc)
                escaped = escaped or (cell.startswith('"') and '""' in cell[1:-1])
        return rows, crc, escaped

    def _rows(self, layout: Layout, quoting: Any) -> Iterator[tuple[int, list[str]]]:
        """Those below the header, each with its line."""
        name, header, above = self.stream.name, None, layout.above
        start = line = 1
        size = 0

        def lines() -> Iterator[str]:
            nonlocal line, size
            for text in whole_lines(self.text(keep_line_ends=self.options.raw), name, "\r\n"):
                for row in _ROW.findall(text):
                    line, size = line + row.count("\n"), size + len(row)
                    if size > streams.MAX_RECORD_BYTES:  # say, after a quote that never closes
                        raise csv.Error(
                            f"larger than the limit of {streams.MAX_RECORD_BYTES:,} bytes"
                        )
                    yield row

        try:
            for row in csv.reader(lines(), strict=True, quoting=quoting, **layout.dialect):
                if not "".join(row).strip():
                    pass
                elif above:
                    above -= 1
                elif header is None:
                    header = row
                elif _filled(row[len(header) :]) or len(row) < len(header) - _unnamed(header):
                    raise csv.Error(f"{len(row)} cells under a header of {len(header)}")
                elif len(row) == 1 or [row[0].lstrip(BOM), *row[1:]] != header:  # `cat` repeats it
                    yield start, row
                start, size = line, 0
        except csv.Error as error:
            broken = _BrokenRow(
                f"{name}, line {start}: broken CSV ({error}); a cell that holds the delimiter, a "
                "line end or a quote must be in quotes, so mend or remove the row, "
                "or pass --quoting or --format text"
            )
            broken.line = start
            raise broken from error


def _unnamed(header: list[str]) -> int:
    """Empty cells at the end."""
    return len(list(itertools.takewhile(lambda cell: not cell.strip(), reversed(header))))


class Arrow(Records):
    name, label, unit = "arrow", "Arrow", "row"
    suffixes: tuple[str, ...] = (".arrow", ".feather")
    signature = rb"ARROW1\0\0|\xff{4}...\0\x10\0\0\0"
    seam = b"ARROW1ARROW1\0\0"  # the end of one file and the start of the next

    def records(self) -> Iterator[tuple[int, Any]]:
        """Each holds only the columns that can hold the field."""
        arrow = import_extra("pyarrow", f"reading {self.stream.name}")
        self._refuse_joined()
        errors = arrow.ArrowException, UnicodeDecodeError
        with self.stream.whole() as file, reporting_damage(self.stream.name, *errors):
            number = 0
            for batch in self._batches(arrow, file):
                kind = arrow.struct(list(batch.schema))
                parse = _JSON in str(kind)
                for row in batch.to_pylist():
                    yield (number := number + 1), _parsed(row, kind) if parse else row

    def _refuse_joined(self) -> None:
        """pyarrow would apply the last file's index to the first file's rows, and read no more."""
        window = b""
        for chunk in self.stream.chunks():
            if self.seam in (window := window[-len(self.seam) :] + chunk):
                raise GzattnError(
                    f"{self.stream.name} is several {self.label} files joined into one, which that "
                    "format does not allow: name the separate files"
                )

    def _chosen(self, schema: Any) -> list[str]:
        names = dict.fromkeys(schema.names)
        tops = (n if n in names else n.partition(".")[0] for n in wanted(names, self.options))
        if chosen := [name for name in dict.fromkeys(tops) if name in names]:
            others = (field for field in schema if field.name not in chosen)
            self.unread = {f.name for f in others if re.search("string|json", str(f.type))}
            return chosen
        flat = schema.empty_table().flatten().column_names
        raise GzattnError(f"{self.stream.name}: {no_field(self.options.field, flat)}")

    def _batches(self, arrow: Any, file: Any) -> Iterator[Any]:
        if self.stream.head.startswith(b"ARROW1"):
            table = arrow.ipc.open_file(file)
            batches = map(table.get_batch, range(table.num_record_batches))
        else:
            batches = table = arrow.ipc.open_stream(file)
        names = self._chosen(table.schema)
        for batch in (batch.select(names) for batch in batches):
            batch.validate(full=True)  # the reader trusts the file's offsets
            for start in range(0, len(batch), 64):
                yield batch.slice(start, 64)
        if batches is table and file.read(1):
            raise arrow.ArrowInvalid("more follows the end of its stream")


class Parquet(Arrow):
    name, label = "parquet", "Parquet"
    suffixes = (".parquet",)
    signature = rb"PAR1\x15"
    seam = b"PAR1PAR1\x15"

    def _batches(self, arrow: Any, file: Any) -> Iterator[Any]:
        module = import_extra("pyarrow.parquet", f"reading {self.stream.name}")
        with module.ParquetFile(
            file,
            buffer_size=streams.CHUNK_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
        ) as table:
            names = self._chosen(table.schema_arrow)
            for index in range(table.num_row_groups):
                group = table.metadata.row_group(index)
                self.stream.allowance.check(group.total_byte_size)
                # A row may be a sentence or a book, so a batch is sized in bytes.
                rows = streams.CHUNK_BYTES * group.num_rows // max(1, group.total_byte_size)
                size = min(max(rows, 1), 256)
                yield from table.iter_batches(size, [index], names, use_threads=False)


def _parsed(value: Any, kind: Any) -> Any:
    """`datasets` keeps values of mixed types, such as a chat's messages, as JSON in strings."""
    if isinstance(value, str) and _JSON in str(kind):
        with contextlib.suppress(ValueError, RecursionError):  # or as they are, if they are text
            return json.loads(value)
    if isinstance(value, list) and hasattr(kind, "value_type"):
        return [_parsed(item, kind.value_type) for item in value]
    if isinstance(value, dict) and kind.num_fields:
        return {name: _parsed(item, kind.field(name).type) for name, item in value.items()}
    return value
