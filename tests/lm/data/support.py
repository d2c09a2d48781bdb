"""Saving documents in each form, and reading them back."""

import csv
import io
import json
import tarfile
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq

from gzattn.lm.data import ReadOptions, open_corpus


def contents(corpus):
    return [corpus.read(*corpus.offsets[i : i + 2]) for i in range(len(corpus))]


def documents(path, **options):
    return contents(open_corpus([path], ReadOptions(**options)))


def names(corpus):
    return [corpus.name(i) for i in range(len(corpus))]


def jsonl(texts, record=lambda text: {"id": 1, "text": text}):
    return "".join(json.dumps(record(text)) + "\n" for text in texts).encode()


def table(texts, encoding="utf-8", **dialect):
    csv.writer(out := io.StringIO(), **dialect).writerows([("id", "text"), *enumerate(texts)])
    return out.getvalue().encode(encoding)


def columns(texts, writer=pq.ParquetWriter):
    rows = pa.table({"id": range(len(texts)), "text": texts})
    with writer(out := io.BytesIO(), rows.schema) as file:
        file.write_table(rows)
    return out.getvalue()


def zipped(members):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def unflagged_zip(name, extra=b""):
    """With a member whose name is these bytes, and no flag for UTF-8."""
    (info := zipfile.ZipInfo("#" * len(name))).extra = extra
    return zipped({info: "text"}).replace(b"#" * len(name), name)


def v7_tar(name, content):
    header = bytearray(tarred({name: content}, ""))
    header[257:512], header[156], header[148:156] = bytes(255), 0, b" " * 8
    header[148:156] = b"%06o\0 " % sum(header[:512])
    return bytes(header)


def tarred(members, compressor="gz"):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode=f"w:{compressor}") as archive:
        for name, content in members.items():
            (info := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return out.getvalue()
