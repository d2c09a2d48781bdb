"""What users do next with a model: export it, fine-tune it, and save its losses."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lm.training.support import FAST, SMALL, assert_identical, curve, files, state
from safetensors.torch import load_file
from samples import prose

import gzattn
from gzattn import GzattnError, GzattnWarning
from gzattn.lm import training
from gzattn.lm.training.loading import export

# Written by the first release that had exports, and never to be written again.
VERSION_1 = Path(__file__).parent / "version-1" / "export"
QUICK = {"steps": 6, "eval_chunks": 1, "device": "cpu", "precision": "fp32"}


@pytest.fixture(scope="module")
def fast(tmp_path_factory, text):
    run = tmp_path_factory.mktemp("fast") / "run"
    training.train(run, **SMALL | FAST | {"data": text, "steps": 40, "lr": 0.01})
    return run


@pytest.fixture
def exported(fast, tmp_path):
    export(fast, tmp_path / "export")
    return tmp_path / "export"


@pytest.fixture
def other(tmp_path):
    (folder := tmp_path / "other").mkdir()
    for number, size in enumerate([700, 30, 5000, 1]):
        (folder / f"{number}.txt").write_bytes(prose(size, 30_000 + 6000 * number))
    return folder


def test_version_1_of_an_export_opens():
    wanted = json.loads((VERSION_1.parent / "export.json").read_text())
    logits = gzattn.load(VERSION_1)(torch.tensor([list(wanted["text"].encode())]))
    assert logits[0, -3:, 97:105].flatten().tolist() == pytest.approx(wanted["logits"], abs=1e-3)


def test_an_export_holds_the_weights_and_no_paths(cli, fast, text, run):
    count = sum(x.numel() for name, x in state(fast).items() if name.startswith("model."))
    assert cli("export", fast, run) == (0, f"{run}: {count:,} parameters\n", "")
    assert files(run).keys() == {"config.json", "model.safetensors"}
    assert text.parent.name not in (run / "config.json").read_text()
    weights = load_file(run / "model.safetensors")
    torch.testing.assert_close(weights, gzattn.load(fast).state_dict(), rtol=0, atol=0)


def test_every_command_opens_an_export_as_it_opens_its_run(cli, fast, exported, other):
    for command, *rest in (
        ["eval", other, "--whole", "--json"],
        ["generate", "--prompt-file", other / "0.txt", "--seed", 1, "--max-bytes", 30],
    ):
        wanted = cli(command, fast, *rest)
        assert wanted[0] == 0
        for path in (exported, exported / "model.safetensors"):
            assert cli(command, path, *rest)[:2] == wanted[:2]
    assert "no validation data: name text" in cli("eval", exported)[2]


def test_an_export_replaces_nothing_unasked(cli, fast, trained, exported, other):
    before = files(exported), files(fast)
    for folder, flags, message in (
        (exported, [], "replace it with --overwrite"),
        (fast, ["--overwrite"], "holds a run"),
        (other / "0.txt", ["--overwrite"], "is a file"),
    ):
        status, _, error = cli("export", trained, folder, *flags)
        assert status == 1 and message in error
    assert (files(exported), files(fast)) == before
    assert cli("export", trained, exported, "--overwrite")[0] == 0
    assert gzattn.load(exported).config == gzattn.load(trained).config


def interrupt(monkeypatch, renames):
    """Ctrl-C comes after that many."""
    replace, allowed = os.replace, iter(range(renames))

    def counted(*names):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        replace(*names)

    monkeypatch.setattr(os, "replace", counted)


@pytest.mark.filterwarnings("ignore:.*interrupted export")
@pytest.mark.parametrize("renames", [0, 1])
def test_an_interrupted_export_leaves_the_old_model_or_the_new(fast, run, monkeypatch, renames):
    shutil.copytree(VERSION_1, run)
    interrupt(monkeypatch, renames)
    with pytest.raises(KeyboardInterrupt):
        export(fast, run, overwrite=True)
    found, wanted = gzattn.load(run), gzattn.load(fast if renames else VERSION_1)
    assert found.config == wanted.config
    torch.testing.assert_close(found.state_dict(), wanted.state_dict(), rtol=0, atol=0)


def test_an_interrupted_new_run_leaves_no_settings_of_the_old(train, run, monkeypatch):
    train(run, steps=1, method="local")
    interrupt(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        train(run, steps=1, method="dense", overwrite=True)
    assert gzattn.load(run).config.method == "dense" and not (run / "settings.toml").exists()


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
def test_eval_notices_a_part_of_the_training_text(fast, exported, other):
    (other / "part.txt").write_bytes(prose(900, 4321))
    for model in (fast, exported):
        training.evaluate(model, [other / "0.txt"])
        with pytest.warns(GzattnWarning, match=r"training data in 1 document, such as \S*part"):
            training.evaluate(model, [other])


def test_the_name_of_the_weights_may_be_that_of_a_folder_or_a_checkpoint(fast, tmp_path):
    folder, file = (tmp_path / name / "model.safetensors" for name in "ab")
    export(fast, folder)
    with pytest.raises(GzattnError, match="exists"):
        export(fast, folder)
    file.parent.mkdir()
    shutil.copy(fast / "checkpoint.safetensors", file)
    assert gzattn.load(folder).config == gzattn.load(file).config == gzattn.load(fast).config


def test_a_new_run_neither_hides_an_export_nor_replaces_its_origin(fast, exported, other):
    before = files(exported), files(fast)
    with pytest.raises(GzattnError, match="a run would hide"):
        training.train(exported, data=other, overwrite=True, **QUICK)
    with pytest.raises(GzattnError, match="replace the one in --init"):
        training.train(fast, init=fast, data=other, overwrite=True, **QUICK)
    assert (files(exported), files(fast)) == before


def test_fine_tuning_reads_raw_bytes_if_its_origin_did(train, other, run, tmp_path):
    train(run, raw=True, steps=1)
    assert training.train(tmp_path / "tuned", init=run, data=other, **QUICK).settings.raw


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_as_an_editor_saves_it(exported, encoding):
    path = exported / "config.json"
    text = path.read_text().replace('"fade": 2048', '"fade": 512')
    path.write_text(text, encoding, newline="\r\n")
    assert gzattn.load(exported).config.fade == 512


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("config.json", lambda x: None, "holds no config.json"),
        ("config.json", lambda x: x[:50], "damaged"),
        ("config.json", lambda x: b'{"model_type": "gpt2"}', "not the config of a gzattn export"),
        ("config.json", lambda x: x.replace(b'export": 1', b'export": 2'), "format 2.*upgrade"),
        ("config.json", lambda x: x.replace(b'"votes"', b'"novel"'), "has novel.*upgrade"),
        ("config.json", lambda x: x.replace(b'"dim": 16', b'"dim": 32'), "do not fit its settings"),
        ("config.json", lambda x: x.replace(b'"dim": 16', b'"dim": "16"'), "must be an integer"),
        ("model.safetensors", lambda x: None, "holds no model.safetensors"),
        ("model.safetensors", lambda x: x[:-9], "damaged"),
        ("model.safetensors", lambda x: x[:-9] + b"123456789", "checksum"),
    ],
)
def test_a_faulty_export_is_named(exported, name, change, message):
    path = exported / name
    path.unlink() if (content := change(path.read_bytes())) is None else path.write_bytes(content)
    with pytest.raises(GzattnError, match=message):
        gzattn.load(exported)


def test_fine_tuning_starts_from_the_weights_with_a_fresh_schedule(fast, exported, other, tmp_path):
    runs = [tmp_path / name for name in ("run", "of-export", "still")]
    header = training.train(runs[0], init=fast, data=other, **QUICK)
    assert header.settings.model == gzattn.load(fast).config
    assert (header.settings.optimizer, curve(runs[0], "step")) == ("muon", [1, 2, 3, 4, 5, 6])
    training.train(runs[2], init=fast, data=other, **QUICK | {"lr": 1e-30})
    torch.testing.assert_close(*(gzattn.load(x).state_dict() for x in (runs[2], fast)))

    training.train(runs[1], init=exported, data=other, stop_at=2, **QUICK)
    shutil.rmtree(exported)  # a run needs its origin only to begin
    training.train(runs[1], resume=True, init=exported, device="cpu")
    assert_identical(*runs[:2])
    with pytest.raises(GzattnError, match="cannot resume, init is"):
        training.train(runs[1], resume=True, init=fast)


def test_fine_tuning_may_change_the_mask_but_no_shape(cli, trained, other, run):
    command = ["train", other, "--init", trained, "--out", run, "--steps=1", "--eval-chunks=1"]
    for flags, message in (
        (["--dim", 32], f"dim is 32 but the weights in {trained} need 16"),
        (["--votes"], "votes is True but"),
        (["--method", "sbm"], "cannot use sbm"),
    ):
        status, _, error = cli(*command, *flags)
        assert status == 1 and message in error and not run.exists()
    assert cli(*command, "--method", "lz", "--seq-len", 128, "--dim", 16)[0] == 0
    assert (gzattn.load(run).config.method, gzattn.load(run).config.seq_len) == ("lz", 128)


def test_the_losses_are_those_of_each_byte(cli, fast, other, tmp_path):
    model, wanted, path = gzattn.load(fast), [], tmp_path / "losses.npy"
    for file in sorted(other.iterdir()):
        ids = torch.tensor(list(b"\n" + file.read_bytes()))
        nats = F.cross_entropy(model(ids[None, :-1])[0], ids[1:], reduction="none")
        wanted += (nats / np.log(2)).tolist()
    assert cli("eval", fast, other, "--whole", "--losses", path)[0] == 0
    assert np.load(path).dtype == np.float32
    assert np.load(path) == pytest.approx(wanted, abs=1e-4)

    for flags, scored in (
        (["--no-whole"], 5731),
        (["--stride", 40], 5731),
        (["--chunks", 3], 3 * 96),
    ):
        result = json.loads(cli("eval", fast, other, "--json", "--losses", path, *flags)[1])
        losses = np.load(path)
        assert (len(losses), np.isfinite(losses).sum()) == (5731, scored)
        assert np.nanmean(losses) == pytest.approx(result["bpb"])
        if scored == len(losses):  # a document's first window has all the text that there is
            assert losses[700:820] == pytest.approx(wanted[700:820], abs=1e-4)


def test_losses_never_replace_a_text(cli, fast, other):
    status, _, error = cli("eval", fast, other, "--losses", other / "0.txt")
    assert status == 1 and "ends in .npy" in error
