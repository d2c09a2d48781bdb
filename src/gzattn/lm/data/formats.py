"""Telling a file's format from its name and its first bytes."""

import json
import re
from pathlib import PurePath

from gzattn.errors import GzattnError
from gzattn.lm.data.archives import archive_kind
from gzattn.lm.data.decoding import NotText
from gzattn.lm.data.json_files import DECODER, runs_out
from gzattn.lm.data.layout import ARCHIVES, is_code
from gzattn.lm.data.options import FORMAT_BY_SUFFIX, ReadOptions
from gzattn.lm.data.records import MISSING, field_names, lacks, look_up
from gzattn.lm.data.streams import plain_suffix
from gzattn.lm.data.tables import find_layout

_POINTER = re.compile(
    rb"(version https://(git-lfs|hawser)\.github\.com/spec/|# xet version |/annex/objects/)"
)
_UNFINISHED = (".aria2", ".crdownload", ".download", ".incomplete", ".part", ".partial")
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)
_OTHER_PACKERS = re.compile(rb"\x04\x22\x4d\x18|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|\x1f\x9d|LZIP\x01")
_ARROW = re.compile(rb"ARROW1\0\0|\xff{4}...\0\x10\0\0\0", re.DOTALL)
_NOTEBOOK = re.compile(r'\{\s*("nbformat"\s*:|"cells"\s*:\s*\[\s*\{.*?"cell_type")', re.DOTALL)
_MARKUP = re.compile(r"\.(mdx?|markdown|rst|adoc|org|tex|x?html?|xml|ya?ml|toml|ini|cfg)")
_OBJECT = re.compile(r'(\[\s*)?(?=\{\s*")')


class Unclear(NotText):
    """Stops the command if the user named the file. In a folder, the file is skipped."""


class Placeholder(GzattnError):
    def __init__(self, message: str, size: int) -> None:
        super().__init__(message)
        self.size = size  # of the file that it stands for


def refuse_unreadable(name: str, head: bytes, options: ReadOptions) -> None:
    """What holds no text as it is, so that --raw alone must not take its bytes."""
    if len(head) < 1024 and _POINTER.match(head):
        size = re.search(rb"(?:size[ =]+|-s)(\d{1,18})", head)
        raise Placeholder(
            f"{name} is a placeholder for a file that was never downloaded: fetch it, say with "
            "`git lfs pull`, or leave it out with --exclude",
            int(size[1]) if size else 0,
        )
    web_page = _WEB_PAGE.match(head) and plain_suffix(name) in (*FORMAT_BY_SUFFIX, *ARCHIVES)
    if options.format == "auto" and (web_page or name.lower().endswith(_UNFINISHED)):
        raise GzattnError(
            f"{name} looks like an unfinished download: fetch it again, leave it out with "
            "--exclude, or name its --format if it is whole"
        )
    if options.raw and options.format == "text":
        return
    if _OTHER_PACKERS.match(head) or name.lower().endswith((".br", ".lzma")):
        raise NotText("compressed, but not with gzip, bzip2, xz, Zstandard or zip: unpack it first")
    if archive_kind(head):
        raise NotText(
            "a zipped format such as an office document, or an archive inside an archive or a "
            "source tree: save it as text or CSV, or unpack it"
        )


def binary_format(name: str, head: bytes) -> str | None:
    if head.startswith(b"PAR1\x15"):
        return "parquet"
    if _ARROW.match(head):
        return "arrow"
    named = FORMAT_BY_SUFFIX.get(plain_suffix(name))
    return named if named in ("parquet", "arrow") else None


def text_format(name: str, head: str, complete: bool, options: ReadOptions) -> str:
    """`head` is the start of the decoded file, or all of it if `complete`."""
    suffix = plain_suffix(name)
    named = FORMAT_BY_SUFFIX.get(suffix)
    if suffix in (".svg", ".eps") and not options.raw:
        raise NotText("image")
    code = is_code(PurePath(name)) and suffix != ".jl"  # Julia, but also Scrapy's JSON Lines
    if named in ("csv", "notebook") or code or _MARKUP.fullmatch(suffix):
        return named or "text"
    start = head.lstrip()
    if _NOTEBOOK.match(start):
        return "notebook"
    if found := _json_format(start, complete, options.field, named):
        return found
    if named == "json" and start:
        if options.raw:
            return "text"
        raise Unclear("JSON, but not records; --format text reads it as it is")
    if named:
        return named
    if re.match(r"[^\n]*[,\t;|]", start) and (table := find_layout(head, complete, options.field)):
        if table.evident and not table.columns:
            raise without_field("a table", options.field, table.names)
        if table.evident:
            return "csv"
    return "text"


def _json_format(text: str, complete: bool, field: str, named: str | None) -> str | None:
    if not (opening := _OBJECT.match(text)):
        return None
    try:
        record, end = DECODER.raw_decode(text, opening.end())
    except json.JSONDecodeError as error:
        if runs_out(error) and not complete:  # a record longer than the head
            return "json" if opening[1] or "\n" in text else "jsonl"
        if named == "json" or (named is None and f'"{field}"' in text[: error.pos]):
            raise Unclear(
                f"begins like JSON, but line {error.lineno} is broken: mend it, "
                "or pass --format text"
            ) from error
        return None
    except RecursionError:
        return None
    kind = "json" if opening[1] or "\n" in text[:end] else "jsonl"
    if named == "jsonl":
        return kind
    if not named and not opening[1] and text[end:].lstrip("\ufeff \t\r\n")[:1] not in ("", "{"):
        if look_up(record, field) is MISSING:
            return None  # say, a page that begins with its settings
        raise Unclear("begins as JSON Lines and goes on as text: pass --format text or jsonl")
    if look_up(record, field) is MISSING:
        raise without_field("JSON", field, list(field_names(record)))
    return kind


def without_field(kind: str, field: str, names: list[str]) -> Unclear:
    return Unclear(f"{kind} with {lacks(field, names)}, or pass --format text to read all of it")
