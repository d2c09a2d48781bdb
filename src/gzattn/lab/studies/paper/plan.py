"""The runs of the paper's studies, and their sizes."""

import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lab.studies.scales import comparable, method_label, shared_settings

_MODIFIED = ", modified"


@dataclass(frozen=True)
class Scale:
    name: str
    settings: dict[str, Any]  # of training, shared by all runs; seq_len is the main context
    seeds: list[int]
    sbm_seeds: list[int] | None  # None for every seed
    lengths: list[int]  # of `scaling`; `edges` takes the longest
    final_chunks: int  # validation windows behind a run's final score
    context_chunks: int
    context_tail: int  # bytes scored at the end of each window
    edge_sequences: int
    gflops: float  # assumed useful rate, for the estimate of cost alone

    def __post_init__(self) -> None:
        if not self.lengths:
            raise ValueError("its scale has no lengths")

    @property
    def base(self) -> str:
        """The name that --scale takes, whatever --config has changed."""
        return self.name.removesuffix(_MODIFIED)

    @property
    def seq_len(self) -> int:
        return self.settings["seq_len"]

    @property
    def terms(self) -> list[dict[str, Any]]:
        """What must be equal for two runs to be compared. All runs are of one series."""
        sizes = ("lengths", "final_chunks", "context_chunks", "context_tail", "edge_sequences")
        return [comparable(self.settings) | {name: getattr(self, name) for name in sizes}]


_FILE = tomllib.loads(Path(__file__).with_name("scales.toml").read_text("utf-8"))
SCALES = {name: Scale(name, **{"sbm_seeds": None} | sizes) for name, sizes in _FILE.items()}


def resolve_scale(name: str, changes: Mapping[str, Any]) -> Scale:
    """The named scale with `changes` on top, and every shared setting spelled out."""
    if name not in SCALES:
        raise GzattnError(f"unknown scale {name!r}: choose from {', '.join(SCALES)}")

    def resolved(given: Mapping[str, Any]) -> Scale:
        return replace(SCALES[name], settings=shared_settings(SCALES[name].settings, given))

    scale = resolved(changes)
    if scale.seq_len < scale.context_tail:
        raise GzattnError(
            f"a study scores the last {scale.context_tail} bytes of a window: "
            f"raise seq_len from {scale.seq_len} to at least that"
        )
    return scale if scale.terms == resolved({}).terms else replace(scale, name=name + _MODIFIED)


@dataclass(frozen=True)
class Variant:
    """What is trained once for each seed. The defaults are the paper's."""

    method: str
    seq_len: int
    positions: str = "learned"
    scorer: str = "gzip"

    @property
    def label(self) -> str:
        return method_label(self.method, self.scorer)


Pair = tuple[Variant, Variant]


@dataclass(frozen=True)
class Run:
    variant: Variant
    seed: int

    @property
    def name(self) -> str:
        variant = self.variant
        label = variant.label.replace(" ", "-")
        return f"seed{self.seed}-{label}-{variant.positions}-{variant.seq_len}"

    def settings(self, scale: Scale) -> dict[str, Any]:
        # BigBird's random blocks are part of the luck that seeds are there to measure.
        return scale.settings | asdict(self.variant) | {"seed": self.seed, "mask_seed": self.seed}


def budgets(scale: Scale, length: int) -> list[int]:
    """Bytes of context: from half the scored tail, doubling, to the whole window."""
    doubled = (scale.context_tail // 2 << n for n in range(length.bit_length()))
    return [*(budget for budget in doubled if budget < length), length]
