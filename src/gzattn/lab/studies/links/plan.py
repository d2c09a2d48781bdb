"""The runs of the study `links`, and their sizes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from gzattn.errors import GzattnError
from gzattn.lab.studies.paper.plan import SCALES
from gzattn.lab.studies.scales import comparable, shared_settings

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
    gflops = property(lambda self: SCALES[self.scale].gflops)


class Variant(NamedTuple):
    series: str
    method: str
    scorer: str = "gzip"


@dataclass(frozen=True)
class Run:
    series: str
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


_ALL, _MAIN = [LZ, "lz-random", LOCAL, "gzip-causal", "dense"], [LZ, LOCAL, "dense"]
# The precision is not `auto`, because the scores of several machines are pooled.
_TINY: dict[str, Any] = {"preset": "tiny", "precision": "fp32"}
_SHORT = _TINY | {"layers": 2, "steps": 400, "eval_every": 50, "eval_chunks": 16}
_SMOKE = _TINY | {"dim": 32, "layers": 1, "ffn": 32, "seq_len": 256, "block_size": 32}
_SMOKE |= {"lr": 1e-2, "eval_every": 2, "eval_chunks": 2}
DESIGNS = {
    "cpu": Design(
        "cpu",
        Series(SHORT, _SHORT, _ALL, [42, 43, 44], 2**15, 2**18),
        Series(FULL, _TINY | {"eval_every": 300, "eval_chunks": 32}, _MAIN, [42], 2**22, 2**19),
    ),
    "smoke": Design(
        "smoke",
        Series(SHORT, _SMOKE | {"steps": 4}, _ALL, [42, 43], 2**9, 2**10),
        Series(FULL, _SMOKE | {"steps": 6}, _MAIN, [42], 2**11, 2**11),
    ),
}


def resolve_design(name: str, changes: Mapping[str, Any]) -> Design:
    """The named scale with `changes` on top of both series, and every setting spelled out."""
    if name not in DESIGNS:
        raise GzattnError(
            f"the study links has no scale {name!r}: choose {' or '.join(DESIGNS)}, "
            "and change its sizes with --config"
        )
    short, full = (
        replace(series, settings=shared_settings(series.settings, changes))
        for series in DESIGNS[name].series.values()
    )
    return Design(name, short, full)


def reaches(longest: int) -> list[int]:
    """From 256 bytes by factors of four, as long as they limit a document of that length."""
    return [256 << n for n in range(0, longest.bit_length(), 2) if 256 << n < longest // 2]
