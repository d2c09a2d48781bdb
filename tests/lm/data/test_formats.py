import bz2
import gzip
import json
import lzma
import sys
from pathlib import Path
from unittest.mock import patch

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lm.data.support import columns, contents, documents, jsonl, names, table, tarred, zipped
from lm.training.support import SMALL
from samples import prose

from gzattn.errors import GzattnError
from gzattn.lm import training
from gzattn.lm.data import ReadOptions, open_corpus, open_splits, read_text, streams
from gzattn.lm.data.streams import zstd

DATASETS = Path(__file__).parent / "datasets"
TEXTS = ['hello, "world"', "two\n\nlines; é\t猫\n", ' {"not": "a record"} ', "007"]
BYTES = [text.encode() for text in TEXTS]
FILES = {f"books/{index}.txt": text for index, text in enumerate(BYTES)}
FORMS = {
    "a.jsonl": jsonl(TEXTS),
    "a.jsonl.gz": gzip.compress(jsonl(TEXTS)),
    "a.jsonl.bz2": bz2.compress(jsonl(TEXTS)),
    "a.jsonl.xz": lzma.compress(jsonl(TEXTS), preset=0),
    "a.jsonl.zst": zstd.compress(jsonl(TEXTS[:1])) + zstd.compress(jsonl(TEXTS[1:])),
    "chat.jsonl": jsonl(TEXTS, lambda text: {"messages": [{"role": "user", "content": text}]}),
    "array.json": json.dumps([{"text": text} for text in TEXTS]).encode(),
    "indented.json": json.dumps([{"text": text} for text in TEXTS], indent=2).encode(),
    "jq.json": "\n".join(json.dumps({"text": text}, indent=2) for text in TEXTS).encode(),
    "a.csv": table(TEXTS),
    "excel.csv": table(TEXTS, "utf-8-sig", delimiter=";"),
    "wide.jsonl": jsonl(TEXTS).decode().encode("utf-16"),
    "unicode.tsv": table(TEXTS, "utf-16", delimiter="\t"),
    "a.csv.gz": gzip.compress(table(TEXTS)),
    "a.parquet": columns(TEXTS),
    "a.arrow": columns(TEXTS, pa.ipc.new_stream),
    "a.feather": columns(TEXTS, pa.ipc.new_file),
    "shards.zip": zipped({"README.md": "About", "1.csv": table(TEXTS[1:]), "0": jsonl(TEXTS[:1])}),
    "shards.tgz": tarred(
        {"1.parquet": columns(TEXTS[2:]), "0.gz": gzip.compress(jsonl(TEXTS[:2]))}
    ),
    "a.tar": tarred({"a.jsonl": jsonl(TEXTS)}, ""),
    "a.tar.zst": zstd.compress(tarred({"a.jsonl": jsonl(TEXTS)}, "")),
}


@pytest.mark.filterwarnings("ignore:skipped .*README")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_documents_under_any_name(write, form):
    for name in (form, "wiki_00", "misnamed.txt"):
        assert documents(write(name, FORMS[form])) == BYTES
    assert read_text(form) == b"\n".join(BYTES)


def test_every_form_gives_the_same_score(write):
    training.train("run", **SMALL | {"data": write("a.txt", prose(999)), "steps": 1})
    files = [write(name, content) for name, content in FILES.items()]
    expected = training.evaluate("run", files, reading={"format": "text"}, device="cpu").bpb
    for form, content in FORMS.items():
        assert training.evaluate("run", [write(form, content)], device="cpu").bpb == expected, form


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.text('a é",;|\t\n\\{[', min_size=1).filter(str.strip), min_size=1),
    st.sampled_from(",;\t|"),
)
def test_cells_and_items_come_back(write, texts, delimiter):
    expected = "\n".join(texts).encode()
    path = write("a.csv", table(texts, delimiter=delimiter))
    try:
        assert read_text(path) == expected
    except GzattnError as error:  # a cell whose lines look like rows
        assert delimiter in "\t|" and "pass --quoting csv" in str(error)
        assert read_text(path, ReadOptions(quoting="csv")) == expected
    array = write("a.json", json.dumps([{"n": 1e-9, "text": text} for text in texts], indent=1))
    with patch.object(streams, "CHUNK_BYTES", 7):
        assert read_text(array, ReadOptions(format="json")) == expected
        assert read_text(write("a.csv", table(texts)), ReadOptions(format="csv")) == expected


