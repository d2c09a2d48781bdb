"""A file's bytes, unpacked if they are compressed, and the limits on them."""

import bz2
import contextlib
import functools
import gzip
import io
import lzma
import re
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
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
CHUNK_BYTES = 2**20
_PIECE_BYTES = 2**16  # of compressed bytes


class _Concatenation(io.RawIOBase):
    """All the compressed streams in a file. Nothing but zeros may lie between or after them.

    `bz2.open` and `lzma.open` end in silence where no valid stream follows at once.
    """

    def __init__(self, file: IO[bytes], decompressor: Callable[[], Any]) -> None:
        self._file, self._decompressor = file, decompressor
        self._rewind()

    def _rewind(self) -> None:
        self._file.seek(0)
        self._stream, self._position = self._decompressor(), 0

    def readinto(self, buffer: Any) -> int:
        content = b""
        while not content:
            data = b""
            if self._stream.eof:
                data = self._stream.unused_data
                while not (data := data.lstrip(b"\0")):
                    if not (data := self._file.read(_PIECE_BYTES)):
                        return 0
                self._stream = self._decompressor()
            elif self._stream.needs_input and not (data := self._file.read(_PIECE_BYTES)):
                raise EOFError("it ends inside a compressed stream")
            content = self._stream.decompress(data, len(buffer))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (target := offset + (self._position if whence else 0)) < self._position:
            self._rewind()
        while self._position < target and self.read(min(target - self._position, CHUNK_BYTES)):
            pass
        return self._position

    def readable(self) -> bool:
        return True

    seekable = readable


def _every_stream(decompressor: Callable[[], Any]) -> Callable[[IO[bytes]], Any]:
    return lambda file: io.BufferedReader(_Concatenation(file, decompressor))


_LONG = {zstd.DecompressionParameter.window_log_max: 31}  # what `zstd --long=31` writes
_XZ = functools.partial(lzma.LZMADecompressor, lzma.FORMAT_XZ)
COMPRESSORS: dict[str, tuple[bytes, Callable[..., Any]]] = {  # by suffix: signature and opener
    ".gz": (rb"\x1f\x8b\x08", gzip.open),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", _every_stream(bz2.BZ2Decompressor)),
    ".xz": (rb"\xfd7zXZ\x00", _every_stream(_XZ)),
    ".zst": (rb"\x28\xb5\x2f\xfd|[P-_]\x2a\x4d\x18", functools.partial(zstd.open, options=_LONG)),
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

    def __init__(
        self,
        file: IO[bytes],
        name: str,
        allowance: Allowance,
        unpack: bool = True,
        ahead: int | None = None,  # how long `head` is, if not one chunk
    ) -> None:
        self.name, self.allowance, self.stored = name, allowance, file
        self.file, self.compressor = file, ""
        self.seek(0)
        self.head = self.read(ahead or CHUNK_BYTES)
        for suffix, (signature, opener) in COMPRESSORS.items():
            if unpack and re.match(signature, self.head):
                self.seek(0)
                self.file, self.compressor = opener(file), suffix
                self.head = self.read(ahead or CHUNK_BYTES)
                break

    def read(self, size: int) -> bytes:
        with reporting_damage(self.name):
            data = self.file.read(size)
        self.allowance.check(self.tell())
        return data

    def seek(self, position: int) -> None:
        """Going back in compressed bytes means unpacking them from the start."""
        with reporting_damage(self.name):
            self.file.seek(position)

    def tell(self) -> int:
        return self.file.tell()

    def chunks(self) -> Iterator[bytes]:
        """From the start, each time."""
        self.seek(len(chunk := self.head))
        while chunk:
            yield chunk
            chunk = self.read(CHUNK_BYTES)

    @contextlib.contextmanager
    def whole(self) -> Iterator[IO[bytes]]:
        """For a library that jumps about. Compressed bytes are unpacked into a nameless file."""
        if not self.compressor:
            self.seek(0)
            yield self.file
            return
        with contextlib.ExitStack() as stack:
            with writing_cache():
                copy = stack.enter_context(tempfile.TemporaryFile(dir=cache_folder()))
                copy.writelines(self.chunks())
                copy.seek(0)
            yield copy
