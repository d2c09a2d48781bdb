"""Training with links, and scoring whole documents."""

import json
import math
import re
import warnings

import pytest
import torch
import torch.nn.functional as F
from lm.training.support import SMALL, assert_identical, curve, flags, python
from samples import prose

import gzattn
from gzattn.lm import training
from gzattn.lm.data import open_corpus
from gzattn.lm.model.generation import Decoder
from gzattn.lm.training import hardware, passes
from gzattn.lm.training.batches import make_batch
from gzattn.lm.training.loading import read_model
from gzattn.lm.training.settings import link_settings
from gzattn.lm.training.trainer import Trainer
from gzattn.lm.training.world import join
from gzattn.masks import METHODS

LZ = {"method": "lz", "links": 3, "min_match": 2}


@pytest.fixture(scope="module")
def linked(tmp_path_factory, text):
    out = tmp_path_factory.mktemp("linked") / "run"
    given = {"data": text, "steps": 60, "lr": 0.02, "layers": 2, "fade": 0}
    training.train(out, **SMALL | LZ | given)
    return out


@pytest.fixture
def books(tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "PIECE", 200)  # which is no multiple of a block
    for number, size in enumerate([1, 200, 201, 1500]):
        (tmp_path / f"{number}.txt").write_bytes(b"A" + prose(size - 1, 40_000 + 2000 * number))
    return sorted(tmp_path.glob("*.txt"))


@pytest.mark.parametrize(
    "mask",
    [{}, {"reach": 100}, {"fade": 96}, {"method": "local"}, {"method": "lz-random"}, {"sinks": 1}],
    ids=str,
)
def test_whole_equals_one_pass_over_each_document(cli, linked, books, mask):
    given = [f"--{name}={value}" for name, value in mask.items()]
    status, out, err = cli("eval", linked, *books, "--whole", "--json", "--per-document", *given)
    assert status == 0, err
    result, model = json.loads(out), read_model(linked, **mask)[0]
    assert (result["bytes"], result["whole"], result["reach"]) == (1902, True, mask.get("reach"))
    assert result["fade"] == mask.get("fade")
    for book, found in zip(books, result["documents"], strict=True):
        ids = torch.tensor(list(b"\n" + book.read_bytes()))
        nats = F.cross_entropy(model(ids[None, :-1])[0], ids[1:])
        assert found["bpb"] == pytest.approx(nats.item() / math.log(2), rel=1e-5)


@pytest.mark.parametrize("flag", ["--no-split-heads", "--method=local"])
def test_fading_is_not_reported_without_link_heads(cli, linked, books, flag):
    plain = cli("eval", linked, *books, "--json", flag)[1]
    assert cli("eval", linked, *books, "--json", flag, "--fade=16")[1] == plain
    assert json.loads(plain)["fade"] is None


def test_a_finished_model_can_generate_with_fading(cli, linked, train, run):
    prompt = prose(1000).decode()
    options = ("--prompt", prompt, "--seed=1", "--max-bytes=200")
    sample = "".join(gzattn.load(linked, fade=1).generate(prompt, 200, seed=1))
    assert cli("generate", linked, *options, "--fade=1") == (0, f"{prompt}{sample}\n", "")
    status, out, _ = cli("generate", linked, *options)
    assert status == 0 and sample not in out
    status, out, err = cli("generate", linked, "--fade=-1")
    assert (status, out) == (1, "") and "fade" in err
    train(run, **LZ, fade=50, steps=1)
    assert [gzattn.load(run, fade=fade).config.fade for fade in (None, 0)] == [50, 0]


def test_a_finished_model_takes_every_setting_of_links(cli, linked, books):
    assert link_settings() == [
        name for name in METHODS["lz"].settings if name not in ("window", "split_heads")
    ]
    for name in link_settings():
        assert getattr(gzattn.load(linked, **{name: 7}).config, name) == 7
        assert cli("generate", linked, f"--{name.replace('_', '-')}=7", "--max-bytes=1")[0] == 0
    assert "lz, reach 100, fade 96," in cli("eval", linked, books[1], "--reach=100", "--fade=96")[1]
    with pytest.raises(gzattn.GzattnError, match="load has no setting dim"):
        gzattn.load(linked, dim=8)


def test_a_setting_that_the_method_ignores_draws_one_warning(cli, linked, trained, text, run):
    def ignored(*words):
        status, _, err = cli(*words)
        assert status == 0, err
        return re.findall(r"warning: the method \S+ ignores ([^:]*)", err)

    start = [
        "train",
        "--config",
        linked / "settings.toml",
        "--out",
        run,
        "--overwrite",
        "--steps=1",
    ]
    assert ignored(*start, "--top-k=3") == ["top_k"]
    assert ignored(*start) == ignored("train", "--out", run, "--resume") == []
    assert ignored("eval", linked, "--chunks=1", "--top-k=3") == ["top_k"]
    assert ignored("eval", linked, "--chunks=1", "--method=local") == []
    assert ignored("generate", trained, "--max-bytes=1", "--fade=9") == ["fade"]
    assert ignored("inspect", text, "--method=lz", "--top-k=3", "--scorer=hash") == ["top_k"]


