"""What reading rules 2 give where later ones differ. Runs that began with them depend on it."""

import bz2
import hashlib
import json
import lzma

import pytest
from lm.data.support import contents, jsonl, tarred, unflagged_zip, v7_tar, zipped
from lm.training.support import flags
from samples import prose

from gzattn.lm.data import ReadOptions, open_corpus, open_splits
from gzattn.lm.data.pack import Pack

EARLIER = ReadOptions(reading_rules=2)
PICTURE = [{"type": "image", "value": "a.jpg"}, {"type": "text", "value": "b"}]
CODE = {"a.py": "a", "pkg/b.py": "b", "pkg/c.log": "c", ".gitignore": "*\n!*/\n!*.py\n"}
CASES = {
    "xz": ({"a": lzma.compress(b"a", preset=0) + bytes(4) + lzma.compress(b"b", preset=0)}, ["a"]),
    "bzip2": ({"a": bz2.compress(b"a") + b"damage"}, ["a"]),
    "tsv": ({"a.tsv": 'id\ttext\n1\t"a\n2\tb"\n'}, ["a\n2\tb"]),
    "gitignore": (CODE, ["a"]),
    "chat": ({"a": json.dumps({"system": "s", "messages": [{"content": PICTURE}]})}, ["a.jpg\nb"]),
    "instruction": ({"a.json": '{"instruction": "a", "output": "b"}'}, []),
    "frame": ({"a.json": '{"text": {"0": "a", "1": "b"}}'}, []),
    "strings": ({"a": '["a"]'}, ['["a"]']),
    "zip names": ({"a": unflagged_zip("é".encode())}, ["text"]),
    "joined tar": ({"a": tarred({"a": b"a"}) + tarred({"b": b"b"})}, ["a"]),
    "joined zip": ({"a": zipped({"a": b"a"}) + zipped({"b": b"b"})}, ["b"]),
    "v7": ({"a": v7_tar("a", b"a")}, []),
    "splits": ({"train_a.jsonl": jsonl("a"), "test_a.jsonl": jsonl("b")}, ["b", "a"]),
}


@pytest.mark.parametrize("case", CASES)
def test_rules_2_give_the_bytes_that_they_gave(write, case):
    files, expected = CASES[case]
    for name, content in files.items():
        write(f"d/{name}", content)
    sources = ["d", write("book.txt", book := prose(20_000))]
    train = open_splits(sources, EARLIER, [write("held.txt", "held")]).train
    assert contents(train) == [*map(str.encode, expected), book]
    assert case != "zip names" or train.name(0) == "d/a/├⌐"


def test_a_pack_of_rules_2_is_found(write, cache):
    path = write("a.txt", "text").absolute()
    open_corpus([path], EARLIER)
    key = json.dumps([[str(path)], "", [None, False, "text", "auto", [], [], 2]])
    name = hashlib.sha256(key.encode()).hexdigest()[:32]
    assert Pack(cache / f"{name}.gzattn-pack").summary["size"] == 4


def test_a_run_resumes_under_rules_2(write, cli):
    write("d/train_a.txt", prose(2000))
    write("d/test_a.txt", prose(2000, 2000))
    assert cli("train", "d", "--reading-rules=2", *flags(out="run", steps=2, stop_at=1))[0] == 0
    status, _, err = cli("train", "--out=run", "--resume")
    assert status == 0 and "read 2 documents" in err and "reading rules 2 can lose text" in err
