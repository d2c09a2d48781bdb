"""The comparisons that the paper lacks, one table for each question."""

from collections.abc import Iterator

from gzattn.lab.studies.paper import comparisons as compare
from gzattn.lab.studies.paper.comparisons import SCORES, Pair
from gzattn.lab.studies.paper.plan import Variant
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report import cells, figures
from gzattn.lab.studies.report.cells import COMPARED
from gzattn.lab.studies.report.document import Cell, Part, Table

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

    def section(self) -> Iterator[Part]:
        variant, everything = self.variant, self.variants()
        yield self.say("controls_introduction")
        rows = [[v.label, v.positions, *compare.scores(self, v)] for v in everything]
        yield Table("controls", "Final scores", ["Method", "Positions", *SCORES], rows)

        guided = [*(variant(method, "rotary") for method in GUIDED), variant("gzip")]
        hashed = [(v, variant(v.method, v.positions, "hash")) for v in guided]
        yield compare.per_step(self, "hash", "Does gzip's choice of blocks beat a hash's?", hashed)

        plain = [(v, variant(other, v.positions)) for v in guided for other in ("local", "dense")]
        yield compare.per_step(
            self, "per-step", "Does it beat local and dense at equal steps?", plain
        )
        yield compare.per_second(self, "per-second", "Does it beat them at equal time?", plain)

        yield from _positions(self)

        gzip = guided[0]
        causal = [(v, gzip) for v in guided[1:3]]
        note = "gzip-topk also has another budget of blocks: see the densities above."
        yield compare.per_step(self, "causality", "What does strict causality cost?", causal, note)
        others = [(variant("gzip", "rotary", scorer), gzip) for scorer in COMPRESSORS]
        yield compare.per_step(self, "compressors", "Do other compressors choose better?", others)

        pairs = [*hashed, *plain, *causal, *others]
        panels = figures.panels(["Ours: differences at equal steps"], height=5.6)
        values = [(f"{compare.pair_label(a, b)}, {a.positions}", self.gap(a, b)) for a, b in pairs]
        figures.forest(panels[0], values)
        caption = "Paired differences. Ticks are single seeds; blue intervals exclude zero."
        yield figures.picture("controls-differences", caption, panels)

        kinds = {
            kind: [v for v in everything if v.positions == kind] for kind in ("rotary", "learned")
        }
        panels = figures.panels([f"Ours: {kind} positions" for kind in kinds])
        for axes, members in zip(panels, kinds.values(), strict=True):
            compare.curves(axes, self, members)
        yield figures.picture("controls-curves", "Learning curves over steps.", panels)
        yield compare.time_curves("controls-time", self, kinds["rotary"], "Rotary positions")


def _positions(study: PaperStudy) -> Iterator[Table]:
    def both(method: str, scorer: str = "gzip") -> Pair:
        return study.variant(method, "rotary", scorer), study.variant(method, "learned", scorer)

    gzip, rivals = both("gzip"), [both("gzip", "hash"), *map(both, BASELINES)]
    rows = [[pair[0].label, *compare.compared(study, *pair)] for pair in (gzip, *rivals)]
    yield Table("positions", "Rotary minus learned positions", ["Method", *COMPARED], rows)

    rows = []
    for rival in rivals:
        pairs = [(gzip[n], rival[n]) for n in (1, 0)]  # learned, then rotary
        change = study.gap(*pairs[1]) - study.gap(*pairs[0])
        row: list[Cell | str] = [compare.pair_label(*pairs[0])]
        for pair in pairs:
            difference, _, outcome = compare.compared(study, *pair)
            row += [difference, outcome]
        outcome = cells.verdict(change, "rotary favours gzip", "learned favours gzip")
        rows.append([*row, *cells.judged(change, outcome)])
    columns = ["Bits per byte of", "With learned", "Verdict", "With rotary", "Verdict"]
    columns += ["Change", *COMPARED[1:]]
    yield Table("gap-by-positions", "Does the gap survive rotary positions?", columns, rows)
