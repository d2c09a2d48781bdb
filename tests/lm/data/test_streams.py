"""All of a compressed file is read, or the command stops."""

import bz2
import gzip
import io
import json
import lzma

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lm.data.support import columns, documents, jsonl, tarred, zipped
from samples import prose

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions, read_text, streams

CODECS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zst": lambda data: streams.zstd.compress(
        data, options={streams.zstd.CompressionParameter.checksum_flag: 1}
    ),
}
FIRST, SECOND = b"The first.\n", b"The second.\n"


@pytest.mark.parametrize("codec", ["gz", "bz2", "xz"])
@pytest.mark.parametrize("zeros", [0, 4, 2**17])
def test_padding_and_empty_streams_end_nothing(write, codec, zeros):
    saved = b"".join(CODECS[codec](part) + bytes(zeros) for part in (FIRST, b"", SECOND))
    assert read_text(write("a", saved)) == FIRST + SECOND


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("raw", [False, True])
def test_damage_to_a_later_stream_stops_or_does_no_harm(write, codec, raw):
    first, second = map(CODECS[codec], (FIRST, SECOND))
    cut = [second[:size] for size in range(1, len(second))]
    flipped = [second[:i] + bytes([second[i] ^ 0x55]) + second[i + 1 :] for i in range(len(second))]
    for rest in [*cut, *flipped, bytes(4) + second[4:], b"plain text"]:
        try:
            assert read_text(write("a", first + rest), ReadOptions(raw=raw)) == FIRST + SECOND
        except GzattnError as error:
            assert "a is damaged or cut off" in str(error)
        else:
            assert rest in flipped


@pytest.mark.parametrize("codec", CODECS)
def test_damage_to_the_signature_is_not_passed_over_in_a_folder(write, codec):
    write("d/a.txt", prose(9000))
    write(f"d/b.jsonl.{codec}", b"\0" + CODECS[codec](jsonl([prose(900).decode()]))[1:])
    with pytest.raises(GzattnError, match=f"b.jsonl.{codec} is damaged"):
        documents("d")


@pytest.mark.parametrize("codec", ["bz2", "xz"])
def test_what_is_read_out_of_order_may_span_streams(write, monkeypatch, codec):
    monkeypatch.setattr(streams, "CHUNK_BYTES", 600)
    members = {"b.txt": prose(9000), "a.txt": prose(9000, 9000)}
    texts = [members[name] for name in sorted(members)]
    for whole in (zipped(members), tarred(members, ""), columns([t.decode() for t in texts])):
        saved = CODECS[codec](whole[:999]) + bytes(8) + CODECS[codec](whole[999:])
        assert documents(write("a", saved)) == texts


def test_parquet_checksums_are_checked(write):
    rows = pa.table({"text": ["The right words."]})
    pq.write_table(rows, out := io.BytesIO(), compression="none", write_page_checksum=True)
    assert documents(write("a.parquet", out.getvalue())) == [b"The right words."]
    with pytest.raises(GzattnError, match=r"b\.parquet is damaged.*checksum"):
        documents(write("b.parquet", out.getvalue().replace(b"right", b"wrong")))


def test_joined_arrow_streams_stop(write):
    with pytest.raises(GzattnError, match="more follows the end"):
        documents(write("a.arrow", columns(["a"], pa.ipc.new_stream) * 2))


@pytest.mark.parametrize("writer", [pq.ParquetWriter, pa.ipc.new_file])
@pytest.mark.parametrize("save", [bytes, gzip.compress])
@pytest.mark.parametrize("second", ["b", "longer" * 9])
def test_joined_tables_stop(write, monkeypatch, writer, save, second):
    first = columns(["a"], writer)
    monkeypatch.setattr(streams, "CHUNK_BYTES", len(first))  # so that the seam spans two chunks
    with pytest.raises(GzattnError, match="files joined into one"):
        documents(write("a", save(first) + save(columns([second], writer))))


def test_a_notebook_is_read_to_its_end(write, monkeypatch):
    monkeypatch.setattr(streams, "CHUNK_BYTES", 600)
    notebook = json.dumps({"cells": [{"cell_type": "code", "source": ["a"]}]}).encode()
    saved = gzip.compress(notebook + b"\n" * 2000)
    assert documents(write("a.ipynb.gz", saved)) == [b"a"]
    with pytest.raises(GzattnError, match="goes on after its notebook"):
        documents(write("b.ipynb.gz", saved * 2))
    with pytest.raises(GzattnError, match="damaged or cut off"):
        documents(write("c.ipynb.gz", saved + saved[1:]))
