"""Which runs each study needs, and in which order they are made."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from gzattn.errors import GzattnError
from gzattn.lab.studies.scales import Scale
from gzattn.masks import METHODS

STUDIES = ("main", "ablation", "scaling", "learned", "context", "edges", "controls")

MAIN = ("gzip", "literal", "local", "bigbird", "longformer", "dense", "sbm")
ABLATION = ("bigbird", "local", "literal", "gzip")
SCALING = ("bigbird", "gzip")
CONTEXT = ("dense", "longformer", "bigbird", "local", "gzip")
GUIDED = ("gzip", "gzip-causal", "gzip-topk")
BASELINES = ("local", "dense", "bigbird")
COMPRESSORS = ("zstd", "brotli")


@dataclass(frozen=True)
class Variant:
    """What is trained once for each seed. The defaults are the paper's."""

    method: str
    seq_len: int
    positions: str = "learned"
    scorer: str = "gzip"

    @property
    def label(self) -> str:
        return self.method if self.scorer == "gzip" else f"{self.method} by {self.scorer}"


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


def chosen_studies(name: str) -> tuple[str, ...]:
    """Among the paper's. The study `links` has a plan of its own."""
    if name != "all" and name not in STUDIES:
        raise GzattnError(f"unknown study {name!r}: choose from links, {', '.join(STUDIES)} or all")
    return STUDIES if name == "all" else (name,)


def variants(study: str, scale: Scale) -> list[Variant]:
    length = scale.seq_len
    if study == "scaling":
        return [Variant(method, n) for n in scale.lengths for method in SCALING]
    if study == "controls":
        # Learned positions can hold every method on one plateau, which hides what a mask does.
        # So the controls use rotary ones, and the central few are repeated with the paper's.
        return [
            *(Variant("gzip", length, scorer=scorer) for scorer in ("gzip", "hash")),
            *(Variant(method, length) for method in BASELINES),
            *(Variant(m, length, "rotary", scorer) for m in GUIDED for scorer in ("gzip", "hash")),
            *(Variant(method, length, "rotary") for method in BASELINES),
            *(Variant("gzip", length, "rotary", scorer) for scorer in COMPRESSORS),
        ]
    methods = {"main": MAIN, "ablation": ABLATION, "learned": ("gzip", "sbm"), "context": CONTEXT}
    return [Variant(method, length) for method in methods.get(study, ())]


def plan(studies: Iterable[str], scale: Scale, seeds: Iterable[int]) -> list[Run]:
    """Each run once, seed by seed, so that the two sides of a difference share a machine."""
    needed = dict.fromkeys(variant for study in studies for variant in variants(study, scale))
    ordered = sorted(needed, key=lambda v: (v.seq_len != scale.seq_len, v.positions))
    return [
        Run(variant, seed)
        for seed in dict.fromkeys(seeds)
        for variant in ordered
        if not METHODS[variant.method].learned or scale.sbm_seeds is None or seed in scale.sbm_seeds
    ]


def budgets(scale: Scale, length: int) -> list[int]:
    """Bytes of context: from half the scored tail, doubling, to the whole window."""
    doubled = (scale.context_tail // 2 << n for n in range(length.bit_length()))
    return [*(budget for budget in doubled if budget < length), length]
