"""The comparisons that the paper lacks, one table for each question."""

from gzattn.lab.studies.paper.plan import Pair, Variant
from gzattn.lab.studies.paper.study import PaperStudy

GUIDED = ("gzip", "gzip-causal", "gzip-topk")
BASELINES = ("local", "dense", "bigbird")
COMPRESSORS = ("zstd", "brotli")


class Controls(PaperStudy, name="controls"):
    subject = "does the choice of blocks matter?"

    def variants(self) -> list[Variant]:
        length = self.scale.seq_len
        # Learned positions can hold every method on one plateau, which hides what a mask does.
        # So the controls use rotary ones, and the central few are repeated with the paper's.
        return [
            *(Variant("gzip", length, scorer=scorer) for scorer in ("gzip", "hash")),
            *(Variant(method, length) for method in BASELINES),
            *(Variant(m, length, "rotary", scorer) for m in GUIDED for scorer in ("gzip", "hash")),
            *(Variant(method, length, "rotary") for method in BASELINES),
            *(Variant("gzip", length, "rotary", scorer) for scorer in COMPRESSORS),
        ]

    def having(self, positions: str) -> list[Variant]:
        return [variant for variant in self.variants() if variant.positions == positions]

    def pairs(self) -> dict[str, list[Pair]]:
        """What each question compares."""
        variant = self.variant
        gzip, *causal = (variant(method, "rotary") for method in GUIDED)
        guided = [gzip, *causal, variant("gzip")]
        return {
            "hash": [(v, variant(v.method, v.positions, "hash")) for v in guided],
            "plain": [(v, variant(m, v.positions)) for v in guided for m in ("local", "dense")],
            "positions": [
                (variant(v.method, "rotary", v.scorer), v) for v in self.having("learned")
            ],
            "causal": [(v, gzip) for v in causal],
            "compressors": [(variant("gzip", "rotary", scorer), gzip) for scorer in COMPRESSORS],
        }
