"""The result files of the study `links`. See docs/studies.md.

As for the other studies, a new field needs a default: the behaviour before it.
"""

from dataclasses import dataclass
from pathlib import Path

from gzattn.lab.studies import records
from gzattn.lab.studies.links.plan import NAME, Design, Run
from gzattn.lab.studies.records import RESULTS, Curve, Data, Finite, Split
from gzattn.lab.studies.scales import difference, validation_steps

PACE, COMPRESSORS = "pace", "compressors"


@dataclass(frozen=True)
class Scores:
    """Each list has one entry per document."""

    bytes: list[int]
    bits: list[Finite]
    mixed_bits: list[Finite]  # with the match model

    def __post_init__(self) -> None:
        _check_columns(self.bytes, self.bits, self.mixed_bits)


def _check_columns(sizes: list[int], *others: list) -> None:
    if min(sizes, default=0) <= 0 or any(len(other) != len(sizes) for other in others):
        raise ValueError("its lists are empty or of unequal length")


@dataclass(frozen=True)
class Faded:
    """The same model, with links that fade past its training length."""

    validation: Scores
    mixing_weights: list[Finite]


@dataclass(frozen=True)
class _Record:
    design: Design
    data: Data


@dataclass(frozen=True)
class RunRecord(_Record):
    run: Run
    validation: Scores
    reach: dict[int, Finite]  # bits per byte of the same text, by how far links may point
    mixing_weights: list[Finite]
    curve: Curve
    parameters: int
    hardware: list[str]
    software: dict[str, str]
    faded: Faded | None = None

    @property
    def name(self) -> str:
        return self.run.name


@dataclass(frozen=True)
class HeldOutRecord(_Record):
    run: Run
    test: Split
    scores: Scores
    faded: Scores | None = None

    @property
    def name(self) -> str:
        return held_out_name(self.run)


@dataclass(frozen=True)
class CompressorRecord(_Record):
    test: Split
    bytes: list[int]
    compressed_bits: dict[str, list[int]]

    name = COMPRESSORS

    def __post_init__(self) -> None:
        _check_columns(self.bytes, *self.compressed_bits.values())


@dataclass(frozen=True)
class PaceRecord(_Record):
    step_seconds: dict[str, dict[str, Finite]]  # by series and method
    hardware: str

    name = PACE

    def __post_init__(self) -> None:
        for name, series in self.design.series.items():
            if min(self.step_seconds.get(name, {}).get(m, 0) for m in series.methods) <= 0:
                raise ValueError("it lacks the time of a method")


Record = RunRecord | HeldOutRecord | CompressorRecord | PaceRecord
_KINDS: dict[str, type[Record]] = {
    "scores": HeldOutRecord,
    "compressed_bits": CompressorRecord,
    "step_seconds": PaceRecord,
}


def held_out_name(run: Run) -> str:
    return f"test-{run.name}"


def record_path(out: Path, name: str) -> Path:
    return out / RESULTS / NAME / f"{name}.json"


def write_record(out: Path, record: Record) -> None:
    records.write_json(record_path(out, record.name), record)


def comparable_records(
    out: Path, design: Design | None = None, data: Data | None = None, test: Split | None = None
) -> dict[str, Record]:
    """The folder's results by name. They must agree with what is given, and with each other."""
    found: list[Record] = records.read_folder(out / RESULTS / NAME, _KINDS, RunRecord)
    for record in found:
        path = record_path(out, record.name)
        series = record.design.series
        if not all(records.is_complete(own.settings) for own in series.values()) or (
            isinstance(record, RunRecord)
            and (
                record.run.series not in series
                or record.curve.steps != validation_steps(series[record.run.series].settings)
            )
        ):
            raise records.damaged(path, "it does not fit its own design")
        design, data = design or record.design, data or record.data
        causes = [difference(series[name].terms, own.terms) for name, own in design.series.items()]
        if any(causes) and record.design.scale != design.scale:
            causes = [f"--scale {record.design.scale} (not {design.scale})"]
        if record.data.digests != data.digests:
            causes.append("other data")
        if isinstance(record, HeldOutRecord | CompressorRecord):
            test = test or record.test
            causes.append("other test data" if record.test.digest != test.digest else "")
        if any(causes):
            raise records.incomparable(path, next(filter(None, causes)))
    return {record.name: record for record in found}
