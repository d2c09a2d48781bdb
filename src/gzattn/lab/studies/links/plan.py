"""The runs of the study `links`, and their sizes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from gzattn.lab.studies.scales import changed, comparable, read_scale

LZ, LOCAL = "lz", "local"
SHORT, FULL = "short", "full"


@dataclass(frozen=True)
class Series:
    """Runs that differ in method and seed alone."""

    name: str
    settings: dict[str, Any]
    methods: list[str]
    seeds: list[int]
    document_bytes: int  # the most that is scored of one validation document
    sample_bytes: int  # validation documents are scored, in their order, until there are this many

    @property
    def terms(self) -> dict[str, Any]:
        """What must be equal for two runs to be compared."""
        sizes = {"document_bytes": self.document_bytes, "sample_bytes": self.sample_bytes}
        return comparable(self.settings) | sizes


@dataclass(frozen=True)
class Design:
    scale: str
    short: Series  # several seeds, for intervals
    full: Series  # one seed, to see whether the gap lasts; only these meet the test documents

    @property
    def series(self) -> dict[str, Series]:
        return {SHORT: self.short, FULL: self.full}

    # What a Study asks of its scale.
    name = base = property(lambda self: self.scale)
    seeds = property(lambda self: self.short.seeds)
    settings = property(lambda self: self.short.settings)
    terms = property(lambda self: [self.short.terms, self.full.terms])
    gflops = property(lambda self: read_scale("paper", self.scale)["gflops"])


class Variant(NamedTuple):
    series: str
    method: str
    scorer: str = "gzip"


@dataclass(frozen=True)
class Run:
    series: Annotated[str, Meta(pattern=f"^({SHORT}|{FULL})$")]
    seed: int
    method: str

    @property
    def name(self) -> str:
        return f"{self.series}-seed{self.seed}-{self.method}"

    @property
    def folder(self) -> str:
        return f"links-{self.name}"

    @property
    def test_name(self) -> str:
        return f"test-{self.name}"

    def settings(self, design: Design) -> dict[str, Any]:
        own = {"method": self.method, "seed": self.seed, "mask_seed": self.seed}
        return design.series[self.series].settings | own


def resolve_design(name: str, changes: Mapping[str, Any]) -> Design:
    """The named scale with `changes` on top of both series, and every setting spelled out."""
    series = read_scale("links", name).items()
    return Design(name, **{key: Series(key, **changed(sizes, changes)) for key, sizes in series})


def reaches(longest: int) -> list[int]:
    """From 256 bytes by factors of four, as long as they limit a document of that length."""
    return [256 << n for n in range(0, longest.bit_length(), 2) if 256 << n < longest // 2]
