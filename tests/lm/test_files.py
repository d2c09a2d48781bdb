"""A command's output is written whole or not at all, and an error names it."""

import contextlib
import os
import shutil
from pathlib import Path

import pytest
from samples import prose

from gzattn import GzattnError
from gzattn.files import write_file, write_files

resource = pytest.importorskip("resource", reason="needs POSIX")
RESULTS = Path(__file__).parents[1] / "lab/studies/version-1"


@contextlib.contextmanager
def full_disk(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("inspect text.txt --out out.html", "out.html"),
        ("inspect text.txt --out out.svg", "out.svg"),
        ("bench --preset tiny --lengths 128 --against dense --rounds 1 --plot out.png", "out.png"),
        ("study learned --out . --report-only", "figures/learned-curves.png"),
    ],
)
def test_a_failed_command_keeps_the_earlier_file(cli, tmp_path, monkeypatch, command, name):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RESULTS, "results")
    write_files({Path("text.txt"): prose(600), Path(name): b"earlier"})
    before, words = contents(tmp_path), command.split()
    with full_disk(5000):
        status, _, err = cli(*words, *["--text", "text.txt"] * (words[0] == "bench"))
    assert status == 1 and f"cannot write {name} (File too large)" in err
    assert contents(tmp_path) == before


def test_files_that_belong_together_are_replaced_together(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    write_files({first: b"1", second: b"2"})
    with full_disk(100), pytest.raises(GzattnError, match=r"cannot write \S*second"):
        write_files({first: b"new", second: bytes(200)})
    assert contents(tmp_path) == {first: b"1", second: b"2"}


def test_an_interruption_never_mixes_old_and_new_files_that_are_withdrawn(tmp_path, monkeypatch):
    paths, replace = [tmp_path / name for name in "ab"], os.replace
    write_files(dict.fromkeys(paths, b"old"))
    paths[0].chmod(0o600)
    write_files(dict.fromkeys(paths, b"old"), withdraw=True)
    assert paths[0].stat().st_mode & 0o777 == 0o600

    def replace_and_stop(*names):
        replace(*names)
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", replace_and_stop)
    with pytest.raises(KeyboardInterrupt):
        write_files(dict.fromkeys(paths, b"new"), withdraw=True)
    assert list(contents(tmp_path).values()) == [b"new"]


def test_a_link_is_written_through_and_the_mode_is_kept(tmp_path):
    link, target = tmp_path / "link", tmp_path / "elsewhere" / ("n" * 255)
    link.symlink_to(target)
    write_file(link, b"first")
    target.chmod(0o600)
    write_file(link, b"second")
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"second", 0o600)


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, b"through")
        assert reader.read() == b"through"
    assert pipe.is_fifo()


def test_what_cannot_be_a_file_is_named(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "file").touch(0o444)
    (tmp_path / "folder").mkdir()
    before, protected = contents(tmp_path), ["file"] * (os.geteuid() != 0)
    for name in ("loop", "folder", "file/below", *protected):
        with pytest.raises(GzattnError, match=rf"cannot write \S*{name} \("):
            write_file(tmp_path / name, b"x")
    assert contents(tmp_path) == before
