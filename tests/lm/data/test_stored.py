"""Earlier releases wrote all in version-1 from the files in it. It is never written again."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from lm.data.support import contents, jsonl
from lm.training.support import SMALL, assert_identical, curve
from samples import prose

from gzattn.lm import training
from gzattn.lm.data import Corpus, held_out, splits
from gzattn.lm.data.pack import Pack
from gzattn.lm.training import checkpoint

VERSION_1 = Path(__file__).parent / "version-1"
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())


@pytest.fixture
def run(write, monkeypatch):
    """Its files are here, and are now read otherwise."""
    data = shutil.copytree(VERSION_1 / "data", Path("data").absolute())
    header_of = checkpoint.header_of

    def with_data_here(*args):
        header = header_of(*args)
        return replace(header, settings=replace(header.settings, data=[data]))

    monkeypatch.setattr(checkpoint, "header_of", with_data_here)
    return shutil.copytree(VERSION_1 / "run", "run")


@pytest.mark.parametrize("files", ["read otherwise", "gone"])
def test_a_run_goes_on_from_its_packed_corpus(run, cache, cli, monkeypatch, files):
    monkeypatch.setenv("GZATTN_CACHE_GB", "0")
    shutil.copytree(VERSION_1 / "cache", cache, dirs_exist_ok=True)
    if files == "gone":
        shutil.rmtree("data")
    status, _, err = cli("train", "--out", run, "--resume", "--device=cpu")
    assert status == 0 and "goes on from its packed corpus" in err
    assert curve(run) == pytest.approx(EXPECTED["curve"], abs=1e-3)
    assert training.evaluate(run, device="cpu").bpb == pytest.approx(EXPECTED["bpb"], abs=1e-3)


def test_without_it_the_advice_works(run, write, cli):
    status, _, err = cli("train", "--out", run, "--resume", "--device=cpu")
    assert status == 1 and "--init" in err
    assert cli("train", write("a.txt", prose(999)), "--init", run, "--out=new", "--steps=1")[0] == 0


@pytest.mark.filterwarnings("ignore:.*look too good")
def test_a_run_keeps_a_held_out_end_that_has_copies(write, monkeypatch):
    texts = [prose(200, 200 * number).decode() for number in [*range(59), 0]]
    given = SMALL | {"data": write("a.jsonl", jsonl(texts))}
    with monkeypatch.context() as earlier:
        earlier.setattr(splits, "hold_out", lambda corpus: next(held_out._cuts(corpus)))
        whole = training.train("whole", **given)
        training.train("run", **given, stop_at=2)
    assert training.train("run", resume=True, device="cpu").digests == whole.digests
    assert_identical("run", "whole")
    new = training.train("new", **given, stop_at=1)
    assert new.validation_digest != whole.validation_digest
    Path("a.jsonl").unlink()
    assert training.train("new", resume=True, device="cpu").digests == new.digests


def test_a_pack_opens():
    stored = Pack(VERSION_1 / "corpus.gzattn-pack")
    assert contents(Corpus(stored, ["wiki_00"], [])) == [(VERSION_1 / "data/wiki_00").read_bytes()]
