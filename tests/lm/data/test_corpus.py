import errno
import os
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from samples import prose

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions, open_corpus, pack


def content(corpus):
    return corpus.read(0, corpus.size)


def builds(*sources):
    calls = []
    open_corpus(sources, progress=lambda *call: calls.append(call))
    return bool(calls)


def packs(cache):
    return [path for path in cache.iterdir() if path.suffix != ".lock"]


def test_a_folder_as_people_have_it(write):
    for name, data in {
        "b.TXT": "b" * 40,
        "a/README": "a",
        "c.md": "ccc",
        "empty.txt": "",
        "mark.txt": "\ufeff",
        ".DS_Store": "x",
        ".git/config": "x",
        "cover.png": b"\x89PNG\r\n\x1a\n\0\0",
        "logo.svg": "<svg/>",
        "info.json": '{"rows": 3}',
    }.items():
        write(f"books/{name}", data)
    Path("books/loop").symlink_to(".")
    Path("books/lost").symlink_to("nowhere")
    for _ in ["packed", "reused"]:
        corpus = open_corpus(["books"])
        assert (len(corpus), corpus.size, content(corpus)) == (3, 44, b"a" + b"b" * 40 + b"ccc")
        assert corpus.offsets.tolist() == [0, 1, 41, 44] and corpus.offsets.dtype == "int64"
        assert corpus.name(1) == "books/b.TXT"
        assert corpus.notes == [
            "skipped books/.DS_Store, books/.git (hidden)",
            "skipped books/loop (named or linked twice, and read once)",
            "skipped books/lost (a broken link, pipe or device)",
            "skipped books/cover.png (not text; --raw reads binary data, and UTF-16 needs a "
            "mark or --encoding)",
            "skipped books/empty.txt, books/mark.txt (empty)",
            "skipped books/info.json (no field 'text' (it has 'rows'): choose one with "
            "--field; --format text reads all of it)",
            "skipped books/logo.svg (image)",
        ]


def test_patterns_and_order(write):
    for name in ["d/a.txt", "d/e/b.txt", "d/c.md", "[1].txt"]:
        write(name, Path(name).stem)
    assert content(open_corpus(["d/**/*.txt", "[1].txt"])) == b"ab[1]"
    assert content(open_corpus(["d/c.md", "d"])) == b"cab"
    everything = open_corpus(["d/**"])
    assert (content(everything), everything.notes) == (b"acb", [])


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ([], "no data given"),
        ([""], "does not exist"),
        (["gone"], "gone does not exist"),
        (["*.md"], "matches no file"),
        (["empty.txt"], r"found no text in empty.txt; skipped empty.txt \(empty\)"),
    ],
)
def test_nothing_to_read(write, sources, cause):
    write("empty.txt", "")
    with pytest.raises(GzattnError, match=cause):
        open_corpus(sources)


def test_reads_from_many_threads(write):
    text = prose(30_000)
    corpus = open_corpus([write(f"{i}.txt", text[i : i + 10_000]) for i in (0, 10_000, 20_000)])
    starts = range(0, 31_000, 97)
    with ThreadPoolExecutor(4) as pool:
        windows = list(pool.map(lambda start: corpus.read(start, start + 500), starts))
    assert windows == [text[start : start + 500] for start in starts]
    with pytest.raises(IndexError):
        corpus.read(-1, 5)


def test_the_digest_follows_content_and_boundaries_only(write):
    def digest(folder, *parts):
        return open_corpus([write(f"{folder}/{i}", part) for i, part in enumerate(parts)]).digest

    assert digest("a", "one\n", "two") == digest("b", "one\r\n", "", "two")
    assert len({digest("c", "ab", "c"), digest("d", "a", "bc"), digest("e", "ab", "d")}) == 3


def test_rebuilt_only_when_the_sources_change(write, cache):
    path = write("d/a.txt", "old")
    before = open_corpus(["d"])
    assert not builds("d") and not builds(Path("d").absolute())
    status = path.stat()
    write(path, "new")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert content(open_corpus(["d"])) == b"new"
    write("d/b.txt", "\r\n")
    assert content(open_corpus(["d"])) == b"new\n"
    path.unlink()
    assert content(open_corpus(["d"])) == b"\n"
    assert len(packs(cache)) == 1
    assert content(before) == b"old"
    assert content(open_corpus(["d"], ReadOptions(raw=True))) == b"\r\n"


