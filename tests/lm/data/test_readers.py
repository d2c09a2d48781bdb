import bz2
import gzip
import json
import lzma
import os
import random
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lm.data.support import documents
from samples import prose

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions, open_corpus, read_text, streams
from gzattn.lm.data.decoding import decode

TEXT = "Le café était fermé.\nÀ côté, une crêperie « déjà » ouverte.\n\nFin\n"
MARKED = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
PACKERS = [bytes, gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)]
texts = st.text(st.characters(codec="utf-8", exclude_characters="\0\r\ufeff") | st.just("\n"))
reuses_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@reuses_files
@given(
    texts, st.sampled_from(MARKED), st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(PACKERS)
)
def test_every_way_of_saving_gives_clean_utf8(write, text, encoding, newline, pack):
    saved = ("\ufeff" + text.replace("\n", newline)).encode(encoding)
    assert read_text(write("a.txt", pack(saved))) == text.encode()


@given(texts, st.sampled_from(MARKED), st.integers(1, 7))
def test_chunks_may_end_anywhere(text, encoding, size):
    data = ("\ufeff" + text.replace("\n", "\r\n")).encode(encoding)
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    assert "".join(decode(chunks, encoding, "a")) == text


@reuses_files
@given(st.binary())
def test_raw_gives_the_bytes(write, data):
    raw = ReadOptions(raw=True)
    assert read_text(write("a.bin", b"\xff\xfe" + data), raw) == b"\xff\xfe" + data
    assert read_text(write("a.bin.gz", gzip.compress(data)), raw) == data


@reuses_files
@given(
    st.sampled_from(
        [b"", b"\xff\xfe", b"\x1f\x8b\x08", b'{"text": ', b"PAR1", b"PK\3\4", b"text,"]
    ),
    st.binary(),
    st.sampled_from(
        ["a.txt", "a.gz", "a.jsonl", "a.json", "a.parquet", "a.csv", "a.arrow", "a.ipynb"]
    ),
    st.sampled_from([None, "cp1252", "utf-16"]),
)
def test_any_bytes_give_utf8_or_one_line_that_names_the_file(write, start, data, name, encoding):
    try:
        text = read_text(write(name, start + data), ReadOptions(encoding or "")).decode()
    except GzattnError as error:
        assert name in str(error) and "\n" not in str(error)
    else:
        assert "\r" not in text


@reuses_files
@given(st.lists(texts), st.booleans())
def test_records_come_back_from_json_lines_and_parquet(write, records, escape):
    lines = "\r\n".join(json.dumps({"id": 1, "text": r}, ensure_ascii=escape) for r in records)
    pq.write_table(pa.table({"text": pa.array(records, pa.string())}), "a.parquet", 2)
    with patch.object(streams, "CHUNK_BYTES", 16):
        json_lines = read_text(write("a.jsonl", "\ufeff" + lines))
    assert json_lines == read_text("a.parquet") == "\n".join(filter(None, records)).encode()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "cp1252"),
        ("Съешь же ещё этих мягких французских булок, да выпей чаю.\n" * 3, "cp1251"),
        ("吾輩は猫である。名前はまだ無い。どこで生れたかとんと見当がつかぬ。\n" * 3, "cp932"),
        (TEXT, "utf-16-le"),
        (TEXT, "utf-16-be"),
        (TEXT, "utf-32-le"),
    ],
)
def test_an_unmarked_encoding_is_never_guessed(write, text, encoding):
    path = write("old.txt", text.encode(encoding))
    with pytest.raises(GzattnError, match=r"old.txt.*--encoding"):
        read_text(path)
    assert read_text(path, ReadOptions(encoding or "")) == text.encode()


@pytest.mark.parametrize("encoding", ["iso-2022-jp", "utf-16-le", "utf-7"])
def test_encodings_that_look_like_ascii_or_binary_data(write, encoding):
    text = "吾輩は猫である。一、二、三。"
    assert (
        read_text(write("a.txt", text.encode(encoding)), ReadOptions(encoding or ""))
        == text.encode()
    )


def test_the_position_of_a_bad_byte_counts_from_the_start_of_the_file(write):
    path = write("a.txt", b"12345678\r\n" * 200_000 + b"caf\xe9 au lait")
    with pytest.raises(GzattnError, match="line 200001: not valid utf-8"):
        read_text(path)


def test_one_encoding_reads_a_mixed_folder(write):
    for encoding in ["utf-8", "utf-8-sig", "utf-16", "latin-1"]:
        write(f"books/{encoding}.txt", TEXT.encode(encoding))
    assert documents("books", encoding="latin-1") == [TEXT.encode()] * 4


def test_a_mark_outweighs_the_named_encoding(write):
    path = write("a.txt", "\ufeffa\n".encode() + b"caf\xe9 au lait")
    with pytest.raises(GzattnError, match="line 2: not valid utf-8"):
        read_text(path, ReadOptions("latin-1"))


