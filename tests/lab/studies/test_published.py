"""docs/results.md against its result files: the numbers of each table row follow from them."""

import json
import re
import shutil
import statistics
from pathlib import Path

import numpy as np
import pytest

from gzattn.cli import main
from gzattn.lab.studies.paper import quoted as paper

DOCS = Path(__file__).parents[3] / "docs"
FILES = {path.stem: json.loads(path.read_bytes()) for path in DOCS.glob("study/results/*.json")}
T_OF_THREE_SEEDS = 4.302653  # Student's t, 95%, two degrees of freedom


def runs(label, positions="rotary", length=4096):
    return [FILES[f"seed{seed}-{label}-{positions}-{length}"] for seed in (42, 43, 44)]


def bpb(*variant):
    return np.array([run["final"]["bpb"] for run in runs(*variant)])


def gap(first, second, *where):
    return bpb(first, *where) - bpb(second, *where)


def curve(label, column, positions="rotary"):
    return np.array([run["curve"][column] for run in runs(label, positions)])  # [seeds, points]


def tail(label, budget, positions="rotary"):
    return np.array([run["context"][str(budget)] for run in runs(label, positions)])


def margin(values):
    return T_OF_THREE_SEEDS * statistics.stdev(values) / 3**0.5


def level(values, digits=3):
    return f"{values.mean():.{digits}f} ± {margin(values):.{digits}f}"


def signed(mean, half_interval):
    text = f"{mean:+.3f} ± {half_interval:.3f}"
    return f"**{text}**" if abs(mean) > half_interval else text


def change(values):
    return signed(values.mean(), margin(values))


def density(label):
    return f"{statistics.fmean(run['density'] for run in runs(label)):.0%}"


def row(*cells):
    return " ".join(f"| {' | '.join(cells)} |".split())


def page(name):
    return " ".join((DOCS / name).read_text("utf-8").split())


def unchecked(name, rows):
    """The intervals in the page's tables that none of `rows` accounts for."""
    lines = (DOCS / name).read_text("utf-8").splitlines()
    return "".join(line for line in lines if line.startswith("|")).count("±") - "".join(rows).count(
        "±"
    )


def against(rival):
    seconds, scores = (
        np.stack([curve(label, column) for label in ("gzip", rival)], 1)  # [seeds, 2, points]
        for column in ("seconds", "validation_bpb")
    )
    timed = [
        np.interp(x[:, -1].min(), x[0], y[0]) - np.interp(x[:, -1].min(), x[1], y[1])
        for x, y in zip(seconds, scores, strict=True)
    ]
    gaps = change(gap("gzip", rival)), change(np.array(timed))
    ratio = level(seconds[:, 0, -1] / seconds[:, 1, -1], 2)
    return row(density(rival), level(bpb(rival)), *gaps, ratio)


def table_rows():
    for name in ("gzip", "gzip-causal", "gzip-topk"):
        scores = bpb(name), bpb(f"{name}-by-hash")
        yield row(density(name), *map(level, scores), change(scores[0] - scores[1]))
    yield from map(against, ("local", "dense"))
    for rival in ("gzip-by-hash", "local", "bigbird", "dense"):
        yield row(*(change(gap("gzip", rival, kind)) for kind in ("learned", "rotary")))
    for name in ("gzip-causal", "gzip-topk"):
        yield row(*(change(gap(name, rival)) for rival in ("gzip", "local", "dense")))


def rows_beside_the_papers():
    quoted = paper.FINAL[8192]
    pairs = [("gzip", rival) for rival in ("dense", "bigbird", "longformer", "local", "literal")]
    for first, second in (*pairs, ("local", "bigbird"), ("literal", "local")):
        yield row(f"{quoted[first] - quoted[second]:+.2f}", change(gap(first, second, "learned")))
    sbm = bpb("gzip", "learned")[0] - FILES["seed42-sbm-learned-4096"]["final"]["bpb"]
    yield f"| {quoted['gzip'] - quoted['sbm']:+.2f} | {sbm:+.3f} "
    yield row(change(gap("bigbird", "gzip", "learned", 8192) - gap("bigbird", "gzip", "learned")))
    yield row(change(tail("gzip", 512, "learned") - tail("gzip", 4096, "learned")))
    yield row(change(gap("gzip", "gzip-by-hash", "learned")))
    counts = FILES["edges"]["edges"]["gzip"]
    yield row(f"{min(counts):,} to {max(counts):,}")


def test_the_tables_follow_from_the_files():
    rows = [*table_rows(), *rows_beside_the_papers()]
    assert [row for row in rows if row not in page("results.md")] == []
    assert unchecked("results.md", rows) == 0


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out = tmp_path_factory.mktemp("published")
    shutil.copytree(DOCS / "study/results", out / "results")
    main(["study", "all", "--out", str(out), "--report-only"])
    return out


def test_every_interval_on_the_page_is_one_of_the_report(report):
    tables = json.loads((report / "all.json").read_text())["tables"]
    cells = [cell for table in tables.values() for row in table["rows"] for cell in row]
    reported = {
        f"{cell['mean']:{sign}.{digits}f} ± {cell['margin']:.{digits}f}"
        for cell in cells
        if isinstance(cell, dict) and cell["margin"] is not None
        for sign in "+-"
        for digits in (2, 3)
    }
    stated = set(re.findall(r"[-+]?[\d.]+ ± [\d.]*\d", (DOCS / "results.md").read_text("utf-8")))
    assert stated
    assert stated <= reported


def test_no_run_and_no_figure_is_missing(report):
    assert json.loads((report / "all.json").read_text())["missing"] == []
    drawn = {path.name for path in (report / "figures").iterdir()}
    assert drawn == {path.name for path in (DOCS / "study/figures").iterdir()}
