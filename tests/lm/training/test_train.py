import io
import itertools
import json
import math
import re
import sys
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from lm.training.support import After, assert_identical, curve, flags, state
from rich.console import Console
from samples import MODEL_METHODS, prose

from gzattn import GzattnError, GzattnWarning
from gzattn.cli import main, progress
from gzattn.lm import training
from gzattn.lm.model import ByteLM
from gzattn.lm.training import checkpoint, hardware, pacing
from gzattn.lm.training.settings_file import read_settings
from gzattn.lm.training.trainer import Trainer

CPU = torch.device("cpu")


@pytest.fixture
def steps(monkeypatch):
    """Each step's inputs, and the weights before it."""
    seen = []

    def step(self, number, batches, real=Trainer.step):
        weights = {name: value.clone() for name, value in self.model.state_dict().items()}
        seen.append(SimpleNamespace(batches=batches, weights=weights))
        return real(self, number, batches)

    monkeypatch.setattr(Trainer, "step", step)
    return seen


def test_training_learns(trained):
    assert curve(trained)[0] > 7.5
    assert curve(trained, "validation_bpb")[-1] < 4.6


def test_the_loop_is_plain_adamw(train, run, steps):
    settings = train(run, steps=4, weight_decay=5, clip=0.5, beta1=0.5, beta2=0.7).settings
    model = ByteLM(settings.model)
    model.load_state_dict(steps[0].weights)
    groups = [{"params": [p], "weight_decay": 5 * (p.ndim > 1)} for p in model.parameters()]
    optimizer = torch.optim.AdamW(groups, lr=1, betas=(0.5, 0.7))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: settings.lr_at(n + 1))
    for step, logged in zip(steps, training.read_metrics(run), strict=True):
        (batch,) = step.batches
        loss = F.cross_entropy(model(batch.ids).mT, batch.targets)
        optimizer.zero_grad()
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        assert logged.train_bpb == pytest.approx(loss.item() / math.log(2), rel=1e-5)
        assert logged.grad_norm == pytest.approx(norm.item(), rel=1e-4)
        optimizer.step()
        schedule.step()
    torch.testing.assert_close(state(run)["model.embedding"], model.embedding, rtol=0, atol=1e-4)


def test_one_seed_gives_all_methods_the_same_weights_and_data(train, tmp_path, steps):
    variants = [{"method": method} for method in MODEL_METHODS] + [{"positions": "learned"}]
    for number, given in enumerate([*variants, {"seed": 1}]):
        train(tmp_path / str(number), steps=2, dropout=0.1, **given)
    *starts, other_seed = steps[::2]
    for start in starts:
        assert all(torch.equal(start.weights[name], w) for name, w in starts[0].weights.items())
    assert not torch.equal(other_seed.weights["embedding"], starts[0].weights["embedding"])
    for same_step in (steps[::2], steps[1::2]):
        *inputs, other = (step.batches[0].ids.tolist() for step in same_step)
        assert inputs == [inputs[0]] * len(variants)
        assert other != inputs[0]


def test_accumulation_does_not_change_the_result(train, tmp_path):
    for size in (8, 3, 2):
        train(tmp_path / str(size), batch_size=8, micro_batch=size)
        for name in ("train_bpb", "validation_bpb"):
            whole = curve(tmp_path / "8", name)
            assert curve(tmp_path / str(size), name) == pytest.approx(whole, abs=2e-5)


def test_validating_saving_and_recomputing_do_not_change_the_result(train, run, tmp_path):
    train(run, dropout=0.1)
    train(tmp_path / "b", dropout=0.1, eval_every=3, save_minutes=0, checkpoint_activations=True)
    assert_identical(run, tmp_path / "b")
    train(tmp_path / "no-dropout")
    assert curve(run)[0] != curve(tmp_path / "no-dropout")[0]


def test_training_leaves_the_callers_random_state(train, run):
    before = torch.get_rng_state()
    train(run, steps=1)
    assert torch.equal(torch.get_rng_state(), before)


