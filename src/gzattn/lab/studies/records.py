"""The result files: all that a study keeps of a run. See docs/studies.md.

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

from gzattn.errors import GzattnError
from gzattn.lab.studies.plan import Run, Variant
from gzattn.lab.studies.scales import Scale, difference, other_data
from gzattn.lm.data import Corpus
from gzattn.lm.files import replacing

FORMAT = 1
RESULTS = "results"
EDGES = "edges"
_MAX_NAMES = 500  # PG-19 has 28,602 books, and a result file is meant to be committed
_NEEDED = ("seq_len", "steps", "batch_size", "dim", "layers", "heads", "eval_every")

Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]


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
    seconds: list[Finite]  # in training steps alone
    train_bpb: list[Finite]  # the mean since the point before
    validation_bpb: list[Finite]

    def __post_init__(self) -> None:
        if {len(column) for column in vars(self).values()} != {len(self.steps) or None}:
            raise ValueError("the columns of its curve are empty or of unequal length")
        if min(*self.steps, *self.seconds) <= 0:
            raise ValueError("its curve has a step or a time that is not above 0")


@dataclass(frozen=True)
class Final:
    bpb: Finite
    stderr: Finite | None
    bytes: int
    future_price_bpb: Finite


@dataclass(frozen=True)
class RunRecord:
    variant: Variant
    seed: int
    final: Final
    curve: Curve
    context: dict[str, Finite]  # bits per byte of the tail, by budget; empty for sbm
    density: Finite | None  # None for sbm
    parameters: int
    settings: dict[str, Any]
    compressor: str | None
    hardware: list[str]  # more than one kind if the run moved
    software: dict[str, str]
    scale: Scale
    data: Data

    @property
    def name(self) -> str:
        return Run(self.variant, self.seed).name

    @property
    def machine(self) -> str | None:
        """The one kind of hardware that the run's times belong to, if there is one."""
        return self.hardware[0] if len(self.hardware) == 1 else None


@dataclass(frozen=True)
class EdgeRecord:
    seq_len: int
    blocks: int
    literal_blocks: list[int]  # one entry per sequence
    edges: dict[str, list[int]]  # long-range block pairs, by mask and sequence
    compressor: str | None
    scale: Scale
    data: Data

    name = EDGES

    def __post_init__(self) -> None:
        if "gzip" not in self.edges or not all([self.blocks, self.literal_blocks]):
            raise ValueError("it counts no sequence")
        if any(len(counts) != len(self.literal_blocks) for counts in self.edges.values()):
            raise ValueError("its lists are of unequal length")


Record = RunRecord | EdgeRecord


class _Versioned(msgspec.Struct):
    format: int


def record_path(out: Path, name: str) -> Path:
    return out / RESULTS / f"{name}.json"


def replace_file(path: Path, content: bytes) -> None:
    """All or nothing: a result file that exists marks its run as done."""
    try:
        with replacing(path, f".{path.name}.{os.getpid()}") as draft:  # no lock guards the folder
            draft.write_bytes(content)
    except OSError as error:
        raise GzattnError(
            f"cannot write {path} ({error.strerror or error}): mend that and repeat the command"
        ) from error


def write_record(out: Path, record: Record) -> None:
    write_json(record_path(out, record.name), record)


def write_json(path: Path, record: Any) -> None:
    fields = {"format": FORMAT} | dataclasses.asdict(record)
    lines = (f' "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    replace_file(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_records(out: Path) -> list[Record]:
    return read_folder(out / RESULTS, {"edges": EdgeRecord}, RunRecord)


def read_folder(folder: Path, kinds: Mapping[str, type], otherwise: type) -> list[Any]:
    """`kinds` names, for each class of record, a field that it alone has."""
    paths = sorted(folder.glob("*.json"))
    return [_read(path, kinds, otherwise) for path in paths if not path.name.startswith(".")]


def incomparable(path: Path, cause: str) -> GzattnError:
    return GzattnError(
        f"{path} was made with {cause}, so it cannot be compared with the rest: "
        "use the same scale, settings and data throughout, or another --out"
    )


def damaged(path: Path, cause: object) -> GzattnError:
    return GzattnError(
        f"{path} is damaged or not a result ({cause}): "
        "restore it from a copy, or remove it to have it made again"
    )


def _read(path: Path, kinds: Mapping[str, type], otherwise: type) -> Any:
    try:
        fields = json.loads(path.read_bytes())  # msgspec reads neither UTF-16 nor lone surrogates
        version = msgspec.convert(fields, _Versioned).format
        if version <= FORMAT:
            kind = next((kinds[name] for name in kinds if name in fields), otherwise)
            record: Any = msgspec.convert(fields, kind, str_keys=True)
    except (ValueError, msgspec.ValidationError, RecursionError) as error:
        raise damaged(path, error) from error
    if version > FORMAT:
        raise GzattnError(
            f"{path} has format {version}, newer than this gzattn's {FORMAT}: upgrade gzattn"
        )
    if path.stem != record.name:
        raise GzattnError(f"{path} holds the result {record.name}: rename it, or remove the copy")
    return record


def is_complete(settings: Mapping[str, Any]) -> bool:
    """Whether stored settings have all that a report reads."""
    return all(type(settings.get(name)) is int for name in _NEEDED)


def _fits_its_scale(record: Record) -> bool:
    if not record.scale.lengths or not is_complete(record.scale.settings):
        return False
    return isinstance(record, EdgeRecord) or record.curve.steps == record.scale.validation_steps


def comparable_records(out: Path, scale: Scale | None, data: Data | None) -> list[Record]:
    """The folder's results, which must agree with `scale` and `data`, and with each other."""
    records = read_records(out)
    for record in records:
        path = record_path(out, record.name)
        if not _fits_its_scale(record):
            raise damaged(path, "it does not fit its own scale")
        scale, data = scale or record.scale, data or record.data
        cause = difference(record.scale.terms, scale.terms)
        if cause and record.scale.base != scale.base:
            cause = f"--scale {record.scale.base} (not {scale.base})"
        if not cause and record.data.digests != data.digests:
            cause = other_data(record.scale.settings, scale.settings)
        if cause:
            raise incomparable(path, cause)
    return records