@pytest.mark.parametrize(
    "saved",
    [
        'id,text\n1,"a, b"\n2,c',
        'id,text\r1,"a, b"\r2,c\r',
        "sep=;\r\nid;text\r\n1;a, b\r\n2;c\r\n",
        'Reviews,\nexported today,\n,\nid,text\n1,"a, b"\n,\n\n2,c\n,\n',
        'id, text\n1, "a, b"\n2, c\n',
        'ID,Text ,,\n1,"a, b",,\n2,c\n',
        ',text\n0,"a, b"\n1,\n2,c\n',
        "text\na, b\nc\n",
        'id\ttext\n"1\ta, b\n2\tc\n',
        'id,text\n1,"a, b"\n\ufeffid,text\n2,c\n',
    ],
)
def test_tables_as_spreadsheets_save_them(write, saved):
    assert documents(write("a.csv", saved)) == [b"a, b", b"c"]


@pytest.mark.parametrize(
    ("name", "saved", "field", "message"),
    [
        (
            "a.csv",
            'id,text\n1,"hello, world"\n',
            "nope",
            r"'nope' \(it has 'id', 'text'\).*--field",
        ),
        ("a.csv", "id,text\n1,a\n2,hello, world\n", "text", "line 3: broken CSV"),
        ("a.csv", 'id,text\n1,a\n2,"cut', "text", "line 3: broken CSV"),
        ("export", "id,text\n1,a\n2,hello, world\n", "text", "line 3: broken CSV"),
        ("a.csv", "text,text\na,b\n", "text", "2 columns 'text'"),
        ("export", "id,body\n1,a\n2,b\n", "text", "'id', 'body'.*--field.*--format text"),
        ("c.json.gz", gzip.compress(b'{"content":"hi"}'), "text", r"it has 'content'\).*--field"),
        ("wiki_00", '{"meta":{"body":"hi"}}', "text", "it has 'meta.body'.*--format text"),
        ("wiki_00", '{"text":"hi"}\nand prose', "text", "line 2: broken JSON.*--format text"),
        ("a.json", '[{"text":"a"},\n{"text":"b"}', "text", "line 2: broken JSON"),
        ("a.json", "[1, 2]", "text", "not a JSON object.*--format text"),
        ("a.jsonl", '{"meta":{"body":"hi"}}', "meta", "not a string.*such as meta.body"),
        ("a.jsonl.zst", zstd.compress(jsonl(TEXTS))[:-5], "text", "damaged or cut off"),
        (
            "a.arrow",
            FORMS["a.arrow"].replace(b"\x0e\0\0\0\x21", b"\x0e\0\0\x7f\x21"),
            "text",
            "damaged",
        ),
        ("a.jsonl.lz4", b"\x04\x22\x4d\x18abc", "text", "unpack it first"),
    ],
)
def test_what_is_unclear_or_broken_stops(write, name, saved, field, message):
    with pytest.raises(GzattnError, match=f"{name}.*{message}"):
        documents(write(name, saved), field=field)


@pytest.mark.parametrize(
    "text",
    [
        "Well, then\nhe said, and left, slowly\n",
        "Dear Ann,\nthank you,\nBob,\n",
        '{"title": "settings"}\n\n# A page\n',
        "[1] A footnote\n",
        "{{Infobox}}\n",
        "Text, she said,\nis all, you know,\n",
        "Dear Ann,\nplease read the\ntext, and tell me\nsoon, if you can.\n",
        "| id | text |\n|---|---|\n| 1 | hello |\n",
        "id | text\n--- | ---\n1 | hello\n",
        "id|text\n:-|-:\n1|hello\n",
    ],
)
def test_text_that_resembles_records_is_text(write, text):
    assert documents(write("a", text)) == [text.encode()]


@pytest.mark.parametrize("name", ["a.md", "a.yaml", "a.py", "a.rst.gz"])
@pytest.mark.parametrize("text", [b'{"text": "a"}\nis a record\n', b'{"a": 1}', b"id,text\n1,a\n"])
def test_code_and_markup_are_text_whatever_they_hold(write, name, text):
    assert documents(write(name, text)) == [text]


def test_records_under_names_that_say_otherwise(write):
    assert documents(write("items.jl", jsonl(TEXTS))) == BYTES
    assert documents(write("export", "id, text\n1, a\n2, b\n")) == [b"a", b"b"]


@pytest.mark.parametrize(
    "value", [dict.fromkeys(range(20_000), 0), {"messages": {"a": "b"}}, {"text": {"size": 3}}]
)
def test_json_that_holds_no_records_is_skipped_in_a_folder(write, value):
    write("d/a.txt", book := b"A line.\n" * 40_000)
    path = write("d/settings.json", json.dumps(value))
    assert documents("d") == [book]
    with pytest.raises(GzattnError, match=r"settings\.json: .*--field.*--format text"):
        documents(path)


def test_a_table_with_a_title_needs_no_suffix(write):
    assert documents(write("export", "Reviews,\n,\nid,text\n1,a\n")) == [b"a"]


