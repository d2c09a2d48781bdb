"""Training with links, and scoring whole documents."""

import json
import math

import pytest
import torch
import torch.nn.functional as F
from lm.training.support import SMALL, assert_identical, curve, flags, python
from samples import prose

import gzattn
from gzattn.lm import training
from gzattn.lm.data import open_corpus
from gzattn.lm.training import hardware, passes
from gzattn.lm.training.checkpoint import read_model
from gzattn.lm.training.trainer import Trainer
from gzattn.lm.training.world import join

LZ = {"method": "lz", "links": 3, "min_match": 2}


@pytest.fixture(scope="module")
def linked(tmp_path_factory, text):
    out = tmp_path_factory.mktemp("linked") / "run"
    training.train(out, **SMALL | LZ | {"data": text, "steps": 60, "lr": 0.02, "layers": 2})
    return out


@pytest.fixture
def books(tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "PIECE", 200)  # which is no multiple of a block
    for number, size in enumerate([1, 200, 201, 1500]):
        (tmp_path / f"{number}.txt").write_bytes(b"A" + prose(size - 1, 30_000 + 2000 * number))
    return sorted(tmp_path.glob("*.txt"))


@pytest.mark.parametrize(
    "mask",
    [{}, {"reach": 100}, {"method": "local"}, {"method": "lz-random"}, {"sinks": 1}],
    ids=str,
)
def test_whole_equals_one_pass_over_each_document(cli, linked, books, mask):
    given = [f"--{name}={value}" for name, value in mask.items()]
    status, out, err = cli("eval", linked, *books, "--whole", "--json", "--per-document", *given)
    assert status == 0, err
    result, model = json.loads(out), read_model(linked, **mask)[0]
    assert (result["bytes"], result["whole"], result["reach"]) == (1902, True, mask.get("reach"))
    for book, found in zip(books, result["documents"], strict=True):
        ids = torch.tensor(list(b"\n" + book.read_bytes()))
        nats = F.cross_entropy(model(ids[None, :-1])[0], ids[1:])
        assert found["bpb"] == pytest.approx(nats.item() / math.log(2), rel=1e-5)


def test_whole_shows_its_progress(linked, books):
    seen = []
    training.evaluate(linked, books, whole=True, progress=lambda *pair: seen.append(pair))
    assert seen == [(done, 12) for done in range(1, 13)]


def test_what_cannot_stream_says_so(cli, linked, books, train, run):
    train(run, **LZ, positions="learned")
    for args, cause in (
        ([linked, "--method=gzip-topk"], "gzip-topk cannot stream"),
        ([linked, "--stride=5"], "leave out --seq-len, --stride"),
        ([run], "rotary positions"),
    ):
        status, out, err = cli("eval", *args, *books, "--whole")
        assert (status, out) == (1, "") and cause in err


def test_a_document_too_large_is_refused_at_the_start_and_the_remedy_works(
    cli, linked, books, monkeypatch
):
    monkeypatch.setattr(hardware, "memory_limit", lambda device: 230_000)
    with monkeypatch.context() as patch:
        patch.setattr(passes, "Reader", None)
        status, _, err = cli("eval", linked, *books, "--whole")
    assert status == 1 and "1,500 bytes" in err and "--reach" in err
    assert cli("eval", linked, *books, "--whole", "--reach=100")[0] == 0


@pytest.mark.parametrize("method", ["lz", "lz-random"])
def test_resuming_gives_the_same_bits(train, run, tmp_path, method):
    train(run, **LZ | {"method": method})
    train(tmp_path / "paused", **LZ | {"method": method}, stop_at=4)
    training.train(tmp_path / "paused", resume=True, device="cpu")
    assert_identical(run, tmp_path / "paused")


def test_two_processes_train_as_one_does(train, run, text, tmp_path):
    train(run, **LZ)
    launch = ("-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1")
    two = tmp_path / "two"
    python(*launch, "--nproc-per-node=2", "-m", "gzattn", "train", text, "--out", two, *flags(**LZ))
    assert curve(two) == pytest.approx(curve(run), rel=1e-5)


def test_link_heads_get_no_turn(linked):
    table = gzattn.load(linked).rotary_table(0, 50)
    assert (table[:, 3] == torch.tensor([1.0, 0.0])).all() and (table[1:, :3, 0, 1] != 0).all()


def test_a_long_prompt_file_is_read_whole(cli, linked, tmp_path):
    (tmp_path / "long.txt").write_bytes(text := prose(5000))
    options = ("--prompt", "the ", "--temperature", 0, "--max-bytes", 5)
    status, out, err = cli("generate", linked, "--prompt-file", tmp_path / "long.txt", *options)
    model, ids = gzattn.load(linked), list(text + b"the ")
    for _ in range(5):
        ids.append(int(model(torch.tensor([ids]))[0, -1].argmax()))
    assert (status, out, err) == (0, bytes(ids[5000:]).decode() + "\n", "")
    assert "nowhere" in cli("generate", linked, "--prompt-file", tmp_path / "nowhere")[2]


def test_separate_documents_get_the_logits_that_they_would_get_alone(tmp_path):
    for number in range(9):
        (tmp_path / f"{number}.txt").write_bytes(prose(25 + number, 10 * number))
    given = {name: value for name, value in (SMALL | LZ).items() if name != "device"}
    settings = training.Settings.resolve(**given, separate_documents=True)
    trainer = Trainer(settings, open_corpus([str(tmp_path)]), join("cpu"), "fp32")
    ((batch,),) = trainer.batches(range(1, 2))
    for ids, logits in zip(batch.ids, trainer.model(batch.ids, batch.mask), strict=True):
        cuts = [n for n in range(1, len(ids)) if ids[n] == ord("\n")]
        alone = [trainer.model(part[None])[0] for part in ids.tensor_split(cuts)]
        assert len(alone) > 2
        torch.testing.assert_close(logits, torch.cat(alone))
