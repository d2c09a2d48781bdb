"""From a file's bytes to text: byte-order marks, code pages, line ends, and what is not text."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator

from gzattn.errors import GzattnError

# Gives a file's bytes from the start each time. Only the last chunk may be short.
Chunks = Callable[[], Iterator[bytes]]

BOM = "\ufeff"
# UTF-32's mark begins as UTF-16's does.
_MARKED = ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_SNIFF_BYTES = 8192
_CONTROLS = frozenset(map(chr, range(32))) - frozenset("\b\t\n\v\f\r\x1a\x1b")
# Formats that can begin with kilobytes of harmless-looking bytes.
_SIGNATURES = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a", b"PK\x03\x04")
_NETPBM = re.compile(rb"P[4-6]\s+(#.*\n)*\d+\s+\d+\s")  # a bright picture has no control codes


class NotText(Exception):
    """The file is to be skipped. The message says why, and is shared by all files like it."""


def normalise(text: str) -> str:
    return text.lstrip(BOM).replace("\r\n", "\n").replace("\r", "\n")


def encode(text: str, where: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise GzattnError(
            f"{where}: \\u{ord(text[error.start]):04x} is half of a surrogate pair, "
            "not a character: mend or remove it"
        ) from error


def choose_encoding(chunks: Chunks, named: str) -> str:
    """A byte-order mark decides. Without one it is UTF-8, or `named` if the file needs that."""
    head = next(chunks(), b"")[:_SNIFF_BYTES]
    if marked := [encoding for encoding in _MARKED if head.startswith(BOM.encode(encoding))]:
        return marked[0]
    named = codecs.lookup(named or "utf-8").name.removesuffix("-sig")
    wide = named.startswith(("utf-16", "utf-32"))
    if _is_binary(head):  # as UTF-16, UTF-32 and ISO-2022 can be, taken byte by byte
        text = head.decode(named, "replace")[:-1] if wide or "2022" in named else "\0"
        if "\ufffd" in text or not _CONTROLS.isdisjoint(text):
            raise NotText(
                "not text; --raw reads binary data, and UTF-16 needs a mark or --encoding"
            )
        return named
    if named == "utf-8":
        return named
    try:
        plain = {text.isascii() for text in codecs.iterdecode(chunks(), "utf-8")}
    except UnicodeDecodeError:
        return named
    # ISO-2022 and UTF-7 spell every character in ASCII.
    return named if all(plain) and named.startswith(("iso2022", "utf-7", "hz")) else "utf-8"


def preview(head: bytes, named: str) -> str:
    """The start of a file as text, good enough to tell its format. Nothing if it is not text."""
    try:
        return normalise(head.decode(choose_encoding(lambda: iter([head]), named), "replace"))
    except (NotText, UnicodeError):  # a few codecs cannot replace
        return ""


def decode(
    chunks: Iterable[bytes], encoding: str, name: str, keep_line_ends: bool = False
) -> Iterator[str]:
    """The text, piece by piece, without a byte-order mark and with LF line ends."""
    newlines = io.IncrementalNewlineDecoder(None, translate=not keep_line_ends)
    line, started = 1, False
    try:
        for text in codecs.iterdecode(chunks, encoding):
            if text := newlines.decode(text if started else text.lstrip(BOM)):
                line, started = line + text.count("\n"), True
                yield text
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise GzattnError(
            f"{name}, line {line}: not valid {encoding}; repair it, name its encoding as in "
            "--encoding cp1252 or --encoding utf-16-le, or pass --raw for the bytes as they are"
        ) from error
    if rest := newlines.decode("", final=True):
        yield rest


def _is_binary(head: bytes) -> bool:
    if head.startswith(_SIGNATURES) or head[257:263] in (b"ustar\0", b"ustar "):
        return True
    if head[4:10] == b'\0\0\0\0{"':  # safetensors: a length, then kilobytes of JSON
        return True
    if (b"\0" in head or _NETPBM.match(head)) and "\ufffd" in head.decode(errors="replace")[:-1]:
        return True
    controls = sum(head.count(ord(control)) for control in _CONTROLS)
    return controls > max(1, len(head) // 50)
