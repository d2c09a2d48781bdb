import json
import math
import re
import shutil
import statistics

import pytest
import torch
import torch.nn.functional as F
from samples import MODEL_METHODS, prose

from gzattn import GzattnError, GzattnWarning
from gzattn.lm import training
from gzattn.lm.data import open_corpus
from gzattn.lm.training.loading import read_model

SIZES = [1, 95, 96, 97, 192, 500]  # around the context of 96


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("documents")
    for number, size in enumerate(SIZES):
        (folder / f"{number}.txt").write_bytes(b"A" + prose(size - 1, 30_000 + 1000 * number))
    return folder


def texts(folder):
    return [path.read_bytes() for path in sorted(folder.iterdir())]


def window_bits(model, text, length=96, stride=96):
    """The definition, one window at a time: the bits of the bytes that each is first to reach."""
    ids, done, start, found = torch.tensor(list(b"\n" + text)), 0, 0, []
    while done < len(text):
        window = ids[start : start + length + 1]
        with torch.no_grad():
            nats = F.cross_entropy(model(window[None, :-1])[0], window[1:], reduction="none")
        found.append(nats[done - start :].sum().item() / math.log(2))
        done, start = start + len(nats), start + stride
    return found


def run_json(cli, *args):
    status, out, err = cli("eval", *args, "--json", "--device=cpu")
    assert status == 0, err
    return json.loads(out)


@pytest.mark.parametrize(("length", "stride"), [(96, 96), (96, 40), (96, 95), (33, 7), (200, 200)])
def test_every_byte_is_scored_once(length, stride, trained, folder):
    model = training.load(trained)
    result = training.score(model, open_corpus([folder]), seq_len=length, stride=stride)
    bits = [window_bits(model, text, length, stride) for text in texts(folder)]
    assert (result.bytes, result.windows) == (sum(SIZES), sum(map(len, bits)))
    assert result.bpb == pytest.approx(sum(map(sum, bits)) / sum(SIZES), rel=1e-5)
    assert [row.bytes for row in result.documents] == SIZES
    assert [row.bpb * row.bytes for row in result.documents] == pytest.approx(
        list(map(sum, bits)), rel=1e-5
    )


@pytest.mark.parametrize("method", MODEL_METHODS)
def test_each_method_scores_in_a_batch_as_alone(method, cli, trained, train, run, folder):
    if method == "sbm":
        train(trained := run, method="sbm", steps=1)
    result = run_json(cli, trained, folder, "--method", method, "--no-whole")
    model, _ = read_model(trained, method=method)
    bits = sum(sum(window_bits(model, text)) for text in texts(folder))
    assert result["bpb"] == pytest.approx(bits / sum(SIZES), rel=1e-5)
    assert (result["method"], result["bytes"]) == (method, sum(SIZES))
    assert result["reads_future"] == (method in ("gzip", "literal"))
    assert (result["future_price_bpb"] > 0) == result["reads_future"]


def test_the_method_changes_the_score(cli, trained, folder):
    scores = [run_json(cli, trained, folder, "--method", m)["bpb"] for m in ("local", "dense")]
    assert abs(scores[0] - scores[1]) > 1e-4


@pytest.mark.parametrize("method", ["gzip", "literal"])
def test_reading_the_future_costs_a_bit_per_block(method, cli, trained, tmp_path):
    (tmp_path / "a.txt").write_bytes(prose(1024, 30_000))
    args = [trained, tmp_path / "a.txt", "--method", method, "--block-size=128", "--seq-len=512"]
    result = run_json(cli, *args)
    assert result["future_price_bpb"] == 1 / 128
    assert run_json(cli, *args, "--stride=256")["future_price_bpb"] == 3 * 4 / 1024
    line = f"costs 0.0078 bits per byte, which makes {result['bpb'] + 1 / 128:.4f}"
    assert line in cli("eval", *args, "--device=cpu")[1]
    assert "reads the future" in cli("eval", *args, "--json")[2]


def test_a_model_that_knows_nothing_needs_eight_bits(trained, folder):
    model = training.load(trained)
    model.embedding.detach().zero_()
    result = training.score(model, open_corpus([folder]), stride=50)
    assert (result.bpb, result.stderr) == pytest.approx((8, 0), abs=1e-5)


