"""The rows of Arrow and Parquet files."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from gzattn.errors import GzattnError, import_extra
from gzattn.lm.data.fields import wanted
from gzattn.lm.data.records import Records, no_field
from gzattn.lm.data.streams import reporting_damage

_JSON = "extension<arrow.json>"
_BATCH_BYTES = 2**20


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
            buffer_size=_BATCH_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
        ) as table:
            names = self._chosen(table.schema_arrow)
            for index in range(table.num_row_groups):
                group = table.metadata.row_group(index)
                self.stream.allowance.check(group.total_byte_size)
                # A row may be a sentence or a book, so a batch is sized in bytes.
                rows = _BATCH_BYTES * group.num_rows // max(1, group.total_byte_size)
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
