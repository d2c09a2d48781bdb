"""Opening one file in its format, which its name and its first bytes tell, or skipping it."""

import contextlib
import io
import re
import zlib
from collections.abc import Iterator
from typing import IO

from gzattn.errors import GzattnError
from gzattn.lm.data.archives import Opener, archive_kind
from gzattn.lm.data.decoding import NotText
from gzattn.lm.data.formats.base import BY_SUFFIX, FORMATS, Format, Text, Unclear
from gzattn.lm.data.naming import ARCHIVES, is_code, is_shard
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.sources import SourceFile
from gzattn.lm.data.streams import COMPRESSORS, Allowance, Damaged, Stream, plain_suffix

_POINTER = re.compile(
    rb"(version https://(git-lfs|hawser)\.github\.com/spec/|# xet version |/annex/objects/)"
)
_UNFINISHED = (".aria2", ".crdownload", ".download", ".incomplete", ".part", ".partial")
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)
_OTHER_PACKERS = re.compile(rb"\x04\x22\x4d\x18|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|\x1f\x9d|LZIP\x01")
_MARKUP = re.compile(r"\.(mdx?|markdown|rst|adoc|org|tex|x?html?|xml|ya?ml|toml|ini|cfg)")


class Skipped(Exception):
    def __init__(self, why: str, lost: int) -> None:
        super().__init__(why)
        self.lost = lost  # how many bytes of what may be the data go with the file


class _Placeholder(GzattnError):
    size = 0  # of the file that it stands for


@contextlib.contextmanager
def reading(
    file: SourceFile, opener: Opener, allowance: Allowance, options: ReadOptions
) -> Iterator[Format]:
    """The open file. What is wrong with it, here or in the block, stops or raises Skipped."""
    try:
        with opener() if file.size else io.BytesIO() as stored:
            yield (opened := _open(file, stored, allowance, options))
            allowance.spent += opened.stream.tell()
    except (NotText, GzattnError) as reason:
        if isinstance(reason, Unclear) and file.named:
            raise GzattnError(f"{file.name}: {reason}") from reason
        # Source trees hold broken and odd files on purpose, as fixtures.
        if isinstance(reason, GzattnError) and (file.named or not file.in_tree):
            raise
        why = str(reason).removeprefix(file.name).lstrip(",: ")
        if isinstance(reason, Unclear) and file.in_tree:  # one note for all of them
            why = "JSON or a table without the --field; --format text reads it as it is"
        if isinstance(reason, _Placeholder):
            raise Skipped(why, reason.size if is_shard(file.path) else 0) from reason
        fixture = type(reason) is NotText or is_shard(file.path)  # a picture, or odd records
        raise Skipped(why, 0 if file.in_tree and fixture else file.size) from reason


def _open(
    file: SourceFile, stored: IO[bytes], allowance: Allowance, options: ReadOptions
) -> Format:
    try:
        stream = Stream(stored, file.name, allowance)
    except Damaged:
        if not options.raw or file.path.suffix.lower() in COMPRESSORS:
            raise
        stream = Stream(stored, file.name, allowance, unpack=False)  # it may only begin alike
        if _surely_compressed(stream.head):
            raise
    if not file.size:
        return Text(stream, options)
    _refuse_unreadable(file.name, stream.head, options)
    opened = (FORMATS.get(options.format) or _detect(file, stream, options))(stream, options)
    misnamed = file.path.suffix.lower() in COMPRESSORS and not stream.compressor
    suspect = misnamed and options.format == "auto"
    if suspect and not (opened.head()[0] or re.match(opened.signature, stream.head, re.DOTALL)):
        raise Damaged(f"{file.name} is damaged (neither compressed nor text): get a new copy")
    return opened


def _surely_compressed(head: bytes) -> bool:
    """Of the signatures, only gzip's is short enough to occur by chance."""
    inflate = zlib.decompressobj(wbits=31)
    try:
        return len(inflate.decompress(head, 4096)) == 4096 or inflate.eof
    except zlib.error:
        return not head.startswith(b"\x1f\x8b")


def _refuse_unreadable(name: str, head: bytes, options: ReadOptions) -> None:
    """What holds no text as it is, so that --raw alone must not take its bytes."""
    if len(head) < 1024 and _POINTER.match(head):
        error = _Placeholder(
            f"{name} is a placeholder for a file that was never downloaded: fetch it, say with "
            "`git lfs pull`, or leave it out with --exclude"
        )
        if size := re.search(rb"(?:size[ =]+|-s)(\d{1,18})", head):
            error.size = int(size[1])
        raise error
    web_page = _WEB_PAGE.match(head) and plain_suffix(name) in (*BY_SUFFIX, *ARCHIVES)
    if options.format == "auto" and (web_page or name.lower().endswith(_UNFINISHED)):
        raise GzattnError(
            f"{name} looks like an unfinished download: fetch it again, leave it out with "
            "--exclude, or name its --format if it is whole"
        )
    if options.raw and options.format == Text.name:
        return
    if _OTHER_PACKERS.match(head) or name.lower().endswith((".br", ".lzma")):
        raise NotText("compressed, but not with gzip, bzip2, xz, Zstandard or zip: unpack it first")
    if archive_kind(head):
        raise NotText(
            "a zipped format such as an office document, or an archive inside an archive or a "
            "source tree: save it as text or CSV, or unpack it"
        )


def _detect(file: SourceFile, stream: Stream, options: ReadOptions) -> type[Format]:
    """A signature decides; then a suffix that can be trusted; then the start of the text."""
    for kind in FORMATS.values():
        if re.match(kind.signature, stream.head, re.DOTALL):
            return kind
    suffix = plain_suffix(file.name)
    if (named := BY_SUFFIX.get(suffix)) and named.trusts_suffix:
        return named
    if suffix in (".svg", ".eps") and not options.raw:
        raise NotText("image")
    code = is_code(file.path) and suffix != ".jl"  # Julia, but also Scrapy's JSON Lines
    if code or _MARKUP.fullmatch(suffix):
        return Text
    head = Text(stream, options).head()
    sniffed = (kind(stream, options).sniff(*head) for kind in FORMATS.values())
    return next(filter(None, sniffed), named or Text)
