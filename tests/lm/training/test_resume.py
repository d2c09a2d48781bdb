import json
import os
import shutil
import signal
import sys

import pytest
import torch
from lm.training.support import After, assert_identical, curve, files, flags, python, state
from samples import prose

from gzattn import GzattnError, GzattnWarning
from gzattn.lm import training
from gzattn.lm.training import checkpoint, signals
from gzattn.lm.training.trainer import Trainer

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork or resource limits")


def resume(run, **given):
    return training.train(run, resume=True, device="cpu", **given)


@pytest.mark.filterwarnings("ignore:.*no bf16 arithmetic")
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"method": "sbm"},
        {"method": "bigbird", "positions": "learned", "checkpoint_activations": True},
        {"batch_size": 64, "micro_batch": 32},  # several passes over the data
        {"precision": "bf16"},
    ],
    ids=str,
)
def test_ten_steps_equal_five_and_five(given, train, run, tmp_path):
    train(tmp_path / "whole", dropout=0.1, **given)
    assert train(run, dropout=0.1, stop_at=5, **given).step == 5
    torch.manual_seed(99)
    assert resume(run).step == 10
    assert_identical(run, tmp_path / "whole")


@posix
@pytest.mark.slow
def test_resuming_needs_no_more_memory(text):
    peaks = json.loads(python("-m", "lm.training.measure_memory", "resume", text).stdout)
    # A spare copy of the weights would be a third of the checkpoint.
    assert peaks["resumed"] < peaks["new"] + peaks["checkpoint"] / 4


def test_resuming_a_finished_run_changes_nothing(train, run):
    train(run)
    before = files(run)
    assert resume(run).step == 10
    assert files(run) == before


@pytest.mark.parametrize("signum", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_exits(signum, cli, train, text, run, tmp_path, monkeypatch):
    def step(self, number, batches, real=Trainer.step):
        if number == 4:
            signal.raise_signal(signum)
            signal.raise_signal(signum)  # as make passes it on
        return real(self, number, batches)

    handler = signal.getsignal(signum)
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", step)
        status, _, err = cli("train", text, *flags(out=run, dropout=0.1))
    assert status == 128 + signum
    assert f"stopped by {signum.name} and saved at step 4" in err
    assert signal.getsignal(signum) is handler
    assert checkpoint.read_header(run).step == 4
    assert cli("train", "--out", run, "--resume", "--device=cpu")[0] == 0
    train(tmp_path / "whole", dropout=0.1)
    assert_identical(run, tmp_path / "whole")


def test_a_second_ctrl_c_stops_at_once(train, run, monkeypatch):
    monkeypatch.setattr(signals, "_ECHO_SECONDS", -1)
    twice = After(3, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        train(run, observer=twice)
    assert checkpoint.read_header(run).step == 0
    resume(run)
    assert curve(run, "step") == list(range(1, 11))


@posix
@pytest.mark.slow
def test_sigkill_at_every_file_operation_loses_nothing(text, tmp_path):
    python("-m", "lm.training.kill_worker", text, tmp_path)
    killed = list(tmp_path.glob("killed-*"))
    assert len(killed) > 20
    for run in killed:
        assert_identical(run, tmp_path / "whole")
        assert files(run).keys() == files(tmp_path / "whole").keys()


@pytest.mark.parametrize("tail", [b'{"step": 8, "byt', b"\0" * 100, b"\xff\n"])
def test_metrics_past_the_checkpoint_and_torn_ones_go(tail, train, run, tmp_path):
    with pytest.raises(ZeroDivisionError):
        train(run, eval_every=5, observer=After(7, lambda: 1 / 0))
    with (run / "metrics.jsonl").open("ab") as file:
        file.write(tail)
    assert curve(run, "step") == list(range(1, 8))
    resume(run)
    train(tmp_path / "whole")
    assert_identical(run, tmp_path / "whole")


@posix
@pytest.mark.parametrize("name", ["checkpoint.safetensors", "metrics.jsonl"])
def test_a_full_disk_keeps_the_last_checkpoint(name, train, run, tmp_path):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill():  # the system now cuts writes short, as on a full disk
        room = 10_000 if name.startswith("checkpoint") else (run / name).stat().st_size + 20
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))

    try:
        with pytest.raises(GzattnError, match=f"cannot write .*{name} .*--resume"):
            train(run, eval_every=4, observer=After(5, fill))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert checkpoint.read_header(run).step == 4
    assert files(run).keys() == {"checkpoint.safetensors", "metrics.jsonl", "settings.toml"}
    assert files(run)["metrics.jsonl"].endswith(b"}\n")
    resume(run)
    train(tmp_path / "whole")
    assert_identical(run, tmp_path / "whole")