def test_thirty_chunks_are_full_fixed_and_spread_out(cli, trained, tmp_path):
    text = prose(96 * 100 + 50, 30_000)
    (tmp_path / "a.txt").write_bytes(text)
    model, rows = training.load(trained), []
    hook = model.register_forward_pre_hook(lambda _, args: rows.extend(args[0].tolist()))
    result = training.score(model, open_corpus([tmp_path]), chunks=30)
    hook.remove()
    chosen = {(b"\n" + text).index(bytes(row)) / 96 for row in rows}
    assert (len(chosen), result.windows, result.bytes) == (30, 30, 30 * 96)
    assert min(chosen) < 20 and max(chosen) > 80
    bits = window_bits(model, text)
    assert result.bpb == pytest.approx(sum(bits[int(n)] for n in chosen) / (30 * 96), rel=1e-5)
    fused = training.score(model.fuse(), open_corpus([tmp_path]), chunks=30)  # as the command does
    assert fused.bpb == pytest.approx(result.bpb, rel=1e-6)
    assert run_json(cli, trained, tmp_path, "--chunks=30")["bpb"] == fused.bpb
    assert run_json(cli, trained, tmp_path, "--chunks=500")["bytes"] == len(text)


def test_the_standard_error_is_that_of_the_mean_for_equal_sizes(trained, tmp_path):
    model, parts = training.load(trained), [prose(96 * 4, 30_000 + n * 1000) for n in range(5)]
    for number, text in enumerate(parts):
        (tmp_path / f"{number}.txt").write_bytes(text)
    for source, unit, scores in [
        (tmp_path, "documents", [sum(window_bits(model, text)) / 384 for text in parts]),
        (tmp_path / "0.txt", "windows", [bits / 96 for bits in window_bits(model, parts[0])]),
    ]:
        result = training.score(model, open_corpus([source]))
        expected = statistics.stdev(scores) / math.sqrt(len(scores))
        assert (result.stderr, result.stderr_over) == (pytest.approx(expected, rel=1e-3), unit)
    assert training.score(model, open_corpus([tmp_path]), chunks=1).stderr is None


def test_the_standard_error_weighs_documents_by_size(trained, folder):
    result = training.evaluate(trained, [folder])
    spread = sum((row.bytes * (row.bpb - result.bpb)) ** 2 for row in result.documents)
    assert result.stderr == pytest.approx(math.sqrt(spread * 6 / 5) / sum(SIZES))


@pytest.mark.parametrize("stride", [96, 31])
def test_word_perplexity(stride, cli, trained, folder):
    words = sum(len(text.split()) for text in texts(folder))
    for count, extra in [(words, []), (500, ["--words=500"])]:
        result = run_json(cli, trained, folder, f"--stride={stride}", *extra)
        assert result["words"] == count
        assert result["word_perplexity"] == pytest.approx(2 ** (result["bpb"] * sum(SIZES) / count))


@pytest.mark.parametrize("content", [b"x" * 2000, b" \n \n"], ids=["one word", "none"])
def test_text_without_words_has_no_word_perplexity(content, cli, trained, tmp_path):
    (tmp_path / "a.txt").write_bytes(content)
    assert run_json(cli, trained, tmp_path / "a.txt", "--raw")["word_perplexity"] is None


def test_text_as_people_save_it_gets_the_same_score(cli, trained, tmp_path):
    text, path = "Un café, s'il vous plaît.\nVoilà.\n" * 9, tmp_path / "a.txt"
    path.write_bytes(text.encode())
    clean = run_json(cli, trained, path)
    for encoding, extra in [("utf-8-sig", []), ("utf-16", []), ("cp1252", ["--encoding=cp1252"])]:
        path.write_text(text, encoding=encoding, newline="\r\n")
        assert run_json(cli, trained, path, *extra) == clean
    assert run_json(cli, trained, path, "--raw")["bytes"] == path.stat().st_size


