"""What the study `links` keeps in its result files."""

from dataclasses import dataclass

from gzattn.lab.studies.links.plan import Design, Run, Variant
from gzattn.lab.studies.records import (
    Curve,
    Data,
    Finite,
    Seconds,
    Split,
    check_columns,
)

PACE, COMPRESSORS = "pace", "compressors"


@dataclass(frozen=True)
class Scores:
    """Each list has one entry per document."""

    bytes: list[int]
    bits: list[Finite]
    mixed_bits: list[Finite]  # with the match model

    def __post_init__(self) -> None:
        check_columns(self.bytes, self.bits, self.mixed_bits)

    def bpb(self, mixed: bool = False) -> float:
        return sum(self.mixed_bits if mixed else self.bits) / sum(self.bytes)


@dataclass(frozen=True)
class Faded:
    """The same model, with links that fade past its training length."""

    validation: Scores
    mixing_weights: list[Finite]


@dataclass(frozen=True)
class _Record:
    design: Design
    data: Data

    scale = property(lambda self: self.design)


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

    name = property(lambda self: self.run.name)
    seed = property(lambda self: self.run.seed)
    variant = property(lambda self: Variant(self.run.series, self.run.method))


@dataclass(frozen=True)
class HeldOutRecord(_Record):
    run: Run
    test: Split
    scores: Scores
    faded: Scores | None = None

    name = property(lambda self: self.run.test_name)


@dataclass(frozen=True)
class CompressorRecord(_Record):
    test: Split
    bytes: list[int]
    compressed_bits: dict[str, list[int]]

    name = COMPRESSORS

    def __post_init__(self) -> None:
        check_columns(self.bytes, *self.compressed_bits.values())


@dataclass(frozen=True)
class PaceRecord(_Record):
    step_seconds: dict[str, dict[str, Seconds]]  # by series and method
    hardware: str

    name = PACE

    def __post_init__(self) -> None:
        for name, series in self.design.series.items():
            if not self.step_seconds.get(name, {}).keys() >= set(series.methods):
                raise ValueError("it lacks the time of a method")
