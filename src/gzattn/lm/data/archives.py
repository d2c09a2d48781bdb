"""The members of zip and tar archives, read without unpacking them to the disk."""

import codecs
import contextlib
import functools
import io
import itertools
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

from gzattn.errors import GzattnError, warn
from gzattn.lm.data import streams
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.rules import ReadingRules
from gzattn.lm.data.sources import SourceFile
from gzattn.lm.data.streams import Allowance, Damaged, Stream, compressors, reporting_damage

Member = tuple[str, int, int]  # name, size (-1 for a link or device), position in the archive
Opener = Callable[[], IO[bytes]]

# Office documents, e-books, Java libraries and PyTorch weights are zips too.
_DOCUMENT = re.compile(r"\[Content_Types\]\.xml|mimetype|META-INF/MANIFEST\.MF|[^/]+/data\.pkl")
_FEW_PASSES = 4


def archive_kind(head: bytes, rules: ReadingRules) -> str | None:
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "zip"
    if rules.whole_files and b"\0" in head[: tarfile.BLOCKSIZE]:
        with contextlib.suppress(tarfile.HeaderError):  # V7 has no signature, only a checksum
            tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "latin-1", "strict")
            return "tar"
    return "tar" if head[257:263] in (b"ustar\0", b"ustar ") else None


def list_members(file: SourceFile, options: ReadOptions) -> list[Member] | None:
    """None unless `file` is an archive of files."""
    allowance, rules = Allowance(file.name, file.size), options.rules
    with file.open() as stored:
        try:
            stream = Stream(stored, file.name, allowance, compressors(rules), tarfile.BLOCKSIZE)
        except Damaged:
            return None  # whether that matters is for its reader to say
        if (kind := archive_kind(stream.head, rules)) is None:
            return None
        with reporting_damage(file.name, ValueError, NotImplementedError):
            members = _list_zip(stream, options) if kind == "zip" else _list_tar(stream, rules)
    if kind == "zip" and any(_DOCUMENT.fullmatch(name) for name, _, _ in members):
        return None
    allowance.check(sum(max(size, 0) for _, size, _ in members))
    return members


def _list_zip(stream: Stream, options: ReadOptions) -> list[Member]:
    with zipfile.ZipFile(stream.whole()) as archive:
        infos = archive.infolist()
    if options.rules.whole_files and min((info.header_offset for info in infos), default=0):
        raise zipfile.BadZipFile("its index leaves out its start, as when zips are joined")
    return [
        (name, -1 if info.external_attr >> 28 == 0xA else info.file_size, index)
        for index, info in enumerate(infos)
        if not (name := _zip_name(info, options)).endswith(("/", "\\"))
    ]


def _zip_name(info: zipfile.ZipInfo, options: ReadOptions) -> str:
    """Without the flag for UTF-8, zipfile takes cp437. Most programs write their system's code."""
    if info.flag_bits & 0x800 or not options.rules.whole_files:
        return info.filename
    stored = info.orig_filename.encode("cp437")
    crc = re.escape(zlib.crc32(stored).to_bytes(4, "little"))
    if copy := re.search(rb"up(..)\x01" + crc, info.extra, re.DOTALL):  # Info-ZIP's Unicode path
        stored = info.extra[copy.end() : copy.end(1) + int.from_bytes(copy[1], "little")]
    # Where texts are in one of these, Windows keeps names in a code page of DOS.
    page = codecs.lookup(options.encoding or "utf-8").name
    for encoding in ("utf-8", "cp437" if page.startswith(("cp125", "iso8859", "utf")) else page):
        with contextlib.suppress(UnicodeError):
            return stored.decode(encoding)
    return info.filename


def _list_tar(stream: Stream, rules: ReadingRules) -> list[Member]:
    members = [
        (info.name, info.size if info.isfile() and not info.sparse else -1, info.offset_data)
        for info in _tar(stream)
        if not info.isdir()
    ]
    if stream.last != bytes(tarfile.BLOCKSIZE):  # tarfile takes a bad header for the end
        raise tarfile.ReadError("its end mark is missing")
    while rest := stream.read(streams.CHUNK_BYTES):  # a compressor's checksum comes last
        if rules.whole_files and rest.strip(b"\0"):
            raise GzattnError(
                f"{stream.name} goes on after its end mark, as joined tar files do: "
                "unpack it with `tar --ignore-zeros`"
            )
    return members


def _tar(stream: Any) -> tarfile.TarFile:
    stream.seek(0)
    return tarfile.TarFile(fileobj=stream)


def open_each(
    files: Sequence[SourceFile], rules: ReadingRules
) -> Iterator[tuple[SourceFile, Opener, Allowance]]:
    """Each of `files` in turn. An opener is good until the next file is asked for."""
    for archive, group in itertools.groupby(files, lambda file: file.archive):
        if archive is None:
            yield from ((file, file.open, Allowance(file.name, file.size)) for file in group)
            continue
        with archive.open() as stored:
            own, shared = (Allowance(archive.name, archive.size) for _ in range(2))
            stream = Stream(stored, archive.name, own, compressors(rules))
            openers = _in_zip if archive_kind(stream.head, rules) == "zip" else _in_tar
            for file, opener in openers(stream, list(group)):
                yield file, opener, shared


def _in_zip(stream: Stream, files: list[SourceFile]) -> Iterator[tuple[SourceFile, Opener]]:
    def open_member(file: SourceFile) -> IO[bytes]:
        with reporting_damage(file.name):
            try:
                return archive.open(archive.infolist()[file.position])
            except RuntimeError as error:
                raise GzattnError(
                    f"{file.name} needs a password or a compression method that Python lacks: "
                    f"unpack {stream.name} first"
                ) from error

    with zipfile.ZipFile(stream.whole()) as archive:
        for file in files:
            yield file, functools.partial(open_member, file)


def _in_tar(stream: Stream, files: list[SourceFile]) -> Iterator[tuple[SourceFile, Opener]]:
    def open_member(file: SourceFile) -> Any:
        info = tarfile.TarInfo()
        info.offset_data, info.size = file.position, file.size
        return archive.extractfile(info)

    archive, passes = _tar(stream), 0
    # Members are wanted by name, and readers go back in them, but compressed bytes can only be
    # read forwards. So each pass collects as many of the next members as memory may hold.
    ordered = all(a.position < b.position for a, b in itertools.pairwise(files))
    room = streams.MAX_RECORD_BYTES if stream.compressor else 0
    for batch in _batches(files, 0 if ordered else room):
        passes += bool(room) and min(file.position for file in batch) < stream.tell()
        if passes == _FEW_PASSES and not ordered:
            passes += 1
            warn(f"{stream.name} is not in order of name, which is slow: unpack it, or use a zip")
        if batch[0].size >= room:
            yield batch[0], functools.partial(open_member, batch[0])
            continue
        held = {}
        with reporting_damage(stream.name):
            for file in sorted(batch, key=lambda file: file.position):
                with contextlib.closing(open_member(file)) as member:
                    held[file.position] = member.read()
        for file in batch:
            yield file, functools.partial(io.BytesIO, held.pop(file.position))


def _batches(files: list[SourceFile], room: int) -> Iterator[list[SourceFile]]:
    batch: list[SourceFile] = []
    size = 0
    for file in files:
        if batch and size + file.size >= room:
            yield batch
            batch, size = [], 0
        batch.append(file)
        size += file.size
    yield batch
