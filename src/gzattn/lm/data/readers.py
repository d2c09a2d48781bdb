"""Opening one file in its format, which its name and its first bytes tell, or skipping it."""

import contextlib
import re
from collections.abc import Iterator

from gzattn.errors import GzattnError
from gzattn.lm.data.archives import Opener, archive_kind
from gzattn.lm.data.decoding import NotText
from gzattn.lm.data.format import BY_SUFFIX, FORMATS, Format, Text, Unclear
from gzattn.lm.data.naming import ARCHIVES, is_code, is_shard
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.sources import SourceFile
from gzattn.lm.data.streams import COMPRESSORS, Allowance, Stream, plain_suffix

_POINTER = re.compile(
    rb"(version https://(git-lfs|hawser)\.github\.com/spec/|# xet version |/annex/objects/)"
)
_UNFINISHED = (".aria2", ".crdownload", ".download", ".incomplete", ".part", ".partial")
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)
_OTHER_PACKERS = re.compile(rb"\x04\x22\x4d\x18|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|\x1f\x9d|LZIP\x01")
_MARKUP = re.compile(r"\.(mdx?|markdown|rst|adoc|org|tex|x?html?|xml|ya?ml|toml|ini|cfg)")


class Unreadable(Exception):
    """Its arguments are the reason, and how many bytes of what may be the data go with the file."""


class _Placeholder(GzattnError):
    pass


@contextlib.contextmanager
def reading(
    file: SourceFile, opener: Opener, allowance: Allowance, options: ReadOptions
) -> Iterator[Format]:
    """The open file. What is wrong with it, here or in the block, stops or raises Unreadable."""
    if not file.size:
        raise Unreadable("empty", 0)
    try:
        with opener() as stored:
            stream = Stream(stored, file.name, allowance)
            _refuse_unreadable(file.name, stream.head, options)
            yield (FORMATS.get(options.format) or _detect(file, stream, options))(stream, options)
            allowance.spent += stream.size
    except (NotText, GzattnError) as reason:
        if isinstance(reason, Unclear) and file.named:
            raise GzattnError(f"{file.name}: {reason}") from reason
        # Source trees hold broken and odd files on purpose, as fixtures.
        missing = isinstance(reason, _Placeholder) and is_shard(file.path)
        if isinstance(reason, GzattnError) and (file.named or missing or not file.in_tree):
            raise
        why = str(reason).removeprefix(file.name).lstrip(",: ")
        if isinstance(reason, Unclear) and file.in_tree:  # one note for all of them
            why = "JSON or a table without the --field; --format text reads it as it is"
        fixture = type(reason) is NotText or is_shard(file.path)  # a picture, or odd records
        raise Unreadable(why, 0 if file.in_tree and fixture else file.size) from reason


def _refuse_unreadable(name: str, head: bytes, options: ReadOptions) -> None:
    """What holds no text as it is, so that --raw alone must not take its bytes."""
    if len(head) < 1024 and _POINTER.match(head):
        raise _Placeholder(
            f"{name} is a placeholder for a file that was never downloaded: fetch it, say with "
            "`git lfs pull`, or leave it out with --exclude"
        )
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
    """A signature decides; then the suffix; then the start of the text."""
    for kind in FORMATS.values():
        if re.match(kind.signature, stream.head, re.DOTALL):
            return kind
    suffix = plain_suffix(file.name)
    try:
        head = Text(stream, options).head()
    except (NotText, GzattnError) as error:  # the format's reader will say so, if it needs text
        if type(error) is NotText and file.path.suffix.lower() in COMPRESSORS and not stream.unpack:
            raise GzattnError(
                f"{file.name} is damaged (neither compressed nor text): get a new copy"
            ) from error
        head = ""
    if suffix in BY_SUFFIX:
        return BY_SUFFIX[suffix]
    if suffix in (".svg", ".eps") and not options.raw:
        raise NotText("image")
    code = is_code(file.path) and suffix != ".jl"  # Julia, but also Scrapy's JSON Lines
    if code or _MARKUP.fullmatch(suffix):
        return Text
    return next((kind for kind in FORMATS.values() if kind(stream, options).sniff(head)), Text)