def test_every_long_reading_is_checked_for_new_distances(cli, linked, books, monkeypatch):
    lengths = []
    for module in ("training.passes", "model.generation"):
        target = f"gzattn.lm.{module}.warn_of_new_distances"
        monkeypatch.setattr(target, lambda config, length: lengths.append(length))
    cli("eval", linked, *books, "--whole")
    cli("eval", linked, *books, "--seq-len=1000")
    cli("generate", linked, "--prompt-file", books[1], "--max-bytes=3")
    assert lengths == [1500, 1000, 202]


def test_documents_are_read_whole_where_the_model_can(cli, train, trained, run, books):
    train(run, method="lz", steps=1)
    for model, given, whole in [
        (run, [], True),
        (run, ["--no-whole"], False),
        (run, ["--stride=48"], False),
        (run, ["--fade=0"], False),
        (trained, [], False),
    ]:
        _, out, err = cli("eval", model, *books, "--json", *given)
        assert json.loads(out)["whole"] is whole
        assert ("do not fade" in err) == ("--fade=0" in given)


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


@pytest.mark.slow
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
    assert (status, out) == (0, bytes(ids[5000:]).decode() + "\n")
    assert err.count("\n") == 1 and "--fade 96" in err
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


def logits_in(mode, model, text, folder):
    """Row t follows byte t of a line feed and `text`. A line feed begins a document."""
    if mode == "generation":
        decoder, rows = Decoder(model, b"\n"), []
        for byte in text:
            rows.append(decoder.logits)
            decoder.append(byte)
        return torch.stack(rows)
    if mode == "whole":
        path = folder / f"{len(list(folder.iterdir()))}.txt"
        path.write_bytes(text)
        _, pieces = passes.whole(model, open_corpus([str(path)]), join("cpu"), "fp32")
        return torch.cat([piece.logits[0] for piece in pieces])
    documents = (torch.tensor([list(b"\n" + text[:-1])]) == ord("\n")).cumsum(1)
    batch = make_batch(model, [b"\n" + text], documents if mode == "documents" else None)
    return model.train()(batch.ids, batch.mask)[0]


@pytest.mark.parametrize("mode", ["training", "documents", "whole", "generation"])
@pytest.mark.parametrize(
    "mask", [{}, {"method": "lz-random"}, {"split_heads": False, "reach": 70}], ids=str
)
def test_no_later_byte_changes_a_bit_of_an_earlier_logit(linked, tmp_path, monkeypatch, mask, mode):
    monkeypatch.setattr(passes, "PIECE", 100)
    model, text = read_model(linked, **mask)[0].fuse(), prose(60) + b"\n" + prose(169, 20)
    before = logits_in(mode, model, text, tmp_path)
    for kept, tail in ((1, b"a" * 230), (61, b"the\n" * 60), (100, text), (137, text[70:])):
        after = logits_in(mode, model, (text[:kept] + tail)[:230], tmp_path)
        assert torch.equal(after[: kept + 1], before[: kept + 1])
        assert not torch.equal(after, before)


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        ({"sinks": 1}, "sinks"),
        ({"split_heads": False}, "share their heads"),
        ({"window": 6}, "window is longer"),
        ({"window": 5}, None),
        ({"split_heads": False, "reach": 95}, None),
    ],
)
def test_distances_that_training_never_had_draw_a_warning(linked, books, mask, cause):
    model = read_model(linked, **mask)[0]
    for call, warns in (
        (lambda: model.generate(prose(90), 7), False),
        (lambda: model.generate(prose(90), 8), bool(cause)),
        (lambda: training.evaluate(linked, books[:1], mask=mask, whole=True), False),
        (lambda: training.evaluate(linked, books[:2], mask=mask, whole=True), bool(cause)),
    ):
        with warnings.catch_warnings(record=True, action="always") as found:
            call()
        said = [str(one.message) for one in found if one.category is gzattn.GzattnWarning]
        assert [cause in message for message in said] == [True] * warns


def test_a_prompt_is_refused_only_if_what_is_kept_of_it_is_too_large(
    cli, linked, train, run, text, monkeypatch
):
    train(run, **LZ, positions="learned")
    monkeypatch.setattr(hardware, "memory_limit", lambda device: 230_000)
    status, _, err = cli("generate", linked, "--prompt-file", text)
    assert status == 1 and "prompt has 20,000 bytes" in err and "--reach" not in err
    status, _, err = cli("generate", run, "--prompt-file", text, "--max-bytes", 1)
    assert status == 0 and "only the last" in err


@pytest.mark.parametrize(("raw", "read"), [(True, b"a\r\nb."), (False, b"a\nb.")])
def test_a_raw_run_reads_its_prompt_file_raw(cli, train, run, tmp_path, monkeypatch, raw, read):
    train(run, **LZ, raw=raw, steps=1)
    (tmp_path / "prompt.txt").write_bytes(b"a\r\nb")
    seen = []
    monkeypatch.setattr("gzattn.cli.generate.stream_text", lambda _, x, __: seen.append(x) or [])
    assert cli("generate", run, "--prompt-file", tmp_path / "prompt.txt", "--prompt", ".")[0] == 0
    assert seen == [read]
