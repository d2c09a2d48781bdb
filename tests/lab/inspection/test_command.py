"""The files that inspect reads, and the mistakes that it refuses."""

import gzip
import json
import subprocess
import sys

import pytest
from samples import prose

TEXT = "café au lait\n" + prose(900).decode() + "\n"


@pytest.mark.parametrize(
    ("name", "content", "flags"),
    [
        ("bom.txt", TEXT.replace("\n", "\r\n").encode("utf-8-sig"), []),
        ("wide.txt", TEXT.encode("utf-16"), []),
        ("old.txt", TEXT.encode("cp1252"), ["--encoding", "cp1252"]),
        ("packed.txt.gz", gzip.compress(TEXT.encode()), []),
        ("rows.jsonl", json.dumps({"body": TEXT}), ["--field", "body"]),
    ],
    ids=["bom", "utf-16", "cp1252", "gz", "jsonl"],
)
def test_the_same_text_gives_the_same_numbers(cli, save, name, content, flags):
    expected = cli("inspect", save(TEXT), "--json")[1]
    assert cli("inspect", save(content, name), "--json", *flags)[:2] == (0, expected)


def test_raw_takes_any_bytes(cli, save):
    _, out, _ = cli("inspect", save(bytes(range(256)) + b"\r\n"), "--raw", "--json")
    assert json.loads(out)["bytes"] == 258


@pytest.mark.parametrize("suffix", ["html", "png"])
@pytest.mark.parametrize("method", ["gzip", "gzip-topk", "lz"])
@pytest.mark.filterwarnings("error")
def test_a_text_shorter_than_a_block(cli, save, tmp_path, suffix, method):
    out = tmp_path / "new" / f"folder.{suffix}"
    status, report, err = cli("inspect", save("a"), "--method", method, "--out", out)
    assert (status, err) == (0, f"wrote {out}\n")
    assert ("0.0% (0 of 1)" if method == "lz" else "0.0% (0 of 0 whole blocks)") in report
    assert out.read_bytes().startswith(b"\x89PNG" if suffix == "png" else b"<!doctype html>")


def test_no_escape_code_reaches_the_terminal(cli, marked_up):
    status, out, err = cli("inspect", marked_up, "--out", marked_up.with_suffix(".html"))
    assert status == 0
    for text in (out, err, cli("inspect", marked_up.with_suffix(".missing"))[2]):
        assert "\x1b" not in text
        assert r"<i>$x_{$ [red]\x1b[31m" in text


@pytest.mark.parametrize(
    ("length", "flags", "cause"),
    [
        (0, "", "holds no text"),
        (300, "--out mask.jpg", "end it in .html"),
        (300, "--out folder.html", "is a folder"),
        (300, "--sequence 0", "--sequence must be between 1 and 1"),
        (300, "--sequence 4 --seq-len 128", "--sequence must be between 1 and 3"),
        (300, "--seq-len 64", "--seq-len must be between 128 and"),
        (300, "--heads 0", "--heads must be between 1 and"),
        (300, "--method sbm", "sbm is learned inside a model"),
        (9000, "--block-size 1 --seq-len 9000", "use --seq-len 8192 or less"),
        (4097, "--block-size 1 --seq-len 1 --out page.html", "at most 4,096 sequences"),
        (2**20 + 1, "--block-size 1 --out page.html", "at most 1,048,576 blocks"),
        (2**16 + 1, "--method lz --links 256 --seq-len 99999", "use --seq-len 65536 or less"),
        (2**17 + 1, "--method lz --links 256 --out page.html", "at most 33,554,432 links"),
        (2**24 + 1, "--raw --out page.html", "at most 16,777,216 bytes"),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(cli, save, monkeypatch, length, flags, cause):
    path = save(b"a" * length)
    monkeypatch.chdir(path.parent)
    (path.parent / "folder.html").mkdir()
    status, out, err = cli("inspect", path, *flags.split())
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause in err
    assert {file.name for file in path.parent.iterdir()} == {"folder.html", path.name}


@pytest.mark.parametrize("source", ["essay.html", "~/essay.html", "link.txt"])
def test_the_inspected_file_is_never_overwritten(cli, save, monkeypatch, source):
    path = save(TEXT, "essay.html")
    path.with_name("link.txt").symlink_to(path)
    monkeypatch.chdir(path.parent)
    monkeypatch.setenv("HOME", str(path.parent))
    status, _, err = cli("inspect", source, "--out", path)
    assert status == 1
    assert "is the file being inspected" in err
    assert path.read_bytes() == TEXT.encode()


def test_a_name_may_begin_with_a_tilde(cli, save, monkeypatch):
    path = save(TEXT)
    monkeypatch.chdir(path.parent)
    assert cli("inspect", path, "--out", "~draft.html")[0] == 0
    assert path.with_name("~draft.html").is_file()


def test_the_numbers_alone_load_no_plotting_library(save):
    code = "import sys, gzattn.cli; gzattn.cli.main(); sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, "inspect", save(TEXT)], check=True)
