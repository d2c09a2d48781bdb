import dataclasses
import json
import shutil
from pathlib import Path

import pytest

from gzattn.errors import GzattnError
from gzattn.lab.studies import records, scales
from gzattn.lab.studies.paper.measure import RunRecord
from gzattn.lab.studies.paper.plan import Variant, resolve_scale
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.records import Curve
from gzattn.lab.studies.report.stats import Estimate, reading, steps_to, t_quantile
from gzattn.lm.training import Settings
from gzattn.schema import setting

VERSION_1 = Path(__file__).parent / "version-1"


def read_records(out, scale=None):
    return [*records.read_records(out / "results", PaperStudy.kinds, scale).values()]


@pytest.mark.parametrize(("degrees", "t"), [(1, 12.706), (2, 4.303), (9, 2.262), (100, 1.984)])
def test_t_quantiles_match_the_printed_tables(degrees, t):
    assert t_quantile(degrees) == pytest.approx(t, abs=1e-3)


def test_a_difference_is_paired_by_seed():
    difference = Estimate({1: 11.0, 2: 22.0, 3: 33.0, 4: 0.0}) - Estimate({3: 30, 2: 20, 1: 10})
    assert (difference.mean, len(difference)) == (2, 3)
    assert difference.margin == pytest.approx(4.303 / 3**0.5, abs=1e-3)
    assert difference.inside_noise


def test_readings_off_a_curve():
    curve = Curve([10, 20, 30, 40], [1, 2, 4, 8], [0] * 4, [4.0, 3.0, 3.5, 2.0])
    assert [steps_to(curve, bpb) for bpb in (5, 3.25, 2.75, 2, 1)] == [10, 17.5, 35, 40, None]
    assert [reading(curve, curve.seconds, at) for at in (0.5, 1, 6)] == [None, 4, 2.75]


def test_verdicts(invent, tables):
    invent("gzip", [2.0, 2.5, 3.0])
    invent("literal", [2.1, 2.4, 3.05])
    invent("local", [2.005, 2.505, 3.005])
    invent("bigbird", [2.2, 2.71, 3.19])  # far less than the seeds differ, yet clear when paired
    invent("dense", [1.995, 2.495, 2.995])
    invent("sbm", [3.0])
    found = tables("main")
    assert [row[3] for row in found["main-differences"]] == [
        "inside the noise",
        "gzip is better, but reading the future could explain it",
        "gzip is better",
        "missing",
        "dense is better",
        "one seed: no interval",
    ]
    assert [row[4] for row in found["main-differences"]] == [
        -0.12,
        -0.55,
        -0.63,
        -1.5,
        -1.18,
        -1.67,
    ]
    # gzip is at 3.5 by its first validation with seed 42, and never at 2.5 with seed 44.
    speed_ups = {row[0]: row[5] for row in found["convergence"]}
    assert speed_ups["gzip"] is None


@pytest.mark.parametrize(("lead", "doubted"), [(0.005, True), (-0.005, True), (0.01, False)])
def test_a_lead_is_doubted_even_if_both_masks_read_the_future(invent, tables, lead, doubted):
    invent("gzip", [2.0, 2.5, 3.0])
    invent("gzip", [2.0 + lead, 2.5 + lead, 3.0 + lead], scorer="hash")
    verdict = tables("controls")["hash"][-1][-1]
    assert "is better" in verdict
    assert ("reading the future" in verdict) == doubted


def test_times_are_compared_within_one_kind_of_hardware(invent, tables):
    invent("gzip", [2.0, 2.1, 2.2], positions="rotary")
    invent("dense", [1.9, 2.0, 2.1], positions="rotary", pace=2)
    invent("dense", [1.9], positions="rotary", pace=9, hardware=["A", "B"])
    invent("local", [2.0, 2.1, 2.2], positions="rotary", hardware=["B"])
    invent("gzip", [3.0, 3.1, 3.2])
    invent("dense", [3.4, 3.5, 3.6])
    found = tables("controls")
    local, dense = found["per-second"][:2]
    assert local[2:] == [None, None, 0, "not compared: different hardware"]
    assert dense[2]["by_seed"] == {"43": 0.5, "44": 0.5}
    assert dense[3]["mean"] == pytest.approx(-0.9)  # dense is half-way, 1.0 above its end
    assert found["per-step"][1][2]["mean"] == pytest.approx(0.1)
    change = found["gap-by-positions"][2]
    assert change[5]["mean"] == pytest.approx(0.5)
    assert change[-1] == "learned favours gzip"


def test_ablation_shares_rest_on_common_seeds_and_a_real_total(invent, tables):
    invent("bigbird", [3.0, 3.2, 9.0])
    invent("local", [2.9, 3.1])
    invent("literal", [2.3, 2.5, 2.0])
    invent("gzip", [2.0, 2.2, 2.0])
    rows = tables("ablation")["ablation"][1:]
    assert [row[5] for row in rows] == pytest.approx([0.1, 0.6, 0.3, 1])
    assert [row[7] for row in rows] == [0.13, 0.68, 0.19, 1]
    invent("gzip", [2.0, 3.3])
    assert [row[5] for row in tables("ablation")["ablation"]] == [None] * 5


