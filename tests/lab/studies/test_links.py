import bz2
import contextlib
import io
import json
import math
import random
import shutil
import sys

import pytest
import torch
from samples import prose

from gzattn.cli import main
from gzattn.lab.studies.links import measure, mixing, records
from gzattn.lab.studies.links.plan import Run, reaches, resolve_design
from gzattn.lab.studies.links.study import Links
from gzattn.lab.studies.records import Curve, Data, Split, write_record
from gzattn.lab.studies.report.stats import per_byte
from gzattn.lm import training
from gzattn.lm.data import open_corpus
from gzattn.masks import MaskConfig

TESTED = [prose(700, 30_000), prose(900, 40_000)]


def result(out, name):
    return json.loads((out / f"results/links/{name}.json").read_text())


@pytest.fixture(scope="module")
def held_out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("held_out")
    for n, text in enumerate(TESTED):
        (folder / f"{n}.txt").write_bytes(text)
    return folder


@pytest.fixture(scope="module")
def done(tmp_path_factory, books, held_out, cache):
    out = tmp_path_factory.mktemp("links")
    flags = ["--scale", "smoke", "--data", books, "--test", held_out, "--out", out]
    with contextlib.redirect_stdout(io.StringIO()):
        main(["study", "links", *map(str, flags)])
    return out


@pytest.fixture
def carried(done, tmp_path):
    return shutil.copytree(done / "results", tmp_path / "results") / "links"


def test_all_of_it_runs_and_is_reported(done):
    summary = json.loads((done / "links.json").read_text())
    assert (summary["format"], summary["missing"]) == (1, [])
    assert len(list((done / "runs").iterdir())) == 2 * 5 + 3
    assert (done / "links.html").read_text("utf-8").count('src="data:image/png') == 2
    for name, table in summary["tables"].items():  # on a busy machine, times may not overlap
        assert name.endswith("-time") or not any("missing" in row for row in table["rows"])
    assert [row[0] for row in summary["tables"]["test"]["rows"]][8:11] == ["gzip", "bzip2", "xz"]


@pytest.mark.parametrize(
    ("method", "how"), [("lz", "whole"), ("local", "whole"), ("dense", "stride")]
)
def test_the_test_scores_are_those_of_eval(done, held_out, method, how):
    options = {"whole": True} if how == "whole" else {"stride": 128}
    run = done / f"runs/links-full-seed42-{method}"
    expected = training.evaluate(run, [held_out], device="cpu", **options).documents
    scores = result(done, f"test-full-seed42-{method}")["scores"]
    assert scores["bytes"] == [len(text) for text in TESTED]
    assert scores["bits"] == pytest.approx([own.bpb * own.bytes for own in expected], abs=0.02)


def test_a_reach_is_that_of_eval(done, books, tmp_path):
    (tmp_path / "a.txt").write_bytes((books / "validation/21.txt").read_bytes()[:2048])
    run, data = done / "runs/links-full-seed42-lz", [tmp_path / "a.txt"]
    near, far = (
        training.evaluate(run, data, device="cpu", whole=True, mask={"reach": reach}).bpb
        for reach in (256, 0)
    )
    assert abs(near - far) > 1e-4
    assert result(done, "full-seed42-lz")["reach"] == {"256": pytest.approx(near, abs=1e-5)}


def test_links_that_fade_score_as_in_eval(done, books, held_out, tmp_path):
    (tmp_path / "a.txt").write_bytes((books / "validation/21.txt").read_bytes()[:2048])
    trained, tested = (result(done, f"{role}full-seed42-lz") for role in ("", "test-"))
    for data, faded, plain in (
        (tmp_path / "a.txt", trained["faded"]["validation"], trained["validation"]),
        (held_out, tested["faded"], tested["scores"]),
    ):
        run, options = done / "runs/links-full-seed42-lz", {"whole": True, "mask": {"fade": 256}}
        documents = training.evaluate(run, [data], device="cpu", **options).documents
        expected = pytest.approx([own.bpb * own.bytes for own in documents], abs=0.02)
        assert faded["bits"] == expected != plain["bits"]


def test_results_from_before_fading_are_reported(carried, tables):
    for path in carried.glob("*-lz.json"):
        fields = json.loads(path.read_text())
        del fields["faded"], fields["design"]["full"]["settings"]["fade"]
        path.write_text(json.dumps(fields))
    found = tables("links")
    assert found["full-reach"][-1][0] == "whole"
    assert [row[0] for row in found["test"]][:3] == ["lz", "lz with the match model", "local"]


def test_compressors_get_one_document_at_a_time(done):
    bits = result(done, "compressors")["compressed_bits"]["bzip2"]
    assert bits == [8 * len(bz2.compress(text, 9)) for text in TESTED]


def test_only_what_is_missing_is_made(done, carried, study, tmp_path):
    (carried / "short-seed43-lz.json").unlink()
    status, _, err = study("links")
    assert status == 0, err
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["links-short-seed43-lz"]
    again, first = (result(out, "short-seed43-lz") for out in (tmp_path, done))
    assert again["validation"] == first["validation"]


def test_a_pause_before_any_result_is_no_error(study, tmp_path):
    status, out, err = study("links", "--max-minutes", 1e-9)
    assert (status, out) == (0, "")
    assert "paused: repeat the command" in err


