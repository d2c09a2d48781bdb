"""Two and four real processes under torchrun, on loopback."""

import json
import shutil
import sys

import pytest
import torch
from attention.parallel.cases import MASKED
from attention.parallel.worker import LZ, RUNS, data
from lm.training.support import SMALL, assert_identical, curve
from lm.training.test_distributed import assert_same_training, torchrun
from samples import prose

import gzattn
from gzattn.lm import training
from gzattn.lm.data import open_corpus
from gzattn.lm.training.evaluation import score

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not torch.distributed.is_available(), reason="no torch.distributed"),
]


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")
    (folder / "documents").mkdir()
    for number, size in enumerate([2, 70, 31, 1, 140, 55, 260, 18]):
        (folder / "documents" / f"{number}.txt").write_bytes(prose(size, 1000 * number))
    (folder / "short.txt").write_bytes(b"So")
    (folder / "text.txt").write_bytes(prose(20_000))
    return folder / "text.txt"


@pytest.fixture(scope="module")
def two(tmp_path_factory, text):
    """The launch returns, and says why it failed, although a rank was waiting for the other."""
    folder = tmp_path_factory.mktemp("two")
    with pytest.raises(AssertionError, match="only this rank fails"):
        torchrun(2, "-m", "attention.parallel.worker", text, folder)
    return folder


@pytest.fixture(scope="module")
def four(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("four")
    torchrun(4, "-m", "attention.parallel.worker", text, folder)
    return folder


@pytest.fixture(params=["two", "four"])
def launched(request):
    return request.getfixturevalue(request.param)


def seen(folder, name):
    ranks = [json.loads(path.read_text())[name] for path in folder.glob("rank-*.json")]
    assert len(ranks) in (2, 4)
    return ranks


def train_alone(out, text, name, given):
    training.train(out, **SMALL | data(name, text) | given | {"context_parallel": 1})
    return out


@pytest.mark.parametrize("name", [*MASKED, "options", "link_bias", "layers"])
def test_attention_equals_that_of_one_process(name, launched):
    for outcome in seen(launched, name):
        assert outcome == "right", outcome


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("summaries", "need every earlier key"),
        ("open_blocks", "need every earlier key"),
        ("clusters", "need every earlier key"),
        ("another mask", "differ in the mask's checksum"),
        ("no mask", "not NoneType"),
        ("short", "the mask has length 203 but the ranks' shards have lengths"),
        ("empty", "q must be a non-empty tensor"),
        ("fewer queries", "pass the same shard of each"),
        ("heads", "[3, 8, 4, 16, 16] and [3, 8, 2, 16, 16]"),
        ("dtype", "torch.float32 and torch.float16"),
        ("gradient", "whether k or v needs a gradient"),
        ("scale", "differ in scale"),
        ("whole bias", "link_bias must be [batch, 1 or link heads, queries, links]"),
        ("vmap", "torch.func"),
        ("flex", "does not take packed documents or shards"),
    ],
)
def test_one_rank_s_mistake_is_told_to_all(mistake, message, launched):
    (told,) = {refusals[mistake] for refusals in seen(launched, "refusals")}
    assert message in told


@pytest.mark.parametrize("name", RUNS)
def test_training_equals_that_of_one_process(name, four, text, tmp_path):
    assert_same_training(four / name, train_alone(tmp_path, text, name, RUNS[name]))


def test_so_does_the_command(two, text, tmp_path):
    assert_same_training(two / "command", train_alone(tmp_path, text, "command", LZ))


def test_a_rank_that_fails_ends_the_job(two):
    assert curve(two / "failed", "step") == [1]


def test_resuming_is_exact(four):
    assert_identical(four / "halves", four / "whole")


def test_one_process_can_take_over_a_run(four, tmp_path):
    run = shutil.copytree(four / "moved", tmp_path / "run")
    with pytest.raises(gzattn.GzattnError, match=r"context_parallel is 2.*--context-parallel"):
        training.train(run, resume=True, device="cpu")
    training.train(run, resume=True, device="cpu", context_parallel=1)
    assert curve(run) == pytest.approx(curve(four / "two-by-two"), abs=2e-5)


def test_scoring_equals_that_of_one_process(four, text):
    alone = score(
        gzattn.load(four / "packed"), open_corpus([str(text)]), chunks=90, precision="fp32"
    )
    for shared in seen(four, "score"):
        for name in ("bpb", "stderr", "bytes", "words", "windows"):
            assert shared[name] == pytest.approx(getattr(alone, name), rel=1e-5)


def test_settings_that_cannot_be_shared_are_refused_by_all(four):
    for name, message in [
        ("three", "does not divide the number of processes, 4"),
        ("batch", "2 groups of 2 processes: raise --batch-size to 2"),
        ("window", "cannot be cut into 4 shards"),
    ]:
        assert all(message in told for told in seen(four, name))
    with pytest.raises(gzattn.GzattnError, match="sbm has no mask"):
        training.Settings.resolve(method="sbm", context_parallel=2)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the threads from /proc")
def test_no_thread_of_the_mesh_outlives_the_job(four):
    assert seen(four, "threads at exit") == [[]] * 4
