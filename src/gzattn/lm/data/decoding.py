"""From a file's bytes to text, and refusing what is not text."""

import codecs
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from gzattn.errors import GzattnError

BOM = "\ufeff"
_MARKED = ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # the longer mark first
_CONTROL = re.compile(r"[\0-\x07\x10-\x19\x1c-\x1f]")
# PDF, pictures and safetensors can begin with kilobytes of harmless-looking bytes.
_BINARY = re.compile(
    rb'%PDF-|\x89PNG|\xff\xd8\xff|GIF8[79]a|P[56]\s+(#.*\n)*(\d+\s+){3}[^ -~]|(?s:.{4})\0{4}\{"'
)
_ISO_2022 = re.compile(r"\x1b\$[@AB()*+]")  # valid UTF-8, but it shifts to other characters
_REMEDY = (
    "name its encoding, as in --encoding cp1252, utf-16-le or iso2022_jp, or pass --raw for the "
    "bytes as they are"
)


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


def encoding_of(chunks: Iterable[bytes], named: str) -> str:
    """`named` is only for a file that needs it: one without a mark that is not UTF-8."""
    chunks = iter(chunks)
    head, named = next(chunks, b""), codecs.lookup(named or "utf-8").name.removesuffix("-sig")
    if marked := [encoding for encoding in _MARKED if head.startswith(BOM.encode(encoding))]:
        return marked[0]
    if named == "utf-8" or (
        named.startswith(("utf-16", "utf-32")) and _CONTROL.search(str(head, "latin-1"))
    ):
        return named
    try:
        plain = {x.isascii() for x in codecs.iterdecode(itertools.chain([head], chunks), "utf-8")}
    except UnicodeDecodeError:
        return named
    # ISO-2022 and UTF-7 spell every character in ASCII.
    return named if all(plain) and named.startswith(("iso2022", "utf-7", "hz")) else "utf-8"


def preview(head: bytes, named: str) -> str:
    """The start of a file as text, good enough to tell its format. Binary data raises NotText."""
    text = head.decode(encoding_of([head], named), "replace")
    start = text[:8192]
    garbled = "\0" in start and "\ufffd" in start[:-1]
    controls = len(_CONTROL.findall(start)) > max(1, len(start) // 50)
    if not text.startswith(BOM) and (garbled or controls or _BINARY.match(head)):
        raise NotText("not text; --raw reads binary data, and UTF-16 needs a mark or --encoding")
    return normalise(text)


def decode(
    chunks: Iterable[bytes], encoding: str, name: str, keep_line_ends: bool = False
) -> Iterator[str]:
    """The text, piece by piece, without a byte-order mark and with LF line ends."""
    newlines = io.IncrementalNewlineDecoder(None, translate=not keep_line_ends)
    line, started = 1, False
    try:
        for text in codecs.iterdecode(chunks, encoding):
            if "\x1b" in text and _ISO_2022.search(text):
                raise GzattnError(f"{name} has the escape codes of ISO-2022: {_REMEDY}")
            if text := newlines.decode(text if started else text.lstrip(BOM)):
                line, started = line + text.count("\n"), True
                yield text
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise GzattnError(f"{name}, line {line}: not valid {encoding}; {_REMEDY}") from error
    if rest := newlines.decode("", final=True):
        yield rest
