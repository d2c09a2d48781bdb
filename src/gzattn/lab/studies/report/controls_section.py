"""The comparisons that the paper lacks, one table for each question."""

from collections.abc import Iterator

from gzattn.lab.studies.plan import BASELINES, COMPRESSORS, GUIDED, variants
from gzattn.lab.studies.report import cells, figures
from gzattn.lab.studies.report.cells import COMPARED, SCORES, Pair, comparisons
from gzattn.lab.studies.report.document import Cell, Part, Table
from gzattn.lab.studies.report.results import Results


def controls(results: Results) -> Iterator[Part]:
    variant, everything = results.variant, variants("controls", results.scale)
    yield (
        "The paper has none of these comparisons. A method 'by hash' builds the same kind of mask "
        "from a hash of each block, which says nothing about the text."
    )
    rows = [[v.label, v.positions, *cells.scores(results, v)] for v in everything]
    yield Table("controls", "Final scores", ["Method", "Positions", *SCORES], rows)

    guided = [*(variant(method, "rotary") for method in GUIDED), variant("gzip")]
    hashed = [(v, variant(v.method, v.positions, "hash")) for v in guided]
    yield comparisons(results, "hash", "Does gzip's choice of blocks beat a hash's?", hashed)

    plain = [(v, variant(other, v.positions)) for v in guided for other in ("local", "dense")]
    yield comparisons(results, "per-step", "Does it beat local and dense at equal steps?", plain)
    yield cells.per_second(results, "per-second", "Does it beat them at equal time?", plain)

    yield from _positions(results)

    gzip = guided[0]
    causal = [(v, gzip) for v in guided[1:3]]
    note = "gzip-topk also has another budget of blocks: see the densities above."
    yield comparisons(results, "causality", "What does strict causality cost?", causal, note)
    others = [(variant("gzip", "rotary", scorer), gzip) for scorer in COMPRESSORS]
    yield comparisons(results, "compressors", "Do other compressors choose better?", others)

    pairs = [*hashed, *plain, *causal, *others]
    made = figures.panels(["Ours: differences at equal steps"], height=5.6)
    values = [
        (f"{cells.pair_label(a, b)}, {a.positions}", cells.gap(results, a, b)) for a, b in pairs
    ]
    figures.forest(made[0], values)
    caption = "Paired differences. Ticks are single seeds; blue intervals exclude zero."
    yield figures.picture("controls-differences", caption, made)

    kinds = {kind: [v for v in everything if v.positions == kind] for kind in ("rotary", "learned")}
    made = figures.panels([f"Ours: {kind} positions" for kind in kinds])
    for axes, members in zip(made, kinds.values(), strict=True):
        figures.curves(axes, results, members)
    yield figures.picture("controls-curves", "Learning curves over steps.", made)
    yield figures.time_curves("controls-time", results, kinds["rotary"], "Rotary positions")


def _positions(results: Results) -> Iterator[Table]:
    def both(method: str, scorer: str = "gzip") -> Pair:
        return results.variant(method, "rotary", scorer), results.variant(method, "learned", scorer)

    gzip, rivals = both("gzip"), [both("gzip", "hash"), *map(both, BASELINES)]
    rows = [[pair[0].label, *cells.compared(results, *pair)] for pair in (gzip, *rivals)]
    yield Table("positions", "Rotary minus learned positions", ["Method", *COMPARED], rows)

    rows = []
    for rival in rivals:
        pairs = [(gzip[n], rival[n]) for n in (1, 0)]  # learned, then rotary
        change = cells.gap(results, *pairs[1]) - cells.gap(results, *pairs[0])
        row: list[Cell | str] = [cells.pair_label(*pairs[0])]
        for pair in pairs:
            difference, _, outcome = cells.compared(results, *pair)
            row += [difference, outcome]
        outcome = cells.verdict(change, "rotary favours gzip", "learned favours gzip")
        rows.append([*row, *cells.judged(change, outcome)])
    columns = ["Bits per byte of", "With learned", "Verdict", "With rotary", "Verdict"]
    columns += ["Change", *COMPARED[1:]]
    yield Table("gap-by-positions", "Does the gap survive rotary positions?", columns, rows)
