"""docs/results-lz.md and the README's headline, against the result files of the study `links`."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from lab.studies.test_published import change, level, row, signed

from gzattn.lab.studies.links.plan import resolve_design
from gzattn.lab.studies.report.links.results import Results
from gzattn.lab.studies.report.stats import per_byte

ROOT = Path(__file__).parents[3]
FOLDERS = [ROOT / "docs/study/books", ROOT / "docs/study/code"]
RIVALS = ("lz-random", "local", "gzip-causal", "dense")
FADING, MIXED = "`lz` with fading", " and the match model"


def page(name):
    return " ".join((ROOT / name).read_text("utf-8").split())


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
    name: [row(*books, *code[1:]) for books, code in zip(make(BOOKS), make(CODE), strict=True)]
    for name, make in vars(Corpus).items()
    if name.endswith("_table")
}


def test_the_page_states_what_the_files_hold():
    text = page("docs/results-lz.md")
    tables = [" ".join(rows) for rows in TABLES.values()]
    assert [table for table in tables if table not in text] == []
    assert len(re.findall(r"\d ± \d", text)) == "".join(tables).count("±")


def test_so_does_the_readme():
    for corpus in (BOOKS, CODE):
        for ours in ("`lz`", FADING):
            assert "{:.2f} ± {:.2f}".format(*corpus.test_gap("`dense`", ours)) in page("README.md")
        assert f"{-corpus.gap('full', 'dense')[0]:.3f} on" in page("README.md")


@pytest.mark.parametrize(("folder", "corpus"), [*zip(FOLDERS, (BOOKS, CODE), strict=True)])
def test_they_are_whole_and_of_todays_design_and_give_a_report(cli, tmp_path, folder, corpus):
    results = Results.read(folder)
    assert results.missing() == []
    for name, series in resolve_design("cpu", {}).series.items():
        assert results.design.series[name].terms == series.terms
    shutil.copytree(folder / "results", tmp_path / "results")
    status, out, error = cli("study", "links", "--out", tmp_path, "--report-only")
    assert not status, error
    assert f"{(corpus.short('lz') - corpus.short('dense')).mean():+.4f}" in out
