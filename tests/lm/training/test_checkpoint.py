import json
import shutil
from pathlib import Path

import pytest
import torch
from lm.training.support import curve, files, state
from safetensors import safe_open
from safetensors.torch import save_file

import gzattn
from gzattn import GzattnError, GzattnWarning
from gzattn.lm import training
from gzattn.lm.training import checkpoint
from gzattn.masks.deflate import Compressor, gzip_compressor

# Written by release 0.1.0, and never to be written again: later releases must open it as it is.
VERSION_1 = Path(__file__).parent / "version-1"
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())
ACROSS_MACHINES = 1e-3  # bits per byte; another mask or data order is off by ten times that


@pytest.fixture
def path(trained, run):
    shutil.copytree(trained, run)
    return run / "checkpoint.safetensors"


def test_version_1_loads():
    model = training.load(VERSION_1 / "run")
    ids = torch.tensor([list((VERSION_1 / "text.txt").read_text().encode()[:200])])
    assert model(ids)[0, -1, 97:105].tolist() == pytest.approx(EXPECTED["logits"], abs=1e-3)


@pytest.mark.parametrize("method", ["gzip-causal", "local"])
def test_version_1_scores(method):
    data = [VERSION_1 / "text.txt"]
    result = training.evaluate(
        VERSION_1 / "run", data, mask={"method": method}, whole=False, device="cpu"
    )
    assert result.bpb == pytest.approx(EXPECTED["bpb"][method], abs=ACROSS_MACHINES / 10)


def test_version_1_resumes(run):
    shutil.copytree(VERSION_1 / "run", run)
    before = curve(run)
    training.train(run, resume=True, data=VERSION_1 / "text.txt", device="cpu")
    assert curve(run)[: len(before)] == before
    assert curve(run)[len(before) :] == pytest.approx(EXPECTED["resumed"], abs=ACROSS_MACHINES)


def test_load_gives_the_trained_model_in_eval_mode(trained):
    random = torch.get_rng_state()
    model = gzattn.load(trained)
    assert torch.equal(torch.get_rng_state(), random)
    assert not model.training
    assert model(torch.zeros(2, 7, dtype=torch.long)).shape == (2, 7, 256)
    saved = state(trained)
    assert all(torch.equal(p, saved[f"model.{name}"]) for name, p in model.named_parameters())


def test_a_run_holds_no_pickle(trained):
    assert files(trained).keys() == {"checkpoint.safetensors", "metrics.jsonl", "settings.toml"}
    with safe_open(trained / "checkpoint.safetensors", "pt") as file:
        assert file.metadata()["gzattn_format"] == "1"
        assert json.loads(file.metadata()["header"])["step"] == 60


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:100],
        lambda data: data[:-1],
        lambda data: data[:-4000] + bytes(4000),
        lambda data: b"version https://git-lfs.github.com/spec/v1\n",
        lambda data: data.replace(b'"F32"', b'"I32"', 1),
        lambda data: data.replace(b"[32,16]", b"[16,32]"),
        lambda data: data.replace(b"gzip-causal", b"gzip-cbusal"),
        lambda data: data.replace(b"gzattn_format", b"gzattn_formal"),
    ],
)
def test_damage_is_reported(damage, path, run):
    damaged = damage(path.read_bytes())
    assert damaged != path.read_bytes()
    path.write_bytes(damaged)
    before = files(run)
    with pytest.raises(GzattnError, match=r"damaged.*restore it from a copy"):
        training.train(run, resume=True, device="cpu")
    assert files(run) == before


def test_no_flipped_bit_goes_unnoticed(path, run):
    model = training.load(run)
    data = path.read_bytes()
    header = int.from_bytes(data[:8], "little")
    for position in [*range(0, header - 8, 41), *range(header + 8, len(data), 2003)]:
        path.write_bytes(data[:position] + bytes([data[position] ^ 2]) + data[position + 1 :])
        with pytest.raises(GzattnError, match=r"damaged|newer"):
            checkpoint.read_header(run)
            checkpoint.restore(run, model, torch.optim.AdamW(model.parameters()))


def test_a_newer_format_asks_for_an_upgrade(path, run, cli):
    save_file({"anything": torch.zeros(1)}, path, {"gzattn_format": "2"})
    for command in (["eval", run], ["train", "--out", run, "--resume"]):
        status, out, err = cli(*command)
        assert (status, out) == (1, "")
        assert err == f"error: {path} has format 2, newer than this gzattn's 1: upgrade gzattn\n"


@pytest.mark.parametrize(
    ("fields", "settings"), [({"novel": 1}, {}), ({}, {"novel": 1}), ({}, {"method": "novel"})]
)
def test_so_does_a_newer_setting(path, run, fields, settings):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    header = json.loads(metadata["header"])
    text = json.dumps(header | fields | {"settings": header["settings"] | settings})
    metadata |= {"header": text, "header_crc": checkpoint.crc(text=text)}
    save_file({"anything": torch.zeros(1)}, path, metadata)
    with pytest.raises(GzattnError, match=r"newer gzattn \(.*novel.*\): upgrade gzattn$"):
        gzattn.load(run)


def test_what_is_no_run_is_named(tmp_path):
    with pytest.raises(GzattnError, match="does not exist"):
        training.load(tmp_path / "missing")
    with pytest.raises(GzattnError, match=r"holds no checkpoint\.safetensors"):
        training.load(tmp_path)


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
def test_another_compressor_draws_a_warning(train, run, monkeypatch):
    here = gzip_compressor()
    assert train(run, stop_at=5).compressor == checkpoint.read_header(run).compressor == here.name
    training.load(run)
    monkeypatch.setattr(
        "gzattn.masks.scorers.gzip_compressor", lambda: Compressor("other", here.size)
    )
    training.evaluate(run, mask={"method": "local"})
    for use in (training.load, training.evaluate, lambda run: train(run, resume=True)):
        with pytest.warns(
            GzattnWarning, match=f"compressor {here.name} and this machine has other"
        ):
            use(run)


def test_the_compressor_is_recorded_only_where_it_matters(train, tmp_path):
    assert train(tmp_path / "a", steps=1, method="dense").compressor is None
    assert train(tmp_path / "b", steps=1, scorer="hash").compressor.startswith("hash-")
