import gzip
import os
import random
from pathlib import Path

import pytest
from lm.data.support import contents, documents, names, tarred, unflagged_zip, v7_tar, zipped
from samples import prose

from gzattn.errors import GzattnError
from gzattn.lm.data import cache_folder, listing, open_corpus, open_splits, streams

each_kind = pytest.mark.parametrize("pack", [zipped, tarred, lambda members: tarred(members, "")])


@each_kind
def test_an_archive_is_read_as_its_folder_and_never_unpacked(write, cache, pack):
    members = {
        "set/valid/c.txt": b"c",
        "set/train/b.txt": b"b" * 99,
        "set/train/a.txt": b"a\r\n",
        "set/train/cover.png": b"\x89PNG",
        "set/test/d.txt": b"d",
        "set/README.md": b"About",
        "__MACOSX/set/._a.txt": b"litter",
    }
    splits = open_splits([write("a.pack", pack(members))])
    assert names(splits.train) == ["a.pack/set/train/a.txt", "a.pack/set/train/b.txt"]
    assert os.listdir() == ["a.pack"]
    assert {path.suffix for path in cache.iterdir()} <= {".gzattn-pack", ".lock"}
    for name, content in members.items():
        write(f"folder/{name}", content)
    unpacked = open_splits(["folder"])
    assert (splits.train.digest, contents(splits.validation)) == (unpacked.train.digest, [b"c"])
    assert documents("a.pack", include="*.txt", exclude=["train", "d.*"]) == [b"c"]


@each_kind
def test_a_cut_off_archive_stops(write, pack):
    whole = pack({"a.txt": prose(5000), "b.txt": prose(5000, 5000)})
    for size in (len(whole) // 3, len(whole) // 2):
        with pytest.raises(GzattnError, match="a is damaged or cut off"):
            documents(write("a", whole[:size]))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_members_share_the_limit(write, monkeypatch, pack):
    monkeypatch.setattr(streams, "MAX_RECORD_BYTES", 200_000)
    monkeypatch.setattr(streams, "MAX_EXPANSION", 10)
    for member in (b"a" * 90_000, gzip.compress(b"a" * 90_000)):
        assert len(documents(write("a", pack(dict.fromkeys("12", member))))) == 2
        with pytest.raises(GzattnError, match="a expands from"):
            documents(write("a", pack(dict.fromkeys("123", member))))


@pytest.mark.parametrize(("name", "pack"), [("set.zip", zipped), ("set.tar.gz", tarred)])
@pytest.mark.parametrize("folder", ["d", "d/set"])
def test_what_was_unpacked_beside_its_archive_is_read_once(write, name, pack, folder):
    write(f"d/{name}", pack({"a.txt": b"same", "b.txt": b"packed", "c.txt": b"c"}))
    write(f"{folder}/a.txt", "same")
    write(f"{folder}/b.txt", "another")
    assert sorted(documents("d")) == [b"another", b"c", b"packed", b"same"]
    assert documents("d", include=name) == [b"same", b"packed", b"c"]


def test_documents_and_inner_archives_are_not_opened(write):
    for saved in [{"[Content_Types].xml": "<Types/>"}, {"inner.zip": zipped({"a": "text"})}]:
        with pytest.raises(GzattnError, match="office document, or an archive inside"):
            documents(write("a.zip", zipped(saved)))


def test_a_tar_in_any_order_is_read_in_order_of_name(write):
    members = [(f"{n:02}.txt", prose(5000 if n == 7 else 1000, 99 * n)) for n in range(20)]
    path = write("a.tgz", tarred(dict(random.Random(0).sample(members, 20))))
    assert documents(path) == [content for _, content in members]


def test_a_slow_listing_is_kept_until_the_archive_changes(write, cache, monkeypatch):
    monkeypatch.setattr(cache_folder, "SLOW_SECONDS", 0)
    for text in (b"old", b"newer"):
        assert documents(write("a.tgz", tarred({"a.txt": text}))) == [text]
    for index in cache.glob("*-index"):
        index.write_bytes(index.read_bytes().replace(b"a.txt", b"b.txt"))
    assert names(open_corpus([Path("a.tgz")])) == ["a.tgz/a.txt"]
    monkeypatch.setattr(listing, "list_members", None)
    assert documents("a.tgz") == [b"newer"]


@pytest.mark.parametrize("stored", ["é猫".encode(), "é".encode("cp437")])
def test_names_in_a_zip_without_the_flag_are_those_that_unzip_gives(write, stored):
    corpus = open_corpus([write("a.zip", unflagged_zip(stored + b".txt"))])
    assert (names(corpus), contents(corpus)) == ([f"a.zip/{os.fsdecode(stored)}.txt"], [b"text"])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_v7_tar(write, pack):
    assert documents(write("a", pack(v7_tar("a.txt", b"text")))) == [b"text"]


@each_kind
def test_joined_archives_stop(write, pack):
    with pytest.raises(GzattnError, match="joined"):
        documents(write("a", pack({"a.txt": b"a"}) + pack({"b.txt": b"b"})))
