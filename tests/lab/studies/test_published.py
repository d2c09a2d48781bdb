"""docs/results.md against its result files: each figure is computed, and sought in its place."""

import json
import re
import shutil
import statistics
from pathlib import Path

import numpy as np
import pytest

from gzattn.cli import main
from gzattn.lab.studies.report import paper
from gzattn.lab.studies.report.results import Results
from gzattn.lab.studies.scales import difference, resolve_scale

DOCS = Path(__file__).parents[3] / "docs"
PAGE = " ".join((DOCS / "results.md").read_text("utf-8").split())
FILES = {path.stem: json.loads(path.read_bytes()) for path in DOCS.glob("study/results/*.json")}
RUNS = [record for name, record in FILES.items() if name != "edges"]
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
    return row(f"`{rival}`", density(rival), level(bpb(rival)), *gaps, ratio)


def table_rows():
    for name in ("gzip", "gzip-causal", "gzip-topk"):
        scores = bpb(name), bpb(f"{name}-by-hash")
        yield row(f"`{name}`", density(name), *map(level, scores), change(scores[0] - scores[1]))
    yield from map(against, ("local", "dense"))
    for rival in ("gzip-by-hash", "local", "bigbird", "dense"):
        title = "`gzip` with the hash" if "hash" in rival else f"`{rival}`"
        yield row(title, *(change(gap("gzip", rival, kind)) for kind in ("learned", "rotary")))
    for name in ("gzip-causal", "gzip-topk"):
        yield row(f"`{name}`", *(change(gap(name, rival)) for rival in ("gzip", "local", "dense")))


def claims():
    quoted = paper.FINAL[8192]

    def claim(words, first, second):
        theirs = f"{quoted[first] - quoted[second]:+.2f}"
        return f"{words} {row(theirs, change(gap(first, second, 'learned')))}"

    for rival in ("dense", "bigbird", "longformer", "local"):
        yield claim(f"beats `{rival}`", "gzip", rival)
    for first, second in (("local", "bigbird"), ("literal", "local"), ("gzip", "literal")):
        yield claim(f"`{first}` minus `{second}`", first, second)
    sbm = bpb("gzip", "learned")[0] - FILES["seed42-sbm-learned-4096"]["final"]["bpb"]
    yield "`sbm` " + row(f"{quoted['gzip'] - quoted['sbm']:+.2f}", f"{sbm:+.3f} (one seed)")
    growth = gap("bigbird", "gzip", "learned", 8192) - gap("bigbird", "gzip", "learned")
    yield "4K to 8K " + row("+0.58", change(growth))
    gain = tail("gzip", 512, "learned") - tail("gzip", 4096, "learned")
    yield "beyond 512 bytes " + row("+0.21", change(gain))
    yield "gzip selects " + row("", change(gap("gzip", "gzip-by-hash", "learned")))
    edges, counts = FILES["edges"], FILES["edges"]["edges"]["gzip"]
    yield f"| {min(counts):,} to {max(counts):,} | Holds; our mean is {np.mean(counts):.0f} "
    yield f"with {np.mean(edges['literal_blocks']) / edges['blocks']:.1%} of blocks literal"


def sentences():
    yield f"{len(RUNS)} short runs"
    zstd, brotli = (change(gap(f"gzip-by-{name}", "gzip")) for name in ("zstd", "brotli"))
    yield f"zstd changes the score by {zstd}, and brotli by {brotli}."
    lead = (curve("dense", "validation_bpb") - curve("gzip", "validation_bpb")).mean(0)
    lead = dict(zip(curve("gzip", "steps")[0], lead, strict=True))
    yield f"from {lead[100]:.2f} at step 100 to {lead[500]:.2f} at step 500"
    plateau = {}
    for run in RUNS:
        if (run["variant"]["positions"], run["variant"]["seq_len"]) == ("learned", 4096):
            plateau.setdefault(str(run["variant"]), []).append(run["final"]["bpb"])
    means = list(map(statistics.fmean, plateau.values()))
    yield f"ends between {min(means):.2f} and {max(means):.2f} at 4K"
    yield f"the score of `gzip` by {change(bpb('gzip') - bpb('gzip', 'learned'))},"
    rotary, learned = runs("gzip")[0], runs("gzip", "learned")[0]
    yield f"worth at most {learned['final']['future_price_bpb']:.3f},"
    yield f"{rotary['parameters']:,} parameters, or {learned['parameters']:,} with learned"
    yield f"on {rotary['data']['train']['documents']} PG-19 books"
    scored = rotary["final"]["bytes"] // 4096, rotary["data"]["validation"]["documents"]
    yield "scored on {} windows of {} others".format(*scored)
    tails = (tail(label, budget).mean() for label in ("dense", "gzip") for budget in (1024, 4096))
    yield (
        "at {:.3f} from 1,024 bytes of context and {:.3f} from 4,096. "
        "`gzip` scores them at {:.3f} and {:.3f}."
    ).format(*tails)
    seconds = curve("dense", "seconds")[:, -1]
    yield f"from {seconds.min():.0f} to {seconds.max():.0f} seconds"
    yield f"took {sum(run['curve']['seconds'][-1] for run in RUNS) / 3600:.1f} hours"


STATEMENTS = [*table_rows(), *claims(), *sentences()]


def test_the_page_states_what_the_files_hold():
    assert [statement for statement in STATEMENTS if statement not in PAGE] == []


def test_no_interval_on_the_page_goes_unchecked():
    assert PAGE.count("±") - 1 == "".join(STATEMENTS).count("±")  # one explains the sign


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


def test_they_are_of_todays_cpu_scale():
    assert not difference(Results.read(DOCS / "study").scale.terms, resolve_scale("cpu", {}).terms)
