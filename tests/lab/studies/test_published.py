"""The result files behind docs/results.md."""

import json
import re
import shutil
from pathlib import Path

import pytest

from gzattn.cli import main
from gzattn.lab.studies.report.results import Results
from gzattn.lab.studies.scales import difference, resolve_scale

DOCS = Path(__file__).parents[3] / "docs"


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
