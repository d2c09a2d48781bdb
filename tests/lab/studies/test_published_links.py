"""docs/results-lz.md and the README's headline, against the result files of the study `links`."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
from lab.studies.test_published import change, level, row

from gzattn.lab.studies.links.plan import resolve_design
from gzattn.lab.studies.report.links.results import Results

ROOT = Path(__file__).parents[3]
STUDY = ROOT / "docs/study/books"
FILES = {path.stem: json.loads(path.read_bytes()) for path in STUDY.glob("results/links/*.json")}
RIVALS = ("lz-random", "local", "gzip-causal", "dense")


def page(name):
    return " ".join((ROOT / name).read_text("utf-8").split())


def runs(method):
    return [FILES[f"short-seed{seed}-{method}"] for seed in (42, 43, 44)]


def bpb(method, bits="bits"):
    scores = [run["validation"] for run in runs(method)]
    return np.array([sum(own[bits]) / sum(own["bytes"]) for own in scores])


def in_windows(method, share):
    """The curve, after that share of the steps."""
    curves = [run["curve"] for run in runs(method)]
    return np.array(
        [np.interp(share * c["steps"][-1], c["steps"], c["validation_bpb"]) for c in curves]
    )


def table_rows():
    seconds = FILES["pace"]["step_seconds"]["short"]
    yield row("`lz`", level(bpb("lz")), "")
    for rival in RIVALS:
        yield row(f"`{rival}`", level(bpb(rival)), change(bpb("lz") - bpb(rival)))
        cost = seconds[rival] / seconds["lz"]
        ended = in_windows("lz", 1) - in_windows(rival, 1)
        timed = in_windows("lz", min(cost, 1)) - in_windows(rival, 1 / max(cost, 1))
        yield row(f"`{rival}`", f"{cost:.2f}", change(ended), change(timed))
    for method in ("local", "dense", "lz"):
        mixed = bpb(method, "mixed_bits")
        yield row(f"`{method}` with the match model", level(mixed), change(bpb("lz") - mixed))
    for reach in runs("lz")[0]["reach"]:
        limited = np.array([run["reach"][reach] for run in runs("lz")])
        yield row(f"{int(reach):,}", level(limited), change(limited - bpb("lz")))


def test_the_page_states_what_the_files_hold():
    text, rows = page("docs/results-lz.md"), list(table_rows())
    assert [statement for statement in rows if statement not in text] == []
    assert len(re.findall(r"\d ± \d", text)) == "".join(rows).count("±")


def test_so_does_the_readme():
    for rival in ("dense", "local"):
        assert level(bpb(rival) - bpb("lz"), 2) in page("README.md")


def test_they_are_of_todays_design_and_give_a_report(cli, tmp_path):
    assert Results.read(STUDY).design.short.terms == resolve_design("cpu", {}).short.terms
    shutil.copytree(STUDY / "results", tmp_path / "results")
    status, out, error = cli("study", "links", "--out", tmp_path, "--report-only")
    assert not status, error
    assert f"{(bpb('lz') - bpb('dense')).mean():+.4f}" in out
