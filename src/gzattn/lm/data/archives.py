"""The members of zip and tar archives."""

import contextlib
import functools
import itertools
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

from gzattn.errors import GzattnError
from gzattn.lm.data.sources import SourceFile
from gzattn.lm.data.streams import CHUNK_BYTES, Allowance, Damaged, Stream, reporting_damage

Member = tuple[str, int, int]  # name, size (-1 for a link or device), index in the archive
Opener = Callable[[], IO[bytes]]

# Office documents, e-books, Java libraries and PyTorch weights are zips too.
_DOCUMENT = re.compile(r"\[Content_Types\]\.xml|mimetype|META-INF/MANIFEST\.MF|[^/]+/data\.pkl")


def archive_kind(head: bytes) -> str | None:
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "zip"
    if b"\0" in head[: tarfile.BLOCKSIZE]:
        with contextlib.suppress(tarfile.HeaderError):  # V7 has no signature, only a checksum
            tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "latin-1", "strict")
            return "tar"
    return "tar" if head[257:263] in (b"ustar\0", b"ustar ") else None


def list_members(file: SourceFile) -> list[Member] | None:
    """None unless `file` is an archive of files."""
    allowance = Allowance(file.name, file.size)
    with file.open() as stored:
        try:
            stream = Stream(stored, file.name, allowance)
        except Damaged:
            return None  # whether that matters is for its reader to say
        if (kind := archive_kind(stream.head)) is None:
            return None
        with stream.whole() as whole, reporting_damage(file.name, ValueError, NotImplementedError):
            members = _list_zip(whole) if kind == "zip" else _list_tar(whole, file.name)
    if kind == "zip" and any(_DOCUMENT.fullmatch(name) for name, _, _ in members):
        return None
    allowance.check(sum(max(size, 0) for _, size, _ in members))
    return members


def _list_zip(file: IO[bytes]) -> list[Member]:
    with zipfile.ZipFile(file) as archive:
        infos = archive.infolist()
    if min((info.header_offset for info in infos), default=0):
        raise zipfile.BadZipFile("its index leaves out its start, as when zips are joined")
    members = []
    for index, info in enumerate(infos):
        # Without the flag for UTF-8, `unzip` gives the file the name's own bytes.
        name = os.fsdecode(
            info.orig_filename.encode("utf-8" if info.flag_bits & 0x800 else "cp437")
        )
        if not name.endswith(("/", "\\")):
            members.append((name, -1 if info.external_attr >> 28 == 0xA else info.file_size, index))
    return members


def _list_tar(file: IO[bytes], name: str) -> list[Member]:
    archive = tarfile.TarFile(fileobj=file)
    members = [
        (info.name, info.size if info.isfile() and not info.sparse else -1, index)
        for index, info in enumerate(archive)
        if not info.isdir()
    ]
    file.seek(archive.offset)
    if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile ends at a bad header
        raise tarfile.ReadError("its end mark is missing")
    while rest := file.read(CHUNK_BYTES):
        if rest.strip(b"\0"):
            raise GzattnError(
                f"{name} goes on after its end mark, as joined tar files do: "
                "unpack it with `tar --ignore-zeros`"
            )
    return members


def open_each(files: Sequence[SourceFile]) -> Iterator[tuple[SourceFile, Opener, Allowance]]:
    """Each of `files` in turn. An opener is good until the next file is asked for."""
    for archive, group in itertools.groupby(files, lambda file: file.archive):
        if archive is None:
            yield from ((file, file.open, Allowance(file.name, file.size)) for file in group)
            continue
        own, shared = (Allowance(archive.name, archive.size) for _ in range(2))
        with (
            archive.open() as stored,
            (stream := Stream(stored, archive.name, own)).whole() as whole,
        ):
            is_zip = archive_kind(stream.head) == "zip"
            opened = zipfile.ZipFile(whole) if is_zip else tarfile.TarFile(fileobj=whole)
            for file in group:
                yield file, functools.partial(_open_member, opened, file), shared


def _open_member(archive: zipfile.ZipFile | tarfile.TarFile, file: SourceFile) -> Any:
    with reporting_damage(file.name):
        if isinstance(archive, tarfile.TarFile):
            return archive.extractfile(archive.getmembers()[file.position])
        try:
            return archive.open(archive.infolist()[file.position])
        except RuntimeError as error:
            raise GzattnError(
                f"{file.name} needs a password or a compression method that Python lacks: "
                "unpack its archive first"
            ) from error
