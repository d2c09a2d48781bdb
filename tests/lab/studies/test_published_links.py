"""docs/results-lz.md against its result files: the numbers of each table follow from them."""

import itertools
import json
import re
import shutil
import subprocess
import sys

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

    def test_score(self, name):
        return f"{sum(self.tested[name]) / sum(self.sizes):.3f}"

    def test_gap(self, first, second):
        return per_byte(np.subtract(self.tested[first], self.tested[second]), self.sizes)

    def test_row(self, name, *ours):
        yield from (name, self.test_score(name))
        for mean, margin in (self.test_gap(own, name) for own in ours):
            yield signed(mean, margin) if margin else ""

    def test_table(self):
        models = ("`lz`", FADING, "`local`", "`dense`", "`local`" + MIXED, "`dense`" + MIXED)
        for name in (*models, "PPMd", "gzip"):
            yield tuple(self.test_row(name, FADING))

    def short_table(self):
        ours = self.short("lz")
        yield "`lz`", level(ours), ""
        for rival in RIVALS:
            yield f"`{rival}`", level(self.short(rival)), change(ours - self.short(rival))


BOOKS, CODE = map(Corpus, FOLDERS)
TABLES = {
    name: [row(*books[1:], *code[1:]) for books, code in zip(make(BOOKS), make(CODE), strict=True)]
    for name, make in vars(Corpus).items()
    if name.endswith("_table")
}


def test_the_tables_follow_from_the_files():
    for rows in TABLES.values():  # in their order, with only each row's title between them
        assert re.search(r" \|[^|]*".join(map(re.escape, rows)), page("results-lz.md")), rows
    command = [sys.executable, DOCS.parent / "benchmarks/recipe.py", "--out", DOCS / "study/recipe"]
    printed = subprocess.check_output(command, text=True).splitlines()
    of_recipe = [" ".join(line.split()) for line in printed if line and "--:" not in line]
    assert [line for line in of_recipe if line not in page("results-lz.md")] == []
    assert unchecked("results-lz.md", [*itertools.chain(*TABLES.values()), *of_recipe]) == 0


@pytest.mark.parametrize(("folder", "corpus"), [*zip(FOLDERS, (BOOKS, CODE), strict=True)])
def test_they_are_whole_and_give_a_report(cli, tmp_path, folder, corpus):
    shutil.copytree(folder / "results", tmp_path / "results")
    status, out, error = cli("study", "links", "--out", tmp_path, "--report-only")
    assert not status, error
    assert json.loads((tmp_path / "links.json").read_text())["missing"] == []
    assert f"{(corpus.short('lz') - corpus.short('dense')).mean():+.4f}" in out
