"""A file's bytes, unpacked if they are compressed, and the limits on them."""

import bz2
import contextlib
import gzip
import lzma
import re
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePath
from typing import IO, Any

from gzattn.errors import GzattnError
from gzattn.lm.data.cache_folder import cache_folder, writing_cache

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_RECORD_BYTES = 256 * 2**20  # whatever has to be in memory in one piece
MAX_EXPANSION = 200  # of a compressed file, once past MAX_RECORD_BYTES; text expands 3 to 10 times
CHUNK_BYTES = 2**16
HEAD_BYTES = 2**16  # tell the format


def _chunks(file: Any) -> Iterator[bytes]:
    return iter(partial(file.read, CHUNK_BYTES), b"")


def _every_stream(decompressor: Callable[[], Any], file: IO[bytes]) -> Iterator[bytes]:
    """Nothing but zeros may lie between or after the compressed streams in a file.

    `bz2.open` and `lzma.open` end in silence where no valid stream follows at once.
    """
    stream = decompressor()
    while True:
        data = b""
        if stream.eof:
            data = stream.unused_data
            while not (data := data.lstrip(b"\0")):
                if not (data := file.read(CHUNK_BYTES)):
                    return
            stream = decompressor()
        elif stream.needs_input and not (data := file.read(CHUNK_BYTES)):
            raise EOFError("it ends inside a compressed stream")
        yield stream.decompress(data, CHUNK_BYTES)


_LONG: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}  # for `zstd --long=31`
_XZ = partial(lzma.LZMADecompressor, lzma.FORMAT_XZ)
COMPRESSORS: dict[str, tuple[bytes, Callable[[Any], Iterator[bytes]]]] = {  # signature and reader
    ".gz": (rb"\x1f\x8b\x08", lambda file: _chunks(gzip.GzipFile(fileobj=file, mode="rb"))),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", partial(_every_stream, bz2.BZ2Decompressor)),
    ".xz": (rb"\xfd7zXZ\x00", partial(_every_stream, _XZ)),
    ".zst": (
        rb"\x28\xb5\x2f\xfd|[P-_]\x2a\x4d\x18",
        lambda file: _chunks(zstd.open(file, options=_LONG)),
    ),
}
_DAMAGE = (
    *(EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError),
    *(tarfile.TarError, zipfile.BadZipFile),
)


class Damaged(GzattnError):
    pass


@contextlib.contextmanager
def reporting_damage(name: str, *also: type[Exception]) -> Iterator[None]:
    damage: tuple[type[Exception], ...] = (*_DAMAGE, *also)
    try:
        yield
    except GzattnError:
        raise
    except damage as error:
        cause = " ".join(str(error).split())
        raise Damaged(f"{name} is damaged or cut off ({cause}): get a new copy") from error


def check_record(size: int, where: str) -> None:
    if size > MAX_RECORD_BYTES:
        raise GzattnError(
            f"{where}: larger than the limit of {MAX_RECORD_BYTES:,} bytes in one piece: split it"
        )


def plain_suffix(name: str) -> str:
    """`.jsonl` for `a.JSONL.gz`."""
    path = PurePath(name.lower())
    return PurePath(path.stem).suffix if path.suffix in (*COMPRESSORS, ".zstd") else path.suffix


class Allowance:
    """How far one file on the disk may expand. The members of an archive share one."""

    def __init__(self, name: str, size: int) -> None:
        self._name, self._size = name, size
        self.spent = 0  # by earlier members

    def check(self, total: int) -> None:
        limit = max(MAX_RECORD_BYTES, MAX_EXPANSION * self._size)
        if self.spent + total > limit:
            raise GzattnError(
                f"{self._name} expands from {self._size:,} bytes to more than the limit of "
                f"{limit:,}: if that is intended, store it uncompressed"
            )


class Stream:
    """Reads the seekable `file`, through a decompressor if its first bytes say so.

    Browsers unpack a download and keep its name, so the name does not decide.
    """

    def __init__(self, file: IO[bytes], name: str, allowance: Allowance) -> None:
        self.file, self.name, self.allowance = file, name, allowance
        self.head, self.size = b"", 0  # the size that has been unpacked so far
        with reporting_damage(name):
            start = file.read(16)
        readers = (read for signature, read in COMPRESSORS.values() if re.match(signature, start))
        self.unpack = next(readers, None)
        for chunk in self.chunks():
            self.head += chunk
            if len(self.head) >= HEAD_BYTES:
                break

    def chunks(self) -> Iterator[bytes]:
        """From the start, each time."""
        with reporting_damage(self.name):
            self.size = self.file.seek(0)
            for chunk in (self.unpack or _chunks)(self.file):
                self.size += len(chunk)
                self.allowance.check(self.size)
                yield chunk

    @contextlib.contextmanager
    def whole(self) -> Iterator[IO[bytes]]:
        """For a library that jumps about. Compressed bytes are unpacked into a nameless file."""
        with contextlib.ExitStack() as stack:
            file = self.file
            if self.unpack:
                with writing_cache():
                    file = stack.enter_context(tempfile.TemporaryFile(dir=cache_folder()))
                    file.writelines(self.chunks())
                    file.flush()
            file.seek(0)
            yield file
