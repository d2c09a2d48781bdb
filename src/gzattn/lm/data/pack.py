"""The pack: documents laid end to end in one memory-mapped file.

    header    magic, format version, the summary's position and its CRC-32
    content   the documents
    offsets   int64 [documents + 1], aligned to 8 bytes
    origins   ORIGIN [documents]
    summary   JSON, to the end of the file

Every format keeps the magic and the version where they are. Numbers are little-endian.
"""

import contextlib
import hashlib
import json
import mmap
import os
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gzattn.errors import GzattnError

FORMAT_VERSION = 1
ORIGIN = np.dtype([("file", "<i8"), ("line", "<i8"), ("hash", "<u8")])
_MAGIC = b"gzattnPK"
_HEADER = struct.Struct("<8sQQQ")
_SPAN = 2**21  # the most that one page fault maps: a huge page


class UnusablePack(Exception):
    """The pack is damaged or of an older format, and has to be built."""


class PackWriter:
    """Streams documents into `file`. The tables wait in two spool files, so memory stays flat."""

    def __init__(self, file: IO[bytes], offsets: IO[bytes], origins: IO[bytes]) -> None:
        self._file, self._offsets, self._origins = file, offsets, origins
        self._digest = hashlib.sha256()
        self._crc = self._size = self._documents = 0
        file.write(bytes(_HEADER.size))
        offsets.write(struct.pack("<q", 0))

    def add(self, source: int, line: int, pieces: Iterable[bytes]) -> bool:
        """Append a document. An empty one is left out, and gives False."""
        start, content = self._size, hashlib.sha256()
        for piece in pieces:
            self._write(piece)
            content.update(piece)
            self._size += len(piece)
        if self._size == start:
            return False
        self._documents += 1
        self._digest.update(content.digest())
        self._offsets.write(struct.pack("<q", self._size))
        self._origins.write(struct.pack("<qq8s", source, line, content.digest()))
        return True

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """An error in the block takes back the documents that it added."""
        files = [(file, file.tell()) for file in (self._file, self._offsets, self._origins)]
        before = self._digest.copy(), self._crc, self._size, self._documents
        try:
            yield
        except Exception:
            self._digest, self._crc, self._size, self._documents = before
            for file, position in files:
                if file.tell() != position:
                    file.truncate(file.seek(position))
            raise

    def finish(self, extra: dict[str, Any]) -> int:
        """Write the tables and the summary. Gives the time that the closed file is to carry."""
        self._write(bytes(-self._size % 8))
        for spool in (self._offsets, self._origins):
            spool.seek(0)
            while chunk := spool.read(_SPAN):
                self._write(chunk)
        sealed = int(time.time()) // 2 * 2 - 2  # past, and exact on every file system
        summary = json.dumps(
            {
                "size": self._size,
                "documents": self._documents,
                "digest": self._digest.hexdigest(),
                "crc": self._crc,
                "sealed": sealed,
                **extra,
            }
        ).encode()
        position = self._file.tell()
        self._file.write(summary)
        self._file.seek(0)
        self._file.write(_HEADER.pack(_MAGIC, FORMAT_VERSION, position, zlib.crc32(summary)))
        return sealed

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self._crc = zlib.crc32(data, self._crc)


class Pack:
    """An open pack. It stays readable when the file is replaced or deleted."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.summary = _read_summary(file, path)
            self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        size, documents = self.summary["size"], self.summary["documents"]
        tables = _HEADER.size + size + -size % 8
        self.offsets = np.frombuffer(self._map, "<i8", documents + 1, tables)
        self.origins = np.frombuffer(self._map, ORIGIN, documents, tables + self.offsets.nbytes)

    def read(self, start: int, stop: int) -> bytes:
        start, stop = start + _HEADER.size, stop + _HEADER.size
        data = self._map[start:stop]
        if hasattr(mmap, "MADV_DONTNEED"):
            # Touched pages would count as resident for good. The page cache still holds them.
            first = start - start % _SPAN
            self._map.madvise(mmap.MADV_DONTNEED, first, stop + -stop % _SPAN - first)
        return data


def _read_summary(file: IO[bytes], path: Path) -> dict[str, Any]:
    status = os.fstat(file.fileno())
    if status.st_size < _HEADER.size:
        raise UnusablePack
    magic, version, position, expected = _HEADER.unpack(file.read(_HEADER.size))
    if magic == _MAGIC and version > FORMAT_VERSION:
        raise GzattnError(
            f"{path} has corpus format {version}, and this gzattn reads up to {FORMAT_VERSION}: "
            "upgrade gzattn, delete the file, or point GZATTN_CACHE at another folder"
        )
    if magic != _MAGIC or version != FORMAT_VERSION or position >= status.st_size:
        raise UnusablePack
    # In pieces, because a damaged position can make this nearly the whole file.
    if _crc(file, position, status.st_size) != expected:
        raise UnusablePack
    file.seek(position)
    summary = json.load(file)
    # Reading gigabytes at every start is too slow, so only a pack that was written to is checked.
    touched = status.st_mtime_ns != summary["sealed"] * 10**9
    if touched and _crc(file, _HEADER.size, position) != summary["crc"]:
        raise UnusablePack
    return summary


def _crc(file: IO[bytes], start: int, stop: int) -> int:
    file.seek(start)
    crc = 0
    for position in range(start, stop, _SPAN):
        crc = zlib.crc32(file.read(min(_SPAN, stop - position)), crc)
    return crc