def test_a_run_is_replaced_only_when_asked(train, run, tmp_path):
    train(run, seed=1)
    (run / "notes.txt").write_text("mine")
    before = files(run)
    with pytest.raises(GzattnError, match=r"already holds a run.*--resume.*--overwrite"):
        train(run)
    with pytest.raises(GzattnError, match="missing"):
        train(run, overwrite=True, data=tmp_path / "missing.txt")
    assert files(run) == before
    train(run, overwrite=True, steps=3)
    train(tmp_path / "new", steps=3)
    assert_identical(run, tmp_path / "new")
    assert (run / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("how", [{}, {"resume": True}, {"overwrite": True}], ids=str)
def test_a_second_trainer_is_refused(how, train, run):
    refused = []

    def intrude():
        with pytest.raises(GzattnError, match="another trainer is writing"):
            train(run, **how)
        refused.append(True)

    train(run, observer=After(2, intrude))
    assert refused
    assert curve(run, "step") == list(range(1, 11))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"dim": 32, "allow_changes": True}, "dim is 32 but the run has 16"),
        ({"method": "local"}, "method is local but the run has gzip-causal"),
        ({"preset": "small"}, "preset is small but the run has tiny"),
        ({"lr": 0.5, "seed": 1}, "lr is 0.5 but the run has 0.003; seed is 1 .*--allow-changes"),
        ({"steps": 3}, "steps is 3 but the run is at step 5"),
        ({"overwrite": True}, "choose one"),
    ],
)
def test_other_settings_are_named(given, message, train, run):
    train(run, stop_at=5)
    before = files(run)
    with pytest.raises(GzattnError, match=message):
        resume(run, **given)
    assert files(run) == before


def test_allowed_changes_warn_and_are_kept(train, run):
    train(run, stop_at=2)
    with pytest.warns(GzattnWarning, match="lr is 0.001 but the run has 0.003"):
        resume(run, lr=0.001, allow_changes=True, stop_at=4)
    with pytest.warns(GzattnWarning, match="steps is 12 but the run has 10"):
        assert resume(run, steps=12).step == 12
    assert curve(run, "lr")[1:3] == [0.003, 0.001]
    assert "lr = 0.001" in (run / "settings.toml").read_text()


@pytest.mark.filterwarnings("ignore::gzattn.GzattnWarning")
@pytest.mark.parametrize("change", ["data", "validation", "lr"])
@pytest.mark.parametrize(
    ("reached", "given"), [(10, {}), (5, {"stop_at": 5}), (5, {"stop_at": 2}), (5, {"steps": 5})]
)
def test_a_change_needs_a_step_to_train(change, reached, given, train, run, tmp_path):
    (other := tmp_path / "other.txt").write_text("Quite another text.\n" * 300)
    changed = {change: 0.001 if change == "lr" else other, "allow_changes": True}
    train(run, stop_at=reached)
    before = files(run)
    with pytest.raises(GzattnError, match=f"other data or settings, because at step {reached}"):
        resume(run, **changed | given)
    assert files(run) == before
    assert resume(run, **changed, steps=11).step == 11
    assert files(run)["settings.toml"].count(b"0.001" if change == "lr" else b"other.txt") == 1


@pytest.mark.filterwarnings("ignore::gzattn.GzattnWarning")
def test_new_data_is_not_recorded_before_it_is_trained_on(train, run, tmp_path, monkeypatch):
    (other := tmp_path / "other.txt").write_text("Quite another text.\n" * 300)
    train(run, stop_at=5)
    before = files(run)
    monkeypatch.setattr(Trainer, "step", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        resume(run, data=other, allow_changes=True)
    assert files(run) == before


def test_resuming_a_finished_run_says_that_nothing_is_trained(cli, trained, run):
    shutil.copytree(trained, run)
    status, _, err = cli("train", "--out", run, "--resume")
    assert status == 0 and "nothing is trained" in err
    assert files(run) == files(trained)


def test_data_is_compared_by_content(train, text, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GZATTN_CACHE", str(tmp_path / "cache"))  # where no other pack has the text
    shutil.copy(text, "a.txt")
    train(run, data="a.txt", stop_at=3)
    monkeypatch.chdir(run)
    resume(run, stop_at=5)

    (tmp_path / "a.txt").write_bytes(prose(20_000, 1))
    with pytest.raises(GzattnError, match="the training and validation data differs"):
        resume(run)
    with pytest.raises(GzattnError, match=r"data differs.*validation is .*a\.txt"):
        resume(run, data=text, validation=tmp_path / "a.txt")

    (tmp_path / "moved.txt").write_text(text.read_text(), encoding="utf-16")
    resume(run, data=tmp_path / "moved.txt")
    train(tmp_path / "whole")
    assert_identical(run, tmp_path / "whole")


def test_nothing_to_resume(run):
    with pytest.raises(GzattnError, match="holds no run to resume"):
        resume(run)
    assert not run.exists()


@pytest.mark.parametrize("save_minutes", [0, 5])
def test_a_loss_that_is_not_finite_keeps_a_good_checkpoint(save_minutes, train, run):
    train(run, stop_at=3, save_minutes=save_minutes)
    good = state(run)
    with (
        pytest.warns(GzattnWarning),
        pytest.raises(GzattnError, match=r"not finite at step [45]; the checkpoint of step 3 is"),
    ):
        resume(run, lr=1e30, allow_changes=True)
    torch.testing.assert_close(state(run), good, rtol=0, atol=0)
    with pytest.warns(GzattnWarning):
        resume(run, lr=1e-3, allow_changes=True)
    assert curve(run, "step") == list(range(1, 11))
    assert max(curve(run)) < 10


@posix
def test_files_follow_the_umask(train, run):
    before = os.umask(0o027)
    try:
        train(run, steps=1)
    finally:
        os.umask(before)
    assert (run / "checkpoint.safetensors").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(("data", "out"), [(".", "runs/first"), (".", "."), ("**/*.*", "run")])
def test_a_run_inside_its_own_data_resumes(train, text, tmp_path, data, out):
    shutil.copy(text, tmp_path)
    train(tmp_path / out, data=tmp_path / data, stop_at=5)
    assert resume(tmp_path / out).step == 10
