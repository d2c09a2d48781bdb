"""The result files: all that a study keeps of a run. See docs/studies.md."""

import dataclasses
import json
import math
import os
import types
import typing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lab.studies.plan import Run, Variant
from gzattn.lab.studies.scales import Scale
from gzattn.lm.data import Corpus
from gzattn.lm.files import replacing

FORMAT = 1
RESULTS = "results"
EDGES = "edges"
_MAX_NAMES = 500  # PG-19 has 28,602 books, and a result file is meant to be committed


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
    seconds: list[float]  # in training steps alone
    train_bpb: list[float]  # the mean since the point before
    validation_bpb: list[float]

    def __post_init__(self) -> None:
        if {len(column) for column in vars(self).values()} != {len(self.steps) or None}:
            raise ValueError("the columns of its curve are empty or of unequal length")
        if min(*self.steps, *self.seconds) <= 0:
            raise ValueError("its curve has a step or a time that is not above 0")


@dataclass(frozen=True)
class Final:
    bpb: float
    stderr: float | None
    bytes: int
    future_price_bpb: float


@dataclass(frozen=True)
class RunRecord:
    variant: Variant
    seed: int
    final: Final
    curve: Curve
    context: dict[str, float]  # bits per byte of the tail, by budget; empty for sbm
    density: float | None  # None for sbm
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
    fields = {"format": FORMAT} | dataclasses.asdict(record)
    lines = (f' "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    replace_file(record_path(out, record.name), ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_records(out: Path) -> list[Record]:
    paths = sorted((out / RESULTS).glob("*.json"))
    return [_read(path) for path in paths if not path.name.startswith(".")]


def damaged(path: Path, cause: object) -> GzattnError:
    return GzattnError(
        f"{path} is damaged or not a result ({cause}): "
        "restore it from a copy, or remove it to have it made again"
    )


def _read(path: Path) -> Record:
    try:
        fields = json.loads(path.read_bytes())
        version = _typed(int, _typed(dict[str, Any], fields, "it").get("format"), "format")
        if version <= FORMAT:
            record: Record = _typed(EdgeRecord if "edges" in fields else RunRecord, fields, "it")
    except (ValueError, RecursionError) as error:
        raise damaged(path, error) from error
    if version > FORMAT:
        raise GzattnError(
            f"{path} has format {version}, newer than this gzattn's {FORMAT}: upgrade gzattn"
        )
    if path.stem != record.name:
        raise GzattnError(f"{path} holds the result {record.name}: rename it, or remove the copy")
    return record


def _typed(kind: Any, value: Any, name: str) -> Any:
    """JSON's `value` as the annotation `kind` describes it."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return value
    if origin is types.UnionType:  # always `something | None`
        return None if value is None else _typed(parts[0], value, name)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type) and isinstance(value, dict):
        hints = typing.get_type_hints(kind)
        return kind(**{key: _typed(hint, value.get(key), key) for key, hint in hints.items()})
    if origin is list and isinstance(value, list):
        return [_typed(parts[0], item, name) for item in value]
    if origin is dict and isinstance(value, dict):
        return {key: _typed(parts[1], item, name) for key, item in value.items()}
    if kind is float and type(value) in (int, float) and -math.inf < value < math.inf:
        return value
    if kind in (int, str) and type(value) is kind:
        return value
    raise ValueError(f"{name} is missing or of the wrong type")