def test_metrics_are_json_lines(train, run):
    settings = train(run, eval_every=4).settings
    lines = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    assert [(line["step"], line["bytes"], line["lr"]) for line in lines] == [
        (step, step * 2 * 96, settings.lr_at(step)) for step in range(1, 11)
    ]
    assert [line["step"] for line in lines if line["validation_bpb"]] == [4, 8, 10]
    assert lines[-1]["validation_bpb"] == training.evaluate(run, chunks=3, device="cpu").bpb


def test_the_command_trains_on_the_standard_library_without_data(cli, run):
    status, out, err = cli("train", *flags(out=run, steps=2))
    assert status == 0
    assert re.fullmatch(r".*: step 2 of 2, 384 bytes, \d\.\d{3} bits per byte .*\n", out)
    assert "no data given" in err
    assert "held out the end of the data" in err


def test_split_folders_are_recognised(cli, run, tmp_path, steps):
    for name, byte in (("train", b"a"), ("validation", b"b"), ("test", b"c")):
        (tmp_path / "books" / name).mkdir(parents=True)
        (tmp_path / "books" / name / "1.txt").write_bytes(byte * 300)
    status, _, err = cli("train", tmp_path / "books", *flags(out=run))
    assert status == 0
    assert "validating on 300 bytes" in err
    assert {int(byte) for step in steps for byte in step.batches[0].targets.unique()} == {ord("a")}


def test_data_shorter_than_the_context_warns(train, run, tmp_path):
    (tmp_path / "short.txt").write_bytes(prose(40))
    with pytest.warns(GzattnWarning, match="shorter than the context of 96"):
        assert train(run, data=tmp_path / "short.txt").step == 10


def test_max_minutes_pauses(cli, text, run):
    status, out, err = cli("train", text, *flags(out=run, max_minutes=1e-9))
    assert (status, "step 1 of 10" in out, "paused: continue with" in err) == (0, True, True)
    assert checkpoint.read_header(run).step == 1


def clock(monkeypatch, module, durations):
    times = itertools.accumulate(durations, initial=0)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(times)))


def test_fit_minutes_completes_the_schedule_on_time(train, run, monkeypatch):
    # A slow first step, and a machine that halves its pace after 40 of the 120 seconds.
    clock(monkeypatch, pacing, [4] + [1] * 36 + [2] * 1000)
    saved = train(run, steps=5000, warmup_steps=500, fit_minutes=2)
    assert saved.step == saved.settings.steps
    assert 118 <= 40 + 2 * (saved.step - 37) <= 122
    rates = curve(run, "lr")
    assert max(rates) == 3e-3
    assert 3 < rates.index(3e-3) < 12
    assert rates[-1] == pytest.approx(3e-4, rel=0.01)
    assert read_settings(run / "settings.toml") == saved.settings.flat()


def test_fit_minutes_never_lengthens_a_run(train, run, tmp_path):
    train(run, fit_minutes=math.inf)
    train(tmp_path / "plain")
    assert_identical(run, tmp_path / "plain")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_bits_per_byte_and_time_left(terminal, cli, text, run, monkeypatch):
    screen = io.StringIO()
    console = Console(file=screen, force_terminal=terminal, force_interactive=terminal, width=120)
    monkeypatch.setattr(progress, "console", lambda stderr: console)
    clock(monkeypatch, progress, itertools.repeat(20))
    status, out, err = cli("train", text, *flags(out=run, stop_at=4))
    assert status == 0
    shown = screen.getvalue() if terminal else err
    assert re.search(r"training .*40%.* step 4/10  \d\.\d{3} bits/byte  0:02:00 left", shown)
    assert ("━" in shown) == terminal
    assert "\x1b" not in out + err


@pytest.mark.parametrize(("native", "chosen"), [(True, "bf16"), (False, "fp32")])
def test_auto_takes_bf16_only_in_hardware(native, chosen, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: native)
    for device in (CPU, torch.device("cuda")):
        assert hardware.pick_precision("auto", device) == chosen
        assert hardware.pick_precision("fp32", device) == "fp32"


