"""Release 0.1.0 wrote all in version-1 from the files below. It is never to be written again."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
from lm.data.support import contents
from lm.training.support import curve

from gzattn.lm import training
from gzattn.lm.data import Corpus, ReadOptions, open_corpus, open_splits
from gzattn.lm.data.pack import Pack

VERSION_1 = Path(__file__).parent / "version-1"
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())


@pytest.fixture
def data(write):
    """Files that today's rules read otherwise, or not at all."""
    shutil.copytree(VERSION_1 / "data", "data")
    write("data/.gitignore", "*.csv\n")
    return "data"


@pytest.mark.parametrize("raw", [False, True])
def test_rules_1_give_the_bytes_that_they_gave(data, raw):
    splits = open_splits([data], ReadOptions(raw=raw, reading_rules=1))
    assert [splits.train.digest, splits.validation.digest] == EXPECTED["raw" if raw else "decoded"]


def test_a_run_resumes_on_its_own_bytes_without_its_cache(data, cli):
    shutil.copytree(VERSION_1 / "run", "run")
    status, _, err = cli("train", data, "--out=run", "--resume", "--device=cpu")
    assert status == 0 and "reading rules 1" in err and "warning" not in err
    assert curve("run") == pytest.approx(EXPECTED["curve"], abs=1e-3)
    assert training.evaluate("run", device="cpu").bpb == pytest.approx(EXPECTED["bpb"], abs=1e-3)


def test_a_pack_opens_and_is_found(write, cache):
    stored = Pack(VERSION_1 / "corpus.gzattn-pack")
    assert contents(Corpus(stored, ["wiki_00"], [])) == [(VERSION_1 / "data/wiki_00").read_bytes()]

    def hashed(value):
        return hashlib.sha256(json.dumps(value).encode()).hexdigest()

    path = write("a.txt", "text").absolute()
    open_corpus([path], ReadOptions(reading_rules=1))
    name = hashed([[str(path)], "", [None, False, "text"]])[:32]
    state = hashed([(str(path), 4, (path.stat().st_mtime_ns, path.stat().st_ctime_ns))])
    assert Pack(cache / f"{name}.gzattn-pack").summary["state"] == state