def test_what_cannot_be_compared_is_refused(carried, study, books, held_out, tmp_path, monkeypatch):
    def refusal(*flags, name="links"):
        status, _, err = study(name, *flags)
        assert status == 1
        return err.splitlines()[-1]

    (tmp_path / "lr.toml").write_text("lr = 0.5")
    assert "made with lr 0.01 (not 0.5)" in refusal("--config", tmp_path / "lr.toml")
    assert "made with other test data" in refusal("--test", held_out / "0.txt")
    assert "is also in the training data" in refusal("--test", books / "train/11.txt")
    assert "leave out --test" in refusal("--test", held_out, name="main")
    (carried / "test-full-seed42-lz.json").unlink()
    assert "needs the checkpoint" in refusal("--test", held_out)
    (carried / "pace.json").write_text(json.dumps(result(tmp_path, "pace") | {"step_seconds": {}}))
    assert "pace.json is damaged" in refusal()
    for name in ("pace", "compressors"):
        (carried / f"{name}.json").unlink()
    monkeypatch.setitem(sys.modules, "pyppmd", None)
    assert '".[studies]"' in refusal("--test", held_out)
    assert not (carried / "pace.json").exists()


def test_the_plan(cli):
    design = resolve_design("cpu", {})
    assert design.full.settings["steps"] == training.Settings.resolve(preset="tiny").steps
    assert {run.series for run in Links(design, [43]).plan()} == {"short"}
    assert reaches(500_000) == [256, 1024, 4096, 16_384, 65_536]
    assert "In all: 18 runs" in cli("study", "links", "--dry-run")[1]
    refusal = cli("study", "links", "--scale", "paper", "--dry-run")[2]
    assert "unknown scale 'paper' for this study: choose from cpu, smoke," in refusal


def test_a_sample_takes_the_beginnings_of_the_first_documents(held_out):
    corpus = open_corpus([held_out])
    for each, total, texts in ((800, 701, [TESTED[0], TESTED[1][:800]]), (5, 5, [TESTED[0][:5]])):
        assert [own.read(0, 9999) for own in measure.documents(corpus, each, total)] == texts


def test_differences_at_equal_steps_and_equal_time(tables, tmp_path):
    design, split = resolve_design("cpu", {"steps": 100, "eval_every": 25}), Split("d", 9, 1, [])
    data, steps = Data(split, split), [25, 50, 75, 100]
    for method, final in (("lz", 2.0), ("local", 2.5), ("dense", 3.0)):
        scores = [final + 3, final + 2, final + 1, final]
        validation = records.Scores([10, 30], [10 * final + 4, 30 * final - 4], [20, 50])
        measured = (validation, {}, [], Curve(steps, steps, scores, scores), 1, [], {})
        run = Run("short", 42, method)
        write_record(tmp_path / Links.folder, records.RunRecord(design, data, run, *measured))
    seconds = dict.fromkeys(design.short.methods, 2.0) | {"local": 1.5, "dense": 4.0}
    pace = records.PaceRecord(design, data, {"short": seconds, "full": seconds}, "A")
    write_record(tmp_path / Links.folder, pace)
    found = tables("links")
    gaps = {name: gap and gap["mean"] for name, gap, *_ in found["short-steps"]}
    assert gaps == {"lz-random": None, "gzip-causal": None} | {
        "local": -0.5,
        "dense": -1.0,
        "local with the match model": 0.25,
    }
    timed = {name: gap["mean"] for name, _, gap, *_ in found["short-time"] if gap}
    assert timed == {"local": 3.0 - 2.5, "dense": 2.0 - 5.0}  # lz at step 75; dense at step 50


def test_an_interval_over_documents_of_one_size_is_students():
    assert per_byte([10, 20, 30], [10, 10, 10]) == pytest.approx((2, 4.302653 / 3**0.5), rel=1e-4)
    assert per_byte([10], [5]) == (2, None)


def evidence(text, logs, targets=None):
    votes = mixing.votes(b"\n" + text[:-1], MaskConfig())
    targets = torch.tensor(list(text)) if targets is None else targets
    log_target = logs.gather(1, targets[:, None])[:, 0]
    return mixing.Evidence(targets, log_target, logs.gather(1, votes.byte.long()), *votes)


def test_a_mixture_is_a_distribution_and_without_weights_the_models_own():
    text, logs = b"abcXabcYabcXabcZabc aaaaaaa", torch.randn(27, 256).log_softmax(1)
    weights = (0.3 * torch.randn(80)).tolist()
    each = [evidence(text, logs, torch.full([27], byte)) for byte in range(256)]
    mixed = torch.stack([-mixing.mixed_nats(own, weights) for own in each], 1).float()
    torch.testing.assert_close(mixed.exp().sum(1), torch.ones(27))
    assert (mixed - logs).abs().max() > 0.5
    torch.testing.assert_close(-mixing.mixed_nats(each[97], [0.0] * 80).float(), logs[:, 97])


def test_the_match_model_finds_a_repeat_and_reads_no_later_byte():
    def halves(seed):
        return random.Random(seed).randbytes(500) * 2

    uniform = torch.full([1000, 256], -math.log(256))
    weights = mixing.tune([evidence(halves(0), uniform)])
    nats = mixing.mixed_nats(evidence(halves(1), uniform), weights)
    assert nats[:500].mean() == pytest.approx(math.log(256), rel=0.01)
    assert nats[520:].mean() < 0.1
    changed = mixing.mixed_nats(evidence(halves(1)[:700] + bytes(300), uniform), weights)
    torch.testing.assert_close(changed[:700], nats[:700])