def test_the_report(cli, trained, folder):
    result = run_json(cli, trained, folder, "--per-document")
    assert [row["name"][-5:] for row in result["documents"]] == [f"{n}.txt" for n in range(6)]
    assert "documents" not in run_json(cli, trained, folder)
    status, out, err = cli("eval", trained, folder, "--per-document", "--device=cpu")
    assert (status, err) == (0, "")
    assert re.search(rf"{result['documents'][5]['bpb']:.4f} +500  .*5\.txt\n", out)
    assert f"{result['bpb']:.4f} bits per byte, standard error {result['stderr']:.4f}" in out
    assert "word-level perplexity" in out
    assert "future" not in out


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
def test_without_data_the_runs_validation_split_is_scored(train, run, tmp_path):
    (tmp_path / "a.txt").write_bytes(prose(4000))
    train(run, data=tmp_path / "a.txt", steps=1)
    assert training.evaluate(run).bytes == 200
    with pytest.warns(GzattnWarning, match="includes the run's training data"):
        training.evaluate(run, [tmp_path / "a.txt"])
    (tmp_path / "a.txt").write_bytes(prose(4000, 1))
    with pytest.warns(GzattnWarning, match="validation data has changed"):
        training.evaluate(run)


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
@pytest.mark.parametrize("source", ["books", "books/train", "books/train/*.txt"])
def test_one_training_file_draws_the_warning_and_a_test_file_none(train, run, tmp_path, source):
    for number, name in enumerate(["train/a.txt", "train/b.txt", "test/c.txt"]):
        (tmp_path / "books" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "books" / name).write_bytes(prose(2000, 2000 * number))
    (tmp_path / "link.txt").symlink_to(tmp_path / "books/train/a.txt")
    train(run, data=tmp_path / source, steps=1)
    for name in ["books/train/a.txt", "books/*/a.txt", "link.txt", "books"]:
        with pytest.warns(GzattnWarning, match="includes the run's training data"):
            training.evaluate(run, [tmp_path / name])
    assert training.evaluate(run, [tmp_path / "books/test"]).bytes == 2000
    shutil.rmtree(tmp_path / "books/train")
    assert training.evaluate(run, [tmp_path / "books/test"]).bytes == 2000


def test_a_text_in_the_runs_place_is_not_to_be_restored(cli, trained, folder):
    status, _, err = cli("eval", folder / "5.txt", trained)
    assert status == 1
    assert "before any other path" in err
    assert "restore" not in err


def test_a_raw_run_scores_raw_bytes(cli, train, run, folder, tmp_path):
    train(run, raw=True, steps=1)
    (path := tmp_path / "lines.txt").write_bytes(b"a\r\nb")
    for flags, size in (([], 4), (["--no-raw"], 3), (["--encoding=cp1252"], 3)):
        assert run_json(cli, run, path, *flags)["bytes"] == size
    assert cli("eval", run, folder, "--raw")[2] == ""


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--method=sbm"], "cannot use sbm, because a learned pattern has weights of its own"),
        (["--method=zip"], "unknown method"),
        (["--stride=97"], "stride must be between 1 and 96"),
        (["--chunks=0"], "chunks must be between"),
        (["--chunks=3", "--stride=5"], "leave out --stride"),
        (["--words=0"], "words must be between"),
        (["--precision=fp8"], "precision must be one of"),
        (["missing.txt"], "missing.txt"),
    ],
)
def test_a_mistake_gets_one_line(args, message, cli, trained, folder):
    status, out, err = cli("eval", trained, folder, *args)
    assert (status, out) == (1, "")
    assert re.fullmatch(f"error: .*{message}.*\n", err)


def test_learned_positions_limit_the_window(train, run):
    train(run, positions="learned", steps=1)
    with pytest.raises(GzattnError, match="learned 96 positions"):
        training.evaluate(run, seq_len=97)


def test_a_window_that_cannot_fit_is_refused(trained, folder, monkeypatch):
    monkeypatch.setattr(training.hardware, "memory_limit", lambda device: 1000)
    with pytest.raises(GzattnError, match="lower --seq-len"):
        training.evaluate(trained, [folder])


@pytest.mark.parametrize(
    ("stored", "asked"),
    [({"encoding": "cp1252"}, {"raw": True}), ({"raw": True}, {"encoding": "cp1252"})],
)
def test_raw_and_an_encoding_replace_each_other(train, run, stored, asked):
    train(run, steps=1, **stored)
    assert training.evaluate(run, reading=asked, chunks=1) == training.evaluate(run, chunks=1)
