"""The result files: all that a study keeps of a run. See docs/formats.md.

A record is a dataclass with a `name`, a `scale` and `data`, and `test` if it scored test documents.
That of a trained run has its `run` and its `curve`.
A file that lacks a field gets its default, so a new field needs one: the behaviour before it.
"""

import dataclasses
import json
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import msgspec

from gzattn.errors import GzattnError, check_format
from gzattn.files import write_file
from gzattn.lab.studies.scales import difference, validation_steps
from gzattn.lm.data import Corpus

FORMAT = 1
_MAX_NAMES = 500  # PG-19 has 28,602 books, and a result file is meant to be committed
_NEEDED = ("seq_len", "steps", "batch_size", "dim", "layers", "heads", "eval_every")

Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Seconds = Annotated[float, msgspec.Meta(gt=0, le=sys.float_info.max)]


@dataclass(frozen=True)
class Split:
    digest: str
    bytes: int
    documents: int
    names: list[str]  # of the first documents, without their folders

    @classmethod
    def of(cls, corpus: Corpus) -> "Split":
        names = [os.path.basename(corpus.name(n)) for n in range(min(len(corpus), _MAX_NAMES))]
        return cls(corpus.digest, corpus.size, len(corpus), names)


@dataclass(frozen=True)
class Data:
    train: Split
    validation: Split

    @property
    def digests(self) -> tuple[str, str]:
        return self.train.digest, self.validation.digest


@dataclass(frozen=True)
class Curve:
    steps: list[int]
    seconds: list[Seconds]  # in training steps alone
    train_bpb: list[Finite]  # the mean since the point before
    validation_bpb: list[Finite]

    def __post_init__(self) -> None:
        check_columns(*vars(self).values())


def check_columns(sizes: list[int], *others: list) -> None:
    if min(sizes, default=0) <= 0 or any(len(other) != len(sizes) for other in others):
        raise ValueError("its lists are empty or of unequal length")


def _check_scale(record: Any) -> None:
    """Stored settings must have all that a report reads, and a run's curve must follow them."""
    fits = all(type(terms.get(name)) is int for terms in record.scale.terms for name in _NEEDED)
    if fits and hasattr(record, "curve"):
        fits = record.curve.steps == validation_steps(record.run.settings(record.scale))
    if not fits:
        raise ValueError("it does not fit its own scale")


class _Versioned(msgspec.Struct):
    format: int


def write_record(folder: Path, record: Any) -> None:
    """All or nothing: a result file that exists marks its run as done."""
    fields = {"format": FORMAT} | dataclasses.asdict(record)
    lines = (f' "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    write_file(folder / f"{record.name}.json", ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _read(path: Path, kinds: Mapping[str, type]) -> Any:
    try:
        fields = json.loads(path.read_bytes())  # msgspec reads neither UTF-16 nor lone surrogates
        version = msgspec.convert(fields, _Versioned).format
        if version <= FORMAT:
            kind = next((kinds[name] for name in kinds if name in fields), kinds["curve"])
            record: Any = msgspec.convert(fields, kind, str_keys=True)
            _check_scale(record)
    except (ValueError, msgspec.ValidationError, RecursionError) as error:
        raise GzattnError(
            f"{path} is damaged or not a result ({error}): "
            "restore it from a copy, or remove it to have it made again"
        ) from error
    check_format(path, version, FORMAT)
    if path.stem != record.name:
        raise GzattnError(f"{path} holds the result {record.name}: rename it, or remove the copy")
    return record


def read_records(
    folder: Path,
    kinds: Mapping[str, type],
    scale: Any = None,
    data: Data | None = None,
    test: Split | None = None,
) -> dict[str, Any]:
    """The folder's results by name. They must agree with what is given, and with each other.

    `kinds` names, for each class of record, a field that it alone has.
    """
    records = {path: _read(path, kinds) for path in sorted(folder.glob("[!.]*.json"))}
    for path, record in records.items():
        own_test = getattr(record, "test", None)
        scale, data, test = scale or record.scale, data or record.data, test or own_test
        same_data = record.data.digests == data.digests
        cause = next(filter(None, map(difference, record.scale.terms, scale.terms)), "")
        if cause and record.scale.base != scale.base:
            cause = f"--scale {record.scale.base} (not {scale.base})"
        cause = cause or difference(record.scale.settings, scale.settings, same_data)
        if not cause and test and own_test and own_test.digest != test.digest:
            cause = "other test data"
        if cause:
            raise GzattnError(
                f"{path} was made with {cause}, so it cannot be compared with the rest: "
                "use the same scale, settings and data throughout, or another --out"
            )
    return {record.name: record for record in records.values()}
