"""docs/results-lz.md against its result files: the numbers of each table follow from them."""

import json
import re
import shutil

import numpy as np
import pytest
from lab.studies.test_published import DOCS, change, level, page, row, signed, unchecked

from gzattn.lab.studies.report.stats import per_byte

FOLDERS = [DOCS / "study/books", DOCS / "study/code"]
RIVALS = ("lz-random", "local", "gzip-causal", "dense")
FADING, MIXED = "`lz` with fading", " and the match model"


def score(scores, bits="bits"):
    return sum(scores[bits]) / sum(scores["bytes"])


class Corpus:
    """Each method that yields gives this corpus's half of a table's rows, after their title."""

    def __init__(self, folder):
        paths = folder.glob("results/links/*.json")
        self.files = {path.stem: json.loads(path.read_bytes()) for path in paths}
        self.sizes = self.files["compressors"]["bytes"]
        self.tested = {}  # the bits of each test document
        for name, method, key in (
            (FADING, "lz", "faded"),
            *((f"`{method}`", method, "scores") for method in ("lz", "local", "dense")),
        ):
            scores = self.files[f"test-full-seed42-{method}"][key]
            self.tested |= {name: scores["bits"], name + MIXED: scores["mixed_bits"]}
        for name, bits in self.files["compressors"]["compressed_bits"].items():
            self.tested[name.split()[0]] = bits

    def runs(self, series, method):
        seeds = (42, 43, 44) if series == "short" else (42,)
        return [self.files[f"{series}-seed{seed}-{method}"] for seed in seeds]

    def short(self, method, bits="bits"):
        return np.array([score(run["validation"], bits) for run in self.runs("short", method)])

    def in_windows(self, series, method, share):
        """The curve, after that share of the steps."""
        curves = [run["curve"] for run in self.runs(series, method)]
        return np.array(
            [np.interp(share * c["steps"][-1], c["steps"], c["validation_bpb"]) for c in curves]
        )

    def gap(self, series, rival, share=1):
        return self.in_windows(series, "lz", share) - self.in_windows(series, rival, share)

    def cost(self, series, rival):
        seconds = self.files["pace"]["step_seconds"][series]
        return seconds[rival] / seconds["lz"]

    def timed_gap(self, series, rival):
        cost = self.cost(series, rival)
        ours = self.in_windows(series, "lz", min(cost, 1))
        return ours - self.in_windows(series, rival, 1 / max(cost, 1))

    def test_score(self, name):
        return f"{sum(self.tested[name]) / sum(self.sizes):.3f}"

    def test_gap(self, first, second):
        return per_byte(np.subtract(self.tested[first], self.tested[second]), self.sizes)

    def test_row(self, name, *ours):
        yield from (name, self.test_score(name))
        for mean, margin in (self.test_gap(own, name) for own in ours):
            yield signed(mean, margin) if margin else ""

    def test_table(self):
        for name in ("`lz`", FADING, "`local`", "`dense`", "PPMd", "bzip2", "xz", "gzip"):
            yield tuple(self.test_row(name, "`lz`"))

    def fading_table(self):
        for name in ("`local`", "`dense`", "PPMd"):
            title, _, gap = self.test_row(name, FADING)
            yield title, gap

    def mixed_table(self):
        for name in ("`local`", "`dense`", "`lz`", FADING):
            yield tuple(self.test_row(name + MIXED, "`lz`", FADING))

    def head_start_table(self):
        rivals = ("local", "dense")
        for step in (300, 1200, 2100, 3000, 3900):
            gaps = (self.gap("full", rival, step / 3900)[0] for rival in rivals)
            yield f"step {step:,}", *(f"{gap:+.3f}" for gap in gaps)
        yield "equal time", *(f"{self.timed_gap('full', rival)[0]:+.3f}" for rival in rivals)

    def reach_table(self):
        (run,) = self.runs("full", "lz")
        for reach in (256, 1024, 4096, 16384, 65536):
            found = run["reach"].get(str(reach))
            yield f"`lz` with a reach of {reach:,} bytes", f"{found:.3f}" if found else ""
        yield "`lz` with no limit", f"{score(run['validation']):.3f}"
        yield "`lz` with no limit, and with fading", f"{score(run['faded']['validation']):.3f}"
        for rival in ("local", "dense"):
            yield f"`{rival}`", f"{score(self.runs('full', rival)[0]['validation']):.3f}"

    def short_table(self):
        ours = self.short("lz")
        yield "`lz`", level(ours), ""
        for rival in RIVALS:
            yield f"`{rival}`", level(self.short(rival)), change(ours - self.short(rival))
        for method in ("local", "dense", "lz"):
            mixed = self.short(method, "mixed_bits")
            yield f"`{method}`{MIXED}", level(mixed), change(ours - mixed)

    def time_table(self):
        for rival in RIVALS:
            gaps = self.gap("short", rival), self.timed_gap("short", rival)
            yield f"`{rival}`", f"{self.cost('short', rival):.2f}", *map(change, gaps)

    def short_reach_table(self):
        for reach in ("256", "1024", "4096"):
            limited = np.array([run["reach"][reach] for run in self.runs("short", "lz")])
            yield f"{int(reach):,}", change(limited - self.short("lz"))


BOOKS, CODE = map(Corpus, FOLDERS)
TABLES = {
    name: [row(*books[1:], *code[1:]) for books, code in zip(make(BOOKS), make(CODE), strict=True)]
    for name, make in vars(Corpus).items()
    if name.endswith("_table")
}


def test_the_tables_follow_from_the_files():
    for rows in TABLES.values():  # in their order, with only each row's title between them
        assert re.search(r" \|[^|]*".join(map(re.escape, rows)), page("results-lz.md")), rows
    assert unchecked("results-lz.md", [row for rows in TABLES.values() for row in rows]) == 0


@pytest.mark.parametrize(("folder", "corpus"), [*zip(FOLDERS, (BOOKS, CODE), strict=True)])
def test_they_are_whole_and_give_a_report(cli, tmp_path, folder, corpus):
    shutil.copytree(folder / "results", tmp_path / "results")
    status, out, error = cli("study", "links", "--out", tmp_path, "--report-only")
    assert not status, error
    assert json.loads((tmp_path / "links.json").read_text())["missing"] == []
    assert f"{(corpus.short('lz') - corpus.short('dense')).mean():+.4f}" in out
