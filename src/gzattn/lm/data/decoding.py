"""From a file's bytes to text: byte-order marks, code pages, line ends, and what is not text."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator

from gzattn.errors import GzattnError

# Gives a file's bytes from the start each time. Only the last chunk may be short.
Chunks = Callable[[], Iterator[bytes]]

BOM = "\ufeff"
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # UTF-32's mark begins as UTF-16's
_SNIFF_BYTES = 8192
_CONTROLS = frozenset(map(chr, range(32))) - frozenset("\b\t\n\v\f\r\x1a\x1b")
# Formats that can begin with kilobytes of harmless-looking bytes.
_SIGNATURES = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a", b"PK\x03\x04")
_NETPBM = re.compile(rb"P[4-6]\s+(#.*\n)*\d+\s+\d+\s")  # a bright picture has no control codes
# These encodings are valid UTF-8 too, so only their escape codes give them away.
_ISO_2022 = {b"\x1b$B": "iso2022_jp", b"\x1b$@": "iso2022_jp", b"\x1b$)C": "iso2022_kr"}
# A code page does not spell this many bytes of valid multi-byte UTF-8 by accident.
_SURELY_UTF8 = 32
_VALID_PER_INVALID = 8  # nor this many for each invalid one


class NotText(Exception):
    """The file is to be skipped. The message says why, and is shared by all files like it."""


class _Undecodable(GzattnError):
    def __init__(self, message: str, surely_utf8: bool) -> None:
        super().__init__(message)
        self.surely_utf8 = surely_utf8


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


def choose_encoding(chunks: Chunks, name: str, fallback: str) -> str:
    """A byte-order mark decides; then UTF-8, if the file is valid as that; then `fallback`.

    In that order one `--encoding` reads a folder that mixes UTF-8 with a code page.
    """
    head = next(chunks(), b"")[:_SNIFF_BYTES]
    for encoding in ("utf-8", *_WIDE):
        if head.startswith(BOM.encode(encoding)):
            return encoding
    fallback = fallback and codecs.lookup(fallback).name.removesuffix("-sig")
    binary = _is_binary(head)  # as UTF-16 and UTF-32 are, taken byte by byte
    if binary and (wide := _unmarked_wide(head)):
        if not fallback.startswith(("utf-16", "utf-32")):
            raise GzattnError(
                f"{name} has no byte-order mark and looks like {wide}: pass --encoding {wide}, "
                "or --raw if it is binary data"
            )
        return fallback if fallback in _WIDE else wide
    if fallback in ("utf-16", "utf-32"):
        fallback += "-le"
    escaped = next((encoding for code, encoding in _ISO_2022.items() if code in head), None)
    if escaped and head.isascii() and b"\0" not in head:
        if not fallback.startswith(("iso2022", "utf-8")):
            raise GzattnError(
                f"{name} has the escape codes of {escaped}: pass --encoding {escaped}, "
                "or --encoding utf-8 to keep them"
            )
        binary = False  # Korean shifts in and out with control codes
    if binary:
        if fallback in _WIDE and _wide_text(head, fallback):  # a script without spaces
            return fallback
        raise NotText("not text; --raw reads binary data")
    if fallback in ("", "utf-8"):
        return "utf-8"
    try:
        only_ascii = False not in {text.isascii() for text in decode(chunks(), "utf-8", name)}
    except _Undecodable as error:
        if error.surely_utf8:
            raise
        return fallback
    # ISO-2022 and UTF-7 spell every character in ASCII.
    return fallback if only_ascii and fallback.startswith(("iso2022", "utf-7", "hz")) else "utf-8"


def preview(head: bytes, fallback: str) -> str:
    """The start of a file as text, good enough to tell its format. Nothing if it is not text."""
    try:
        encoding = choose_encoding(lambda: iter([head]), "", fallback)
    except NotText:
        return ""
    except GzattnError:  # decoding the file will say so
        encoding = "utf-8"
    try:
        return normalise(head.decode(encoding, "replace"))
    except UnicodeError:  # a few codecs cannot replace
        return ""


def decode(
    chunks: Iterable[bytes], encoding: str, name: str, keep_line_ends: bool = False
) -> Iterator[str]:
    """The text, piece by piece, without a byte-order mark and with LF line ends."""
    decoder = codecs.getincrementaldecoder(encoding)()
    newlines = io.IncrementalNewlineDecoder(None, translate=not keep_line_ends)
    consumed = characters = 0
    line = 1
    started = marked = False
    pending = (chunk for chunk in chunks if chunk)
    while True:
        chunk = next(pending, b"")
        marked = marked or (consumed == 0 and chunk.startswith(codecs.BOM_UTF8))
        consumed += len(chunk)
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            offset = consumed - len(error.object) + error.start
            before = error.object[: error.start].decode(encoding, "replace")
            line += newlines.decode(before, final=True).count("\n")
            multibyte = offset - characters - len(before)
            rest = error.object[error.start :]
            surely_utf8 = encoding == "utf-8" and (marked or _is_mostly_utf8(multibyte, rest))
            raise _explain(error, encoding, f"{name}, line {line}", offset, surely_utf8) from error
        characters += len(text)
        text = newlines.decode(text if started else text.lstrip(BOM), final=not chunk)
        if text:
            started = True
            line += text.count("\n")
            yield text
        if not chunk:
            return


def _is_mostly_utf8(continuations: int, rest: bytes) -> bool:
    """`continuations` counts the valid continuation bytes before `rest`, which begins badly."""
    if continuations >= _SURELY_UTF8:
        return True
    text = rest.decode(errors="replace")
    return continuations + len(rest) - len(text) >= _VALID_PER_INVALID * text.count("\ufffd")


def _explain(
    error: UnicodeDecodeError, encoding: str, where: str, offset: int, surely_utf8: bool
) -> _Undecodable:
    data, at = error.object, error.start
    if surely_utf8 or encoding in _WIDE:
        remedy = (
            "though the text around it is, so the file is damaged or mixes encodings: "
            "repair it, or pass --raw"
        )
    else:
        guess = _suggest(data[max(0, at - _SNIFF_BYTES) :])
        remedy = (
            f"and the encoding may be {guess}: pass --encoding {guess} or the one you know it to be"
            if guess
            else "and no other encoding fits well: name it with --encoding"
        ) + ", or --raw for the bytes as they are"
    return _Undecodable(
        f"{where}: byte 0x{data[at]:02x} at offset {offset} is not valid {encoding}, {remedy}",
        surely_utf8,
    )


def _suggest(data: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # Lines of plain ASCII say nothing, and in a Western book they are nearly all there is.
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    matches = from_bytes(sample)
    if (best := matches.best()) is None:
        return None
    # Many code pages fit a few accents equally well; of those, name the commonest.
    for match in matches:
        if "cp1252" in match.could_be_from_charset and match.chaos <= best.chaos:
            return "cp1252"
    return best.encoding


def _valid_start(head: bytes, encoding: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeDecodeError:
        return None


def _wide_text(head: bytes, encoding: str) -> str | None:
    text = _valid_start(head, encoding)
    return text if text and _CONTROLS.isdisjoint(text) else None


def _unmarked_wide(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if `head` read as that has spaces or line ends and no control codes."""
    if b"\0" not in head:
        return None
    spaces = {}
    for encoding in _WIDE:
        if text := _wide_text(head, encoding):
            count = text.count(" ") + text.count("\n")
            if count * 200 >= len(text):
                spaces[encoding] = count
    return max(spaces, key=spaces.__getitem__, default=None)


def _is_binary(head: bytes) -> bool:
    if head.startswith(_SIGNATURES) or head[257:263] in (b"ustar\0", b"ustar "):
        return True
    if head[4:10] == b'\0\0\0\0{"':  # safetensors: a length, then kilobytes of JSON
        return True
    if (b"\0" in head or _NETPBM.match(head)) and _valid_start(head, "utf-8") is None:
        return True
    controls = sum(head.count(ord(control)) for control in _CONTROLS)
    return controls > max(1, len(head) // 50)
