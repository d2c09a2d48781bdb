"""The rows of CSV files, as spreadsheets save them."""

import csv
import itertools
import re
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from gzattn.errors import GzattnError
from gzattn.lm.data import streams
from gzattn.lm.data.decoding import BOM
from gzattn.lm.data.fields import CHATS, wanted
from gzattn.lm.data.format import Unclear
from gzattn.lm.data.records import Records, no_field

_ONE_COLUMN = "\x1f"  # in no text, so a line is one cell
_TITLE_ROWS = 20  # how far down the header may stand
_ROW = re.compile(r"[^\r\n]*+[\r\n]++")  # with the blank lines after it, which then cost nothing
_NAME = re.compile(r"[^\W\d][\w.-]{0,39}")
_RULE = re.compile(r"[ :+]*[-=][-= :+]*")  # under the header of a table in Markdown


class _Header(NamedTuple):
    row: list[str]
    columns: dict[str, int]  # of each wanted field; empty if one has none
    delimiter: str
    above: int  # rows that are not blank
    below: list[list[str]]  # some

    @property
    def names(self) -> list[str]:
        return [cell.strip().strip('"') for cell in self.row]

    @property
    def spaced(self) -> bool:
        return len(self.row) > 1 and all(cell.startswith(" ") for cell in self.row[1:])


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