def test_a_cache_inside_the_data_or_moved_elsewhere(write, monkeypatch):
    write("a.txt", "text")
    monkeypatch.setenv("GZATTN_CACHE", "cache")
    assert builds(".") and not builds(".")
    shutil.copytree("cache", "copy", copy_function=shutil.copyfile)
    monkeypatch.setenv("GZATTN_CACHE", "copy")
    assert not builds(".")


@pytest.mark.parametrize("at", [0, 16, 22, 24, 100, 1045, -3])
@pytest.mark.parametrize("damage", ["flip", "cut"])
def test_a_damaged_pack_is_rebuilt(write, cache, at, damage):
    open_corpus([write("a.txt", prose(1000))])
    [path] = packs(cache)
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data if damage == "flip" else data[:at])
    assert builds("a.txt")
    assert content(open_corpus(["a.txt"])) == prose(1000)


def test_an_older_format_is_rebuilt_and_a_newer_one_refused(write, monkeypatch):
    open_corpus([write("a.txt", "text")])
    with monkeypatch.context() as later:
        later.setattr(pack, "FORMAT_VERSION", 2)
        assert builds("a.txt")
    with pytest.raises(GzattnError, match=r"corpus format 2.*upgrade gzattn"):
        open_corpus(["a.txt"])


def test_a_full_disk_leaves_nothing_behind(write, cache, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(GzattnError, match=r"No space left.*GZATTN_CACHE"):
        open_corpus([write("a.txt", "text")])
    assert packs(cache) == []


def test_progress_rises_to_the_size_on_disk(write):
    calls = []
    sources = [write("a.txt", b"abc\r\n" * 500_000), write("b.txt", "b")]
    open_corpus(sources, ReadOptions("cp1252"), lambda *call: calls.append(call))
    assert len(calls) > 3 and calls == sorted(calls) and calls[-1] == (2_500_001, 2_500_001)


def test_a_second_process_waits_for_the_first(write, cache):
    write("a.txt", "text")
    script = (
        "from gzattn.lm.data import open_corpus; print('ready', flush=True);"
        "print(open_corpus(['a.txt'], progress=print).digest)"
    )
    others = []

    def start_another(*_):  # called while this process is packing
        others.append(subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE))
        assert others[0].stdout.readline() == b"ready\n"
        with pytest.raises(subprocess.TimeoutExpired):
            others[0].wait(0.3)

    corpus = open_corpus(["a.txt"], progress=start_another)
    assert others[0].communicate()[0].decode() == corpus.digest + "\n"
    assert len(packs(cache)) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="resident memory is measured on Linux")
def test_reading_does_not_keep_the_corpus_resident(write):
    corpus = open_corpus([write("a.txt", prose(2**15) * 2**10)])
    before = psutil.Process().memory_info().rss
    for start in random.Random(0).sample(range(corpus.size), 3000):
        corpus.read(start, start + 8192)
    assert psutil.Process().memory_info().rss - before < corpus.size // 8


@pytest.mark.parametrize("pattern", ["*.txt", "**/*.txt", "[ab].txt"])
def test_a_pattern_inside_a_folder_with_brackets(write, pattern):
    book = write("books [2020]/a.txt", "text")
    write("books 2/a.txt", "what the brackets match")
    for folder in (book.parent, book.parent.absolute()):
        assert content(open_corpus([folder / pattern])) == b"text"


def test_binary_files_that_begin_like_text_are_skipped(write):
    write("books/a.txt", text := b"P5 10 20 is a row of a table\n" * 500)
    write("books/b.ppm", b"P6\n# a comment\n40 40\n255\n" + b"\xe0\x99\xf0" * 1600)
    header = b'{"weight":{}}'.ljust(0x2020)
    write("books/c.safetensors", len(header).to_bytes(8, "little") + header + b"\xda\0" * 99)
    for options in (ReadOptions(), ReadOptions(encoding="latin-1")):
        assert content(open_corpus(["books"], options)) == text


@pytest.mark.parametrize(
    ("encoding", "text"), [("iso2022_jp", "吾輩は猫である。\n"), ("iso2022_kr", "한국어 문장\n")]
)
def test_iso_2022_is_read_only_when_it_is_named(write, encoding, text):
    book = write("book.txt", text.encode(encoding) * 9)
    write("late.txt", prose(30_000) * 5 + text.encode(encoding))
    for source in (book, "late.txt", "."):
        with pytest.raises(GzattnError, match="escape codes of ISO-2022"):
            open_corpus([source])
    assert content(open_corpus([book], ReadOptions(encoding))) == text.encode() * 9