def test_the_format_can_be_named(write):
    assert documents(write("a.jsonl", jsonl(TEXTS)), format="text") == [jsonl(TEXTS)]
    assert documents(write("column", "text\na\nb\n"), format="csv") == [b"a", b"b"]
    assert "--field has no effect" in open_corpus(["column"], ReadOptions(field="body")).notes[0]


def test_raw_never_gives_compressed_bytes(write):
    for saved in [zstd.compress(b"a\r\n\xff"), zipped({"enwik8": b"a\r\n\xff"})]:
        assert documents(write("a", saved), raw=True) == [b"a\r\n\xff"]
    assert documents(write("a.jsonl.zst", FORMS["a.jsonl.zst"]), raw=True) == BYTES
    with pytest.raises(GzattnError, match="unpack it first"):
        documents(write("a.7z", b"7z\xbc\xaf\x27\x1c"), raw=True)
    assert documents("a.7z", raw=True, format="text") == [b"7z\xbc\xaf\x27\x1c"]


CHAT = [
    {"role": "user", "content": [{"type": "image_url"}, {"type": "text", "text": "a"}]},
    {"role": "assistant", "content": None, "tool_calls": []},
    {"role": "assistant", "content": "b"},
]


@pytest.mark.parametrize(
    ("record", "field", "text"),
    [
        ({"messages": CHAT}, "text", b"a\nb"),
        ({"messages": CHAT}, "messages.2.content", b"b"),
        ({"messages": CHAT, "text": "own"}, "text", b"own"),
        ({"chosen": CHAT}, "chosen", b"a\nb"),
        ({"conversations": [{"from": "human", "value": "a"}]}, "text", b"a"),
        ({"meta": {"body": "a"}}, "meta.body", b"a"),
        ({"meta.body": "a"}, "meta.body", b"a"),
        ({"parts": [{"body": "a"}, {"body": "b"}]}, "parts.body", b"a\nb"),
    ],
)
def test_chats_and_nested_fields(write, record, field, text):
    assert documents(write("a", json.dumps(record)), field=field) == [text]


def test_folders_that_datasets_saved():
    splits = open_splits([DATASETS / "splits"])
    assert contents(splits.train) == [b"one\n", "twö".encode(), b"three"]
    assert contents(splits.validation) == [b"four"]
    assert splits.notes[-1] == "read 4 documents, 17 bytes, from 3 Arrow files"
    assert documents(DATASETS / "chats") == documents(DATASETS / "parts") == [b"hi\nhello", b"hi"]
    with pytest.raises(GzattnError, match=r"no field 'body' \(it has 'text'\)"):
        documents(DATASETS / "splits/train", field="body")


def test_a_notebook_gives_what_was_typed(write):
    cells = [
        {"cell_type": "markdown", "source": ["# Plot\n", "![](data:image/png;base64,iVBORw0K)"]},
        {"cell_type": "code", "source": "plot()", "outputs": [{"data": {"image/png": "iVBORw0K"}}]},
    ]
    for name in ("a.ipynb", "download"):
        path = write(name, json.dumps({"cells": cells, "nbformat": 4}, indent=1))
        assert documents(path) == [b"# Plot\n![]()\n\nplot()"]


POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 123456789\n"


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize(
    ("name", "saved", "message"),
    [
        ("a.txt", POINTER, "git lfs pull"),
        ("a.jsonl.zst", POINTER, "git lfs pull"),
        ("a.txt.crdownload", "The beginning", "unfinished download"),
        ("a.tar.gz", "<!DOCTYPE html><title>Sign in</title>", "unfinished download"),
    ],
)
def test_an_unfinished_download_stops(write, name, saved, message, raw):
    write("d/whole.txt", prose(5000))
    write(f"d/{name}", saved)
    with pytest.raises(GzattnError, match=f"d/{name}.*{message}"):
        documents("d", raw=raw)
    assert documents("d", raw=raw, exclude=name) == [prose(5000)]


@pytest.mark.parametrize(
    ("name", "start", "end", "line"),
    [("a.jsonl.gz", b"", b'{"text":"a"}', 1), ("a.csv.gz", b"id,text\n", b"1,a", 2)],
)
def test_blank_lines_take_no_step_each(write, name, start, end, line):
    path = write(name, gzip.compress(start + b"\n" * 3_000_000 + end, 1))
    steps = 0

    def count(frame, *_):
        nonlocal steps
        steps += 1
        return count if Path(streams.__file__).parent.name in frame.f_code.co_filename else None

    before = sys.gettrace()
    sys.settrace(count)
    try:
        corpus = open_corpus([path])
    finally:
        sys.settrace(before)
    assert names(corpus) == [f"{name}:{3_000_000 + line}"]
    assert steps < 100_000
