"""From a file's bytes to text, and refusing what is not text in the encoding that was named."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator

from gzattn.errors import GzattnError

BOM = "\ufeff"
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_CONTROL = re.compile(r"[\0-\x07\x10-\x19\x1c-\x1f]")
# PDF, pictures and safetensors can begin with kilobytes of harmless-looking bytes.
_BINARY = re.compile(
    rb'%PDF-|\x89PNG|\xff\xd8\xff|GIF8[79]a|P[56]\s+(#.*\n)*(\d+\s+){3}[^ -~]|(?s:.{4})\0{4}\{"'
)
_ISO_2022 = re.compile(r"\x1b\$[@AB()*+]")  # valid UTF-8, but it shifts to other characters
_REMEDY = (
    "name its encoding, as in --encoding utf-16, cp1252 or iso2022_jp; if the files differ, save "
    "them all as UTF-8; or pass --raw for the bytes as they are"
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


def preview(head: bytes, encoding: str, name: str) -> str:
    """The start of a file as text, good enough to tell its format. Binary data raises NotText."""
    text, codec = head.decode(encoding, "replace"), codecs.lookup(encoding).name
    start, marked = text[:8192], head.startswith((codecs.BOM_UTF8, *_WIDE_MARKS))
    garbled = "\0" in start and "\ufffd" in start[:-1]
    controls = len(_CONTROL.findall(start)) > max(1, len(start) // 50)
    if not marked and (garbled or controls or _BINARY.match(head)):
        raise NotText("not text; --raw reads binary data, and UTF-16 needs --encoding")
    # A wrong codec need not fail: a code page decodes nearly anything, and UTF-16 takes UTF-32.
    wrong = head.startswith(_WIDE_MARKS) and text.startswith(("\ufffd", "\0"))
    if not codec.startswith("utf-"):
        utf8 = head.decode(errors="replace").removesuffix("\ufffd")
        wrong = marked or not (utf8.isascii() or "\ufffd" in utf8)
    if wrong:
        raise GzattnError(f"{name} is in a Unicode encoding, and not in {encoding}: {_REMEDY}")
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
