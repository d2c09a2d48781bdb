"""The rows of tables: CSV as spreadsheets save it, Parquet and Arrow."""

import contextlib
import csv
import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gzattn.errors import GzattnError, import_extra
from gzattn.lm.data import streams
from gzattn.lm.data.decoding import BOM
from gzattn.lm.data.formats.base import Document, Format
from gzattn.lm.data.formats.json_files import whole_lines
from gzattn.lm.data.formats.records import Records, candidates, no_field, without_field
from gzattn.lm.data.streams import check_record, reporting_damage

_DELIMITERS = ",\t;|"
_ONE_COLUMN = "\x1f"  # in no text, so a line is one cell
_TITLE_ROWS = 20  # how far down the header may stand
_ROW = re.compile(r"[^\r\n]*+[\r\n]++")  # with the blank lines after it, which then cost nothing
_JSON = "extension<arrow.json>"
_NAME = re.compile(r"[^\W\d][\w.-]{0,39}|")
_RULE = re.compile(r"[ :+]*[-=][-= :+]*")  # under the header of a table in Markdown


@dataclass(frozen=True)
class Layout:
    """How a CSV file is written, as far as its start shows."""

    dialect: dict[str, Any]
    above: int  # rows before the header
    names: list[str]
    columns: list[int]  # those that have the wanted name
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


def find_layout(head: str, complete: bool, field: str) -> Layout:
    """The delimiter and header under which `field` is a column; else those that fit best."""
    csv.field_size_limit(2**31 - 1)  # the default is less than a book
    declared = re.match(r'"?sep=([^"\n])"?\n', head)  # Excel's own hint
    found = []
    for delimiter in declared[1] if declared else _DELIMITERS:
        rows = _sample(head, complete, delimiter=delimiter)
        for above, row in enumerate(rows[:_TITLE_ROWS]):
            names = [cell.strip().strip('"') for cell in row]
            columns = [i for i, name in enumerate(names) if name == field] or [
                i for i, name in enumerate(names) if name.casefold() == field.casefold()
            ]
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
        return Layout({"skipinitialspace": False}, 0, [], [], 0)
    best = max(found, key=lambda x: (bool(x.columns), len(x.names), x.rows > 0, -x.above))
    if best.dialect["delimiter"] == "\t":  # often written with no quoting at all
        try:
            _sample(head, complete, delimiter="\t", strict=True)
        except csv.Error as error:
            if complete or "end of data" not in str(error):
                best.dialect["quoting"] = csv.QUOTE_NONE
    return best


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


class Csv(Format):
    name, label = "csv", "CSV"
    suffixes = (".csv", ".tsv")
    has_records = True

    def sniff(self, head: str, complete: bool) -> type[Format] | None:
        if self.by_suffix or not re.match(r"[^\n]*[,\t;|]", head.lstrip()):
            return None
        return Csv if find_layout(head, complete, self.options.field).evident else None

    def documents(self) -> Iterator[Document]:
        name, texts = self.stream.name, self.text(keep_line_ends=self.options.raw)
        layout = find_layout(*self.head(), self.options.field)
        start = line = 1
        size = 0

        def lines() -> Iterator[str]:
            nonlocal line, size
            for text in whole_lines(texts, name, "\r\n"):
                for row in _ROW.findall(text):
                    line, size = line + row.count("\n"), size + len(row)
                    check_record(size, f"{name}, line {start}")
                    yield row

        if not layout.columns:
            raise without_field("a table", self.options.field, layout.names)
        header, above, column = None, layout.above, layout.columns[0]
        if len(layout.columns) > 1:
            count, twice = len(layout.columns), layout.names[column]
            raise GzattnError(f"{name} has {count} columns {twice!r}: rename all but one")
        try:
            for row in csv.reader(lines(), strict=True, **layout.dialect):
                if not "".join(row).strip():
                    pass
                elif above:
                    above -= 1
                elif header is None:
                    header = row
                elif _filled(row[len(header) :]) or len(row) < len(header) - _unnamed(header):
                    raise csv.Error(f"{len(row)} cells under a header of {len(header)}")
                elif len(row) == 1 or [row[0].lstrip(BOM), *row[1:]] != header:  # `cat` repeats it
                    yield start, [self.content(row[column], f"{name}, line {start}")]
                start, size = line, 0
        except csv.Error as error:
            raise GzattnError(
                f"{name}, line {start}: broken CSV ({error}); a cell that holds the delimiter, a "
                "line end or a quote must be in quotes, so mend or remove the row, "
                "or pass --format text"
            ) from error


def _unnamed(header: list[str]) -> int:
    """Empty cells at the end."""
    return len(list(itertools.takewhile(lambda cell: not cell.strip(), reversed(header))))


class Arrow(Records):
    name, label, unit = "arrow", "Arrow", "row"
    suffixes: tuple[str, ...] = (".arrow", ".feather")
    signature = rb"ARROW1\0\0|\xff{4}...\0\x10\0\0\0"

    def records(self) -> Iterator[tuple[int, Any]]:
        """Each holds only the one column that can hold the field."""
        arrow = import_extra("pyarrow", f"reading {self.stream.name}")
        with reporting_damage(self.stream.name, arrow.ArrowException, UnicodeDecodeError):
            number = 0
            for batch in self._batches(arrow, self.stream.whole()):
                kind = arrow.struct(list(batch.schema))
                parse = self.options.rules.by_content and _JSON in str(kind)
                for row in batch.to_pylist():
                    yield (number := number + 1), _parsed(row, kind) if parse else row

    def _column(self, schema: Any) -> str:
        for name in candidates(self.options.field):
            if name in schema.names:
                return name
        names = schema.empty_table().flatten().column_names
        raise GzattnError(f"{self.stream.name}: {no_field(self.options.field, names)}")

    def _batches(self, arrow: Any, file: Any) -> Iterator[Any]:
        if self.stream.head.startswith(b"ARROW1"):
            table = arrow.ipc.open_file(file)
            batches = map(table.get_batch, range(table.num_record_batches))
        else:
            batches = table = arrow.ipc.open_stream(file)
        name = self._column(table.schema)
        for batch in (batch.select([name]) for batch in batches):
            batch.validate(full=True)  # the reader trusts the file's offsets
            for start in range(0, len(batch), 64):
                yield batch.slice(start, 64)


class Parquet(Arrow):
    name, label = "parquet", "Parquet"
    suffixes = (".parquet",)
    signature = rb"PAR1\x15"

    def _batches(self, arrow: Any, file: Any) -> Iterator[Any]:
        module = import_extra("pyarrow.parquet", f"reading {self.stream.name}")
        with module.ParquetFile(file, buffer_size=streams.CHUNK_BYTES, pre_buffer=False) as table:
            name = self._column(table.schema_arrow)
            for index in range(table.num_row_groups):
                group = table.metadata.row_group(index)
                self.stream.allowance.check(group.total_byte_size)
                # A row may be a sentence or a book, so a batch is sized in bytes.
                rows = streams.CHUNK_BYTES * group.num_rows // max(1, group.total_byte_size)
                size = min(max(rows, 1), 256)
                yield from table.iter_batches(size, [index], [name], use_threads=False)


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