def test_binary_files_are_not_text_in_any_code_page(write):
    for data in [random.Random(0).randbytes(999), b"%PDF-1.4\n" + prose(99)]:
        with pytest.raises(GzattnError, match="not text; --raw"):
            read_text(write("a.txt", data), ReadOptions("latin-1"))
    assert read_text(write("a.txt", b"one stray \0 byte")) == b"one stray \0 byte"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"text": "cut', "broken JSON"),
        ('["text"]', "not a JSON object"),
        ('{"body": "a"}', r"no field 'text' \(it has 'body'\).*--field"),
        ('{"text": 7}', "not a string"),
        (r'{"text": "\ud800"}', "surrogate"),
        pytest.param("[" * 500_000, "nested too deeply", id="deep"),
    ],
)
def test_a_broken_line_is_reported_with_file_and_line(write, line, cause):
    with pytest.raises(GzattnError, match=f"a.jsonl, line 3.*{cause}"):
        read_text(write("a.jsonl", f'{{"text": "fine"}}\n\n{line}\n'))


@pytest.mark.parametrize("name", ["a.JSONL.GZ", "a.ndjson.gz", "c4.json.gz"])
def test_json_lines(write, name):
    lines = '{"body": "a\\r\\nb"}\n{"body": null}\n\n\ufeff{"body": "c\u2028d"}'
    path = write(name, gzip.compress(lines.encode()))
    assert documents(path, field="body") == [b"a\nb", "c\u2028d".encode()]
    assert documents(path, field="body", raw=True)[0] == b"a\r\nb"
    corpus = open_corpus([path], ReadOptions(field="body"))
    place = 3 if name == "c4.json.gz" else 4  # JSON counts records, and JSON Lines lines
    assert (corpus.name(1), corpus.notes) == (
        f"{name}:{place}",
        [f"skipped 1 empty record in {name}"],
    )


def test_parquet(write):
    blobs = ["é".encode(), b"\xe9\r\n", None]
    pq.write_table(pa.table({"text": ["a\r\n", None, "b"], "blob": blobs}), "a.parquet")
    assert documents("a.parquet") == [b"a\n", b"b"]
    assert documents("a.parquet", field="blob", raw=True) == blobs[:2]
    assert documents("a.parquet", field="blob", encoding="latin-1") == [blobs[0], "é\n".encode()]
    with pytest.raises(GzattnError, match=r"no field 'body' \(it has 'text', 'blob'\)"):
        documents("a.parquet", field="body")


def test_a_parquet_column_of_bytes_is_decoded_as_files_are(write):
    blobs = [TEXT.encode(encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-le"]]
    pq.write_table(pa.table({"text": blobs, "image": [b"a", b"\x89PNG", b""]}), "a.parquet")
    assert documents("a.parquet", encoding="utf-16-le") == [TEXT.encode()] * 3
    with pytest.raises(GzattnError, match=r"row 3: .*--encoding"):
        documents("a.parquet")
    with pytest.raises(GzattnError, match="row 2: not text; --raw"):
        documents("a.parquet", field="image")


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_cut_off_archive_is_an_error(write, pack):
    with pytest.raises(GzattnError, match=r"a\.gz is damaged or cut off"):
        read_text(write("a.gz", pack(prose(5000))[:-20]))


def test_limits(write, monkeypatch):
    monkeypatch.setattr(streams, "MAX_RECORD_BYTES", 1000)
    assert documents(write("long.gz", gzip.compress(prose(5000)))) == [prose(5000)]
    with pytest.raises(GzattnError, match="limit of 1,000 bytes"):
        read_text("long.gz")
    with pytest.raises(GzattnError, match="line 1: larger than the limit"):
        documents(write("a.jsonl", json.dumps({"text": "a" * 1001})))
    with pytest.raises(GzattnError, match="expands from"):
        documents(write("bomb.gz", gzip.compress(b"a" * 10**6)))
    pq.write_table(pa.table({"text": ["a" * 1001]}), "a.parquet")
    with pytest.raises(GzattnError, match="row 1: larger than the limit"):
        documents("a.parquet")
    pq.write_table(pa.table({"text": ["a" * 900] * 10_000}), "bomb.parquet")
    with pytest.raises(GzattnError, match="expands from"):
        documents("bomb.parquet")


def test_bad_options_and_paths(write):
    for encoding in ["latin-99", "base64", "idna"]:
        with pytest.raises(GzattnError, match="not a text encoding"):
            ReadOptions(encoding or "")
    with pytest.raises(GzattnError, match="--raw"):
        ReadOptions("cp1252", raw=True)
    os.mkfifo("pipe")
    for path, cause in [("gone", "does not exist"), (".", "is a folder"), ("pipe", "is a pipe")]:
        with pytest.raises(GzattnError, match=cause):
            read_text(path)