def test_scaling(invent, tables):
    for length, bigbird in ((4096, [2.25, 2.25]), (8192, [2.75, 2.76])):
        invent("gzip", [2.0, 2.0], seq_len=length)
        invent("bigbird", bigbird, seq_len=length)
    found = tables("scaling")
    speed_up = found["scaling"][0][6]
    assert (speed_up["mean"], speed_up["target"]) == (87.5 / 75, 2.5)
    assert found["scaling-growth"][0][1]["mean"] == pytest.approx(0.505)
    assert found["scaling-growth"][0][3:] == ["length favours gzip", 0.58]


def test_sbm_is_set_against_gzip_on_its_own_seeds(invent, tables):
    invent("gzip", [2.0, 2.5, 3.0])
    invent("sbm", [2.25])
    assert [row[2]["mean"] for row in tables("learned")["learned"]] == [2.25, 2.0]


def test_a_report_on_one_run_names_the_rest_and_quotes_names_as_text(invent, cli, tmp_path):
    invent("local", [2.0], name="<script>|*a*.txt", hardware=["$\\frac$ <b>"])
    status, out, _ = cli("study", "all", "--out", tmp_path, "--report-only")
    assert status == 0
    assert "61 of 62 results are missing" in out
    assert "Paper's bits per byte (another scale)" in out
    assert r"\<script\>\|\*a\*.txt" in out
    page = (tmp_path / "all.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>" not in page
    missing = json.loads((tmp_path / "all.json").read_text())["missing"]
    assert {"edges", "seed43-local-learned-4096"} < set(missing)
    assert "seed42-local-learned-4096" not in missing


def test_version_1_stays_readable(tables, tmp_path):
    shutil.copytree(VERSION_1, tmp_path / "results")
    stored = json.loads((VERSION_1 / "seed42-gzip-learned-256.json").read_text())
    assert tables("learned")["learned"][1][2]["mean"] == stored["final"]["bpb"]
    stored = json.loads((VERSION_1 / "edges.json").read_text())
    assert tables("edges")["edges"][1][2] == max(stored["edges"]["gzip"])


def test_a_field_newer_than_a_result_takes_its_default(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class NewVariant(Variant):
        reach: int = 7

    @dataclasses.dataclass(frozen=True)
    class NewRecord(RunRecord):
        variant: NewVariant
        notes: str = "none"

    monkeypatch.setitem(PaperStudy.kinds, "curve", NewRecord)
    shutil.copytree(VERSION_1, tmp_path / "results")
    _, run = read_records(tmp_path)
    assert (run.variant, run.notes) == (NewVariant("gzip", 256, reach=7), "none")


def test_a_setting_newer_than_a_result_has_the_value_that_the_result_implies(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class NewSettings(Settings):
        reach: int = setting(7, "A setting that version 1 lacks.")

    monkeypatch.setattr(scales, "Settings", NewSettings)
    shutil.copytree(VERSION_1, tmp_path / "results")
    assert len(read_records(tmp_path, resolve_scale("smoke", {"reach": 0}))) == 2
    with pytest.raises(GzattnError, match=r"made with reach 0 \(not 7\)"):
        read_records(tmp_path, resolve_scale("smoke", {}))


def test_a_file_name_that_is_not_unicode_reads_back(invent, tmp_path):
    invent("gzip", [2.0], name="caf\udce9.txt")
    assert read_records(tmp_path)[0].data.train.names == ["caf\udce9.txt"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows_reads_the_same(invent, tmp_path, encoding):
    invent("gzip", [2.0])
    before, (path,) = read_records(tmp_path), (tmp_path / "results").iterdir()
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert read_records(tmp_path) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "upgrade gzattn"),
        ('"format": 1', "<<<<<<< HEAD", "is damaged"),
        ('"bpb": 2.0', '"bpb": NaN', "$.final.bpb"),
        ('"density"', '"final": 3, "density"', "got `int` - at `$.final`"),
        ('"bpb": 2.0', '"bpb": 1e999', "$.final.bpb"),
        ('"seed": 42,\n', "", "missing required field `seed`"),
        ("[25, 50, 75, 100]", "[25, 50, 100]", "unequal length"),
        ("[25, 50, 75, 100]", "[25, 50, 80, 100]", "does not fit its own scale"),
        ('"seed": 42,\n', '"seed": 7,\n', "holds the result seed7-gzip"),
        ('"batch_size": ', '"batch_size": 1', "cannot be compared"),
    ],
)
def test_a_bad_result_file_is_named(invent, cli, tmp_path, old, new, message):
    invent("dense", [2.0])
    invent("gzip", [2.0])
    path = tmp_path / "results" / "seed42-gzip-learned-4096.json"
    path.write_text(path.read_text().replace(old, new))
    status, out, err = cli("study", "main", "--out", tmp_path, "--report-only")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert path.name in err
    assert message in err
