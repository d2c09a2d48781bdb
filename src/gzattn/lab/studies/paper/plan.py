"""The runs of the paper's studies, and their sizes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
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


SCALES = {
    "cpu": Scale(
        name="cpu",
        settings={"preset": "tiny", "dim": 128, "layers": 2, "heads": 4, "ffn": 512}
        | {"seq_len": 4096, "steps": 500, "batch_size": 2, "lr": 3e-3}
        # Not `auto`: the scores of different machines are pooled.
        | {"precision": "fp32", "eval_every": 50, "eval_chunks": 16},
        seeds=[42, 43, 44],
        sbm_seeds=[42],
        lengths=[4096, 8192],
        final_chunks=96,
        context_chunks=24,
        context_tail=512,
        edge_sequences=1000,
        gflops=90,
    ),
    "paper": Scale(
        name="paper",
        settings={"preset": "paper", "precision": "bf16", "eval_every": 1000, "eval_chunks": 30},
        seeds=[42],
        sbm_seeds=None,
        lengths=[4096, 8192],
        final_chunks=30,
        context_chunks=30,
        context_tail=512,
        edge_sequences=1000,
        gflops=400_000,
    ),
    "smoke": Scale(
        name="smoke",
        settings={"preset": "tiny", "dim": 32, "layers": 1, "heads": 4, "ffn": 32}
        | {"seq_len": 256, "steps": 4, "batch_size": 2, "lr": 1e-2, "block_size": 32, "top_k": 2}
        | {"precision": "fp32", "eval_every": 2, "eval_chunks": 2},
        seeds=[42, 43],
        sbm_seeds=[42],
        lengths=[256, 512],
        final_chunks=4,
        context_chunks=2,
        context_tail=64,
        edge_sequences=20,
        gflops=1,
    ),
}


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
