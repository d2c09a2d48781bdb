import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from gzattn.lab import machine
from gzattn.lab.studies import runner
from gzattn.lab.studies.catalog import STUDIES
from gzattn.lm import training
from gzattn.lm.data import open_corpus

GZIP, SBM = "seed42-gzip-learned-256", "seed42-sbm-learned-256"


def result(out, name):
    return json.loads((out / "results" / f"{name}.json").read_text())


def untimed(out, name):
    record = result(out, name)
    del record["curve"]["seconds"], record["hardware"]
    return record


@pytest.fixture
def carried(finished, tmp_path):
    """tmp_path with the result files alone, as on another machine."""
    return shutil.copytree(finished / "results", tmp_path / "results")


@pytest.fixture
def interrupted(study, monkeypatch):
    """tmp_path after a SIGTERM in the first run, which saves it at step 3 of 4."""

    def step(self, metrics, steps):
        if metrics.step == 2:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(runner._StepsOnly, "step", step)
        status, _, err = study("learned", "--seeds", 42)
    assert status == 128 + signal.SIGTERM
    assert "saved at step 3: repeat the command" in err


def test_every_study_runs_and_is_reported(finished):
    summary = json.loads((finished / "all.json").read_text())
    assert (summary["format"], summary["missing"]) == (1, [])
    assert summary["tables"].keys() >= STUDIES.keys() - {"all", "links"}
    assert len(summary["tables"]["runs"]["rows"]) == len(os.listdir(finished / "runs")) == 41
    page, text = ((finished / f"all.{kind}").read_text("utf-8") for kind in ("html", "md"))
    figures = os.listdir(finished / "figures")
    assert len(figures) == page.count("src=") == page.count('src="data:image/png') == 6
    assert all(f"(figures/{name})" in text for name in figures)
    assert "missing" not in text
    assert "http" not in text


def test_a_result_is_small_portable_and_the_checkpoints_own(finished, books):
    record = result(finished, GZIP)
    assert record["data"]["train"]["names"] == ["11.txt", "12.txt"]
    assert record["curve"]["steps"] == [2, 4]
    validation = open_corpus([books / "validation"])
    score = training.score(training.load(finished / "runs" / GZIP), validation, chunks=4)
    assert record["final"]["bpb"] == pytest.approx(score.bpb, abs=1e-6)
    for path in [*(finished / "results").iterdir(), *finished.glob("all.*")]:
        assert str(books.parent) not in path.read_text("utf-8")
        assert path.parent == finished or path.stat().st_size < 4000


def test_result_files_alone_count_as_done(study, carried, finished, tmp_path):
    (carried / f"{SBM}.json").unlink()
    status, out, err = study("learned")
    assert status == 0
    assert "2 of 3 runs are done already" in err
    assert "sbm minus gzip" in out
    assert os.listdir(tmp_path / "runs") == [SBM]
    assert untimed(tmp_path, SBM) == untimed(finished, SBM)


def test_the_report_is_rebuilt_from_the_files_alone(tables, carried, finished):
    whole = json.loads((finished / "all.json").read_text())["tables"]
    assert tables("context")["context"] == whole["context"]["rows"]


def test_a_dry_run_says_what_is_done(study, carried):
    (carried / f"{SBM}.json").unlink()
    _, out, _ = study("learned", "--dry-run")
    assert (out.count("| done"), out.count("| to do")) == (2, 1)
    assert "To do: 1 run," in out


def test_an_interrupted_run_resumes_to_the_same_result(
    study, interrupted, finished, tmp_path, monkeypatch
):
    monkeypatch.setattr(machine, "hardware_kind", lambda *_: "another machine")
    status, out, _ = study("learned", "--seeds", 42)
    assert status == 0
    assert untimed(tmp_path, GZIP) == untimed(finished, GZIP)
    assert result(tmp_path, GZIP)["hardware"][1:] == ["another machine"]
    assert result(tmp_path, SBM)["hardware"] == ["another machine"]
    assert "Still missing: seed43-gzip-learned-256." in out


def test_a_pause_leaves_no_trace_in_the_curve(study, finished, tmp_path, monkeypatch):
    train = training.train
    with monkeypatch.context() as patch:
        patch.setattr(training, "train", lambda *a, **k: train(*a, **k | {"max_minutes": 1e-12}))
        status, _, err = study("learned", "--max-minutes", 60)
    assert (status, err.splitlines()[-1]) == (0, "paused: repeat the command to continue")
    assert training.read_metrics(tmp_path / "runs" / GZIP)[0].validation_bpb is not None
    assert study("learned", "--seeds", 42)[0] == 0
    assert untimed(tmp_path, GZIP) == untimed(finished, GZIP)


def test_no_run_starts_after_the_time_is_up(study, tmp_path):
    assert study("main", "--max-minutes", 1e-12)[0] == 0
    assert not any(tmp_path.iterdir())


def test_a_begun_run_is_not_continued_with_other_settings(study, interrupted, tmp_path):
    (tmp_path / "longer.toml").write_text("steps = 8")
    status, _, err = study("learned", "--config", tmp_path / "longer.toml")
    assert status == 1
    assert "was begun with steps 4 (not 8)" in err


def test_other_settings_or_data_never_join_a_folder(study, carried, books, tmp_path):
    (tmp_path / "faster.toml").write_text("lr = 0.5\nmicro_batch = 1")
    status, _, err = study("main", "--config", tmp_path / "faster.toml")
    assert status == 1
    assert "was made with lr 0.01 (not 0.5), so" in err
    status, _, err = study("main", data=books / "train")
    assert status == 1
    assert "was made with other data" in err
    assert not (tmp_path / "runs").exists()


def test_a_forgotten_scale_is_named(cli, carried, tmp_path):
    status, _, err = cli("study", "main", "--out", tmp_path, "--dry-run")
    assert status == 1
    assert "was made with --scale smoke (not cpu), so" in err


def test_a_missing_compressor_is_named_before_any_training(study, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "brotli", None)
    status, _, err = study("controls")
    assert status == 1
    assert "pip install brotli" in err
    assert ".[scorers]" in err
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(books, finished, carried, tmp_path):
    name = "seed43-gzip-learned-256"
    (carried / f"{name}.json").unlink()
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    command += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
    command += ["--local-addr", "127.0.0.1", "-m", "gzattn", "study", "context"]
    command += ["--scale", "smoke", "--device", "cpu", "--data", books, "--out", tmp_path]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        command, env=os.environ | loopback, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("# gzattn study context") == 1
    ours, alone = result(tmp_path, name), result(finished, name)
    assert ours["hardware"][0].startswith("2 x ")
    for key in ("final", "context", "density"):
        assert ours[key] == pytest.approx(alone[key], abs=1e-4)