def test_emulated_bf16_warns_and_keeps_fp32_weights(train, run, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    with pytest.warns(GzattnWarning, match="fp32 should be faster"):
        train(run, precision="bf16")
    train(tmp_path / "fp32")
    assert curve(run) != curve(tmp_path / "fp32")
    assert curve(run) == pytest.approx(curve(tmp_path / "fp32"), abs=0.05)
    assert {tensor.dtype for tensor in state(run).values()} == {torch.float32}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"dim": 65_536, "layers": 1000}, "GB of memory.*lower --dim"),
        ({"seq_len": 2**26, "dim": 1024, "layers": 12}, "GB of memory.*lower --seq-len"),
        ({"batch_size": 2**31 - 1}, "GB of memory.*lower --batch-size"),
        ({"seq_len": 2**26 + 1}, "seq_len must be between"),
        ({"block_size": 5000}, "block_size must be between"),
        ({"device": "tpu"}, "unknown device"),
        ({"device": "cuda:999"}, "cuda:999 is not available"),
        ({"method": "zip"}, "unknown method"),
        ({"fit_minutes": 0}, "fit_minutes must be above 0"),
        ({"stop_at": 0}, "stop_at must be between"),
        ({"config": "missing.toml"}, "cannot read the settings file"),
        ({"allow_changes": True}, "add --resume"),
    ],
)
def test_a_refusal_is_one_line_and_comes_before_the_data_is_read(given, message, cli, run):
    status, out, err = cli("train", "missing.txt", *flags(out=run, **given))
    assert (status, out) == (1, "")
    assert re.fullmatch(f"error: .*{message}.*\n", err)
    assert not run.exists()


def test_the_paper_preset_is_not_refused_where_it_fits(monkeypatch):
    monkeypatch.setattr(hardware, "memory_limit", lambda device: 3e9)
    hardware.check_training_fits(training.Settings.resolve(preset="paper"), 16, "fp32", CPU)
    plain = training.Settings.resolve(preset="paper", checkpoint_activations=False)
    with pytest.raises(GzattnError, match="--checkpoint-activations"):
        hardware.check_training_fits(plain, 16, "fp32", CPU)


def test_a_failed_allocation_is_one_line(train, run):
    with pytest.raises(GzattnError, match="ran out of memory: lower --micro-batch"):
        train(run, observer=After(1, lambda: torch.empty(2**60, dtype=torch.uint8)))


def test_tensorboard_shows_each_step_once_after_a_crash(train, run):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    with pytest.raises(ZeroDivisionError):
        train(run, tensorboard=True, eval_every=4, observer=After(6, lambda: 1 / 0))
    train(run, resume=True, eval_every=4)
    board = events.EventAccumulator(str(run / "tensorboard")).Reload()
    assert [event.value for event in board.Scalars("train_bpb")] == pytest.approx(curve(run))
    assert [event.step for event in board.Scalars("validation_bpb")] == [4, 8, 10]


def test_tensorboard_is_optional(train, run, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    with pytest.raises(GzattnError, match="pip install tensorboard"):
        train(run, tensorboard=True)
    assert train(run, steps=1).step == 1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_run_follows_the_cpu_and_resumes_on_it(train, run, tmp_path):
    shape = {"dim": 64, "seq_len": 512, "block_size": 128}
    train(tmp_path / "cpu", **shape)
    train(run, **shape, device="cuda", stop_at=5)
    train(run, **shape, resume=True)
    assert curve(run) == pytest.approx(curve(tmp_path / "cpu"), abs=0.01)


def test_a_tilde_that_the_shell_left_is_the_home_folder(text, tmp_path, monkeypatch):
    home = tmp_path / "home"
    home.mkdir()
    (home / "own.toml").write_text("seed = 7")
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    main(["train", str(text), "--out=~/run", "--config=~/own.toml", *flags(steps=1)])
    main(["eval", "~/run", "--chunks=1"])
    assert checkpoint.read_header(home / "run").settings.seed == 7