class Csv(Records):
    name, label = "csv", "CSV"
    suffixes = (".csv", ".tsv")

    def sniff(self, head: str) -> bool:
        """A header that names the field, or else one of plain names over rows as wide."""
        if not re.match(r"\s*+[^\n]*[,\t;|]", head):
            return False
        header = self._header(head)
        names, below = header.names, header.below
        if len(names) < 2 or (below and _RULE.fullmatch("".join(below[0]))):
            return False
        plain = not header.above and all(map(_NAME.fullmatch, names[not names[0] :]))
        even = len(below) * all(len(row) == len(names) for row in below)
        if header.row[1].startswith(" "):  # as in a sentence
            return plain and bool(header.columns) and even > 1
        return (plain or even > 0) if header.columns else (plain and even > 1)

    def _header(self, head: str) -> _Header:
        """The widest row that names the wanted fields, under any delimiter; else the widest."""
        csv.field_size_limit(2**31 - 1)  # the default is less than a book
        declared = re.match(r'"?sep=([^"\n])"?\n', head)  # Excel's own hint
        found = [_Header([], {}, ",", 0, [])]
        for delimiter in declared[1] if declared else ",\t;|":
            lines = (line[0] for line in _ROW.finditer(head + "\n"))
            rows = list(
                itertools.islice(filter(_filled, csv.reader(lines, delimiter=delimiter)), 100)
            )
            if len(rows) > 1 and len(self.stream.head) >= streams.HEAD_BYTES:
                rows.pop()  # it may be cut off
            for above, row in enumerate(rows[:_TITLE_ROWS]):
                # A title is narrower than the table. Below a row as wide, a name is just a value.
                titles = rows[bool(declared) : above]
                if all(_filled(title) < _filled(row) for title in titles):
                    header = _Header(row, {}, delimiter, above, rows[above + 1 :])
                    found.append(header._replace(columns=self._columns(header.names)))
        return max(found, key=lambda header: (bool(header.columns), len(header.row)))

    def _columns(self, names: list[str]) -> dict[str, int]:
        """A name that is spelled exactly goes before one in another case."""
        places = {name.casefold(): column for column, name in enumerate(names)}
        places |= {name: column for column, name in enumerate(names)}
        fields = wanted({name: None for name in places if name not in CHATS}, self.options)
        found = {field: places.get(field, places.get(field.casefold(), -1)) for field in fields}
        return {} if -1 in found.values() else found

    def records(self) -> Iterator[tuple[int, Any]]:
        header = self._header(self.head())
        if not header.columns:
            missing = no_field(self.options.field, header.names)
            raise Unclear(f"a table with {missing}; --format text reads all of it")
        for name in (header.names[column] for column in header.columns.values()):
            if (count := header.names.count(name)) > 1:
                raise GzattnError(f"{self.stream.name} has {count} columns {name!r}: rename one")
        return self._rows(header, self._quoting(header))

    def _quoting(self, header: _Header) -> int:
        """Tabs and bars often come with no quoting at all, which only the whole file shows."""
        if self.options.quoting != "auto":
            return csv.QUOTE_NONE if self.options.quoting == "none" else csv.QUOTE_MINIMAL
        is_tsv = streams.plain_suffix(self.stream.name) == ".tsv"
        doubtful = header.delimiter in "\t|" if len(header.row) > 1 else is_tsv
        quoted = not header.above and self.head().lstrip().startswith('"')
        if not doubtful or quoted or all(b'"' not in part for part in self.stream.chunks()):
            return csv.QUOTE_MINIMAL
        readings, errors = {}, []  # by quoting: the rows, their checksum, and any doubled quote
        for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
            rows = crc = doubled = 0
            try:
                for _, record in self._rows(header, quoting):
                    rows += 1
                    for cell in record.values():
                        crc = zlib.crc32(cell.encode(errors="replace"), crc)
                        doubled |= cell.startswith('"') and '""' in cell[1:-1]
                readings[quoting] = rows, crc, doubled
            except GzattnError as error:
                errors.append((rows, error))
        if not readings:
            raise max(errors, key=lambda failure: failure[0])[1]
        if len(set(readings.values())) == 1:
            return next(iter(readings))
        (rows, _, _), (plain_rows, _, doubled) = readings.values()
        if rows == plain_rows and doubled:
            return csv.QUOTE_MINIMAL
        raise GzattnError(
            f"{self.stream.name}: its quotes may wrap cells, as in CSV, or be part of the text: "
            "pass --quoting csv or --quoting none"
        )

    def _rows(self, header: _Header, quoting: Any) -> Iterator[tuple[int, dict[str, str]]]:
        """The wanted cells of those below the header, each with its line."""
        name, width = self.stream.name, len(header.row)
        named = max(column for column, cell in enumerate(header.row, 1) if cell.strip())
        start = line = 1
        size = 0  # of the row at hand, which after a quote that never closes has no end

        def lines() -> Iterator[str]:
            nonlocal line, size
            parts: list[str] = []
            for text in itertools.chain(self.text(keep_line_ends=self.options.raw), "\n"):
                cut = max(text.rfind("\n"), text.rfind("\r")) + 1
                streams.check_record(size := size + len(text) - cut, f"{name}, line {start}")
                if cut:
                    for row in _ROW.findall("".join([*parts, text[:cut]])):
                        line, size = line + row.count("\n"), size + len(row)
                        yield row
                    parts = []
                parts.append(text[cut:])

        delimiter = header.delimiter if width > 1 else _ONE_COLUMN
        dialect = {"delimiter": delimiter, "skipinitialspace": header.spaced, "quoting": quoting}
        above, first = header.above, None
        try:
            for row in csv.reader(lines(), strict=True, **dialect):
                if not "".join(row).strip():
                    pass
                elif above:
                    above -= 1
                elif first is None:
                    first = row
                elif len(row) < named or _filled(row[width:]):
                    raise csv.Error(f"{len(row)} cells under a header of {width}")
                elif width == 1 or [row[0].lstrip(BOM), *row[1:]] != first:  # `cat` repeats it
                    yield start, {field: row[column] for field, column in header.columns.items()}
                start, size = line, 0
        except csv.Error as error:
            raise GzattnError(
                f"{name}, line {start}: broken CSV ({error}); a cell that holds the delimiter, a "
                "line end or a quote must be in quotes, so mend or remove the row, "
                "or pass --quoting or --format text"
            ) from error
