"""Which files are read: data sets, source trees, patterns and standard input."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from lm.data.support import contents, documents, jsonl, names
from lm.training.support import flags
from samples import prose

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions, naming, open_corpus, open_splits, stdin
from gzattn.lm.data.streams import zstd
from gzattn.lm.training.checkpoint import read_header

POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 123456789\n"


@pytest.fixture
def folder(write):
    """Fills the folder d. A file that is given by name alone holds its name."""

    def fill(*plain, others=()):
        for name, content in ({name: f"# {name}\n" for name in plain} | dict(others)).items():
            write(f"d/{name}", content)

    return fill


def used(source="d", **options):
    """The files, below d, that training reads."""
    splits = open_splits([source], ReadOptions(**options), [__file__] if not options else [])
    return list(dict.fromkeys(name[2:].partition("[")[0] for name in names(splits.train)))


@pytest.mark.parametrize(
    "sources", [["d"], ["d/*"], ["d/00.jsonl.zst", "d/LICENSE", "d/README.md"]]
)
def test_a_data_sets_description_is_not_data(folder, sources):
    shard = zstd.compress(jsonl(["hello"]))
    folder("LICENSE", others={"README.md": prose(5000), "00.jsonl.zst": shard})
    assert contents(open_corpus(sources)) == [b"hello"]
    assert documents("d/README.md") == documents("d", include="*.md") == [prose(5000)]


def test_a_cloned_data_set_is_no_source_tree(folder):
    folder("README.md", "d.py", ".git/HEAD", others={"data/a.jsonl": jsonl(["hello"])})
    assert documents("d") == [b"hello"]


@pytest.mark.parametrize(
    ("name", "content", "why"),
    [
        ("00.bin", bytes(999), "not text"),
        ("00.json", jsonl(["a" * 999], lambda text: {"content": text}), "--field"),
        ("00.csv", "id,body\n1," + "a" * 999, "--field"),
    ],
)
def test_skipping_most_of_the_bytes_stops(folder, name, content, why):
    folder("notes.txt", others={name: content})
    for _ in ("packed", "reused"):
        with pytest.raises(GzattnError, match=f"most of the data .*d/{name} .*{why}.*--exclude"):
            documents("d")
    assert documents("d", exclude=name) == [b"# notes.txt\n"]


def test_leaving_most_of_the_bytes_beside_a_train_folder_stops(folder):
    folder("train/a.txt", others={"books/b.txt": prose(999)})
    with pytest.raises(GzattnError, match=r"d/books/b\.txt \(outside the train folder"):
        used()


@pytest.mark.parametrize("marks", [(), (".git/HEAD",)])
@pytest.mark.parametrize(
    "files",
    [
        ["src/a.py", "train/run.py"],
        ["train.py", "val.py"],
        ["README.md", "src/a.c", "test/a.c", "test/expected.txt", "val/b.c"],
    ],
)
def test_a_checkout_has_no_splits_and_passes_over_its_fixtures(folder, files, marks):
    folder(*files, *marks)
    assert used() == files
    folder(others={"events.jsonl": '{"event":"click"}\n' * 99})
    assert used() == files
    fixtures = {"broken.jsonl": '{"text": "half"}\n{"te', "a.csv": "a,b\n" * 999, "a.txt": b"\xe9 "}
    folder(others={f"tests/{name}": content for name, content in fixtures.items()})
    assert used() == files
    assert b"half" not in documents("d")
    with pytest.raises(GzattnError, match="no field 'text'"):
        documents("d/events.jsonl")


def test_a_small_data_set_among_its_scripts_keeps_its_splits(folder):
    data = {"train.jsonl": jsonl(["a" * 99]), "test.jsonl": jsonl(["b"])}
    folder("a.py", "b.py", "c.py", ".git/HEAD", others=data)
    assert used() == ["a.py", "b.py", "c.py", "train.jsonl:1"]


def test_a_language_code_is_no_programs_suffix(folder):
    folder(*(f"{split}.{code}" for split in ("train", "valid", "test") for code in ("cs", "en")))
    assert used() == ["train.cs", "train.en"]


def test_code_that_is_sorted_into_splits_keeps_them(folder):
    folder("train/a.py", "valid/b.py", "test/c.py")
    splits = open_splits(["d"])
    assert (names(splits.train), names(splits.validation)) == (["d/train/a.py"], ["d/valid/b.py"])


@pytest.mark.parametrize(
    ("name", "content", "why"),
    [
        ("a.txt", prose(999) + b"caf\xe9 au lait", "most of the data.*--encoding"),
        ("a.parquet", POINTER, "lfs pull"),
    ],
)
def test_scripts_do_not_stand_in_for_unreadable_data(folder, name, content, why):
    folder("fetch.py", "clean.py", ".git/HEAD", others={name: content})
    with pytest.raises(GzattnError, match=why):
        used()


def test_gitignore_is_honoured(folder):
    rules = {".gitignore": "\ufeffbuild/\r\n*.log\r\n/top.py\r\n", "src/.gitignore": "!keep.log\n"}
    kept = ["a.py", "src/b.py", "src/keep.log", "src/top.py"]
    ignored = ["build/a.py", "src/build/a.py", "src/a.log", "top.py", "mine.py"]
    folder(*kept, *ignored, others=rules | {".git/info/exclude": "mine.py"})
    assert used() == kept
    assert used("d/src") == kept[1:]
    assert (used("d/build"), used("d/top.py")) == (["build/a.py"], ["top.py"])


def test_data_that_is_kept_out_of_git_is_not_lost(folder, monkeypatch):
    folder(".git/HEAD", "books/a.txt", others={".gitignore": "*.txt", "books/.gitignore": "*"})
    assert used("d/books") == ["books/a.txt"]
    monkeypatch.setattr(naming, "LITTLE_DATA", 99)
    folder("fetch.py", others={"books/b.txt": prose(999)})
    with pytest.raises(GzattnError, match=r"most of the data.*listed in \.gitignore"):
        used()


def test_include_and_exclude(folder):
    folder("a.py", "b.md", "src/c.py", "src/gen/d.py")
    assert documents("d", include="*.py", exclude="gen") == [b"# a.py\n", b"# src/c.py\n"]
    assert documents("d", include=["*.md", "src/gen/"]) == [b"# b.md\n", b"# src/gen/d.py\n"]
    assert documents("d/**/*.py", exclude="./src") == [b"# a.py\n"]
    notes = open_splits(["d"], ReadOptions(exclude="d/src")).notes
    assert any("--exclude matches nothing" in note for note in notes)
    with pytest.raises(GzattnError, match="take every name after them"):
        open_splits([], ReadOptions(exclude=("*.md", "d")))


@pytest.mark.filterwarnings("default")
def test_train_says_what_it_read_and_resumes_with_its_patterns(folder, cli):
    records = jsonl(["a" * 900, "", "b" * 100])
    folder("README.md", "x.txt", others={"a.jsonl": records, "b.csv": "text\n" + "c" * 200})
    status, _, err = cli("train", "d", "--exclude", "x.*", *flags(out="run", steps=2, stop_at=1))
    line = "read 3 documents, 1,200 bytes, from 1 JSON Lines file, 1 CSV file\n"
    assert "x.txt (matches --exclude)" in err and "skipped 1 empty record" in err
    assert status == 0 and err.index(line) < err.index("parameters")
    status, _, err = cli("train", "--out=run", "--resume")
    assert status == 0 and line in err
    assert line in cli("eval", "run", "--raw")[2]
    assert "training data" not in cli("eval", "run", "d/x.txt")[2]


@pytest.fixture
def pipe(monkeypatch):
    """Makes standard input a pipe that holds `content`; with None, one that stays silent."""
    opened = []

    def fill(content):
        reading, writing = os.pipe()
        opened.extend([open(reading), open(writing, "wb")])  # noqa: SIM115
        if content is not None:
            opened[-1].write(content)
            opened[-1].close()
        monkeypatch.setattr(sys, "stdin", opened[-2])

    yield fill
    for file in opened:
        file.close()


@pytest.mark.filterwarnings("default")
def test_standard_input(write, pipe, cli, cache):
    saved = zstd.compress(jsonl([prose(900).decode(), prose(99, 900).decode()]))
    pipe(saved)
    status, _, err = cli("train", "-", *flags(out="run", steps=3, stop_at=1))
    assert status == 0 and "standard input:2" in err and "ignored" not in err
    assert read_header("run").train_digest == open_splits([write("a", saved)]).train.digest
    assert cli("train", "--out=run", "--resume", "--stop-at=2")[0] == 0

    shutil.rmtree(cache)
    os.rename("run", "moved")
    assert cli("train", "--out=moved", "--resume", "--steps=4", "--stop-at=3")[0] == 0
    assert cli("eval", "moved")[0] == 0
    os.rename("moved", "run")
    [copy] = Path("run").glob("piped-*")
    assert (copy.read_bytes(), copy.stat().st_mode & 0o777) == (saved, 0o600)

    shutil.rmtree(cache)
    copy.unlink()
    status, _, err = cli("train", "--out=run", "--resume")
    assert status == 1 and "pipe the same data in again" in err
    pipe(saved)
    assert cli("train", "-", "--out=run", "--resume")[0] == 0
    assert copy.exists()
    assert cli("train", "a", "--overwrite", *flags(out="run", steps=1))[0] == 0
    assert not copy.exists()

    for command in (["eval", "run"], ["inspect"]):
        pipe(saved)
        assert cli(*command, "-", "--json")[:2] == (0, cli(*command, "a", "--json")[1])


@pytest.mark.parametrize("command", [["train", "--out=run"], ["eval", "run"], ["inspect"]])
def test_a_mistyped_flag_is_not_taken_for_data(cli, command):
    status, _, err = cli(*command, "--feild=body")
    assert status == 2 and "Unknown option: --feild" in err and "Did you mean --field" in err


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("content", "data", "warned"),
    [
        (b"a", [], True),
        (b"a", ["a"], False),
        (None, [], False),
        (None, ["a"], False),
        (b"", [], False),
    ],
)
def test_an_ignored_pipe_draws_a_warning(write, pipe, cli, content, data, warned):
    pipe(content)
    for command in (["train", "--out=run", "--steps=0"], ["eval", "run"]):
        assert ("standard input is ignored" in cli(*command, *data)[2]) == warned


def test_a_redirected_file_draws_the_warning_and_a_device_none(write, monkeypatch):
    warnings = []
    monkeypatch.setattr(stdin, "warn", warnings.append)
    path = str(write("a", "text"))
    for name, data, total in [(os.devnull, [], 0), (path, [path], 0), (path, [], 1)]:
        with open(name) as file:
            monkeypatch.setattr(sys, "stdin", file)
            stdin.warn_if_piped(data)
        assert len(warnings) == total
