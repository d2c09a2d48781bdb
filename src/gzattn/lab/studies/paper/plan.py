"""The runs of the paper's studies, and their sizes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any

from msgspec import Meta

from gzattn.errors import GzattnError
from gzattn.lab.studies.scales import changed, comparable, method_label, read_scale

_MODIFIED = ", modified"


@dataclass(frozen=True)
class Scale:
    name: str
    settings: dict[str, Any]  # of training, shared by all runs; seq_len is the main context
    seeds: list[int]
    sbm_seeds: list[int] | None  # None for every seed
    lengths: Annotated[list[int], Meta(min_length=1)]  # of `scaling`; `edges` takes the longest
    final_chunks: int  # validation windows behind a run's final score
    context_chunks: int
    context_tail: int  # bytes scored at the end of each window
    edge_sequences: int
    gflops: float  # assumed useful rate, for the estimate of cost alone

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


def resolve_scale(name: str, changes: Mapping[str, Any]) -> Scale:
    """The named scale with `changes` on top, and every shared setting spelled out."""
    sizes = {"sbm_seeds": None} | read_scale("paper", name)
    scale, plain = (Scale(name, **changed(sizes, given)) for given in (changes, {}))
    if scale.seq_len < scale.context_tail:
        raise GzattnError(
            f"a study scores the last {scale.context_tail} bytes of a window: "
            f"raise seq_len from {scale.seq_len} to at least that"
        )
    return scale if scale.terms == plain.terms else replace(scale, name=name + _MODIFIED)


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
