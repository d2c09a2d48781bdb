"""From the files, folders and patterns that a user names to an ordered list of files."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from gzattn.errors import GzattnError
from gzattn.lm.run_files import CHECKPOINT, RUN_FILES

PACK_SUFFIX = ".gzattn-pack"
_LITTER = {"__macosx", "__pycache__", "desktop.ini", "thumbs.db"}


@dataclass(frozen=True)
class SourceFile:
    name: str  # as the user would write it
    path: Path  # absolute
    root: Path  # the folder that the user named, or that the named file is in
    size: int
    times: tuple[int, int]  # of the last write and of the last change of any kind, in ns

    @classmethod
    def at(cls, path: Path, name: str, root: Path) -> "SourceFile":
        status = path.stat()
        return cls(name, path, root, status.st_size, (status.st_mtime_ns, status.st_ctime_ns))


@dataclass(frozen=True)
class Listing:
    sources: list[str]
    files: list[SourceFile]
    skipped: list[tuple[str, str]]  # (name, reason)


def absolute(path: str | Path) -> Path:
    """Links are kept: in a download cache only the link has a telling name."""
    return Path(os.path.abspath(os.path.expanduser(path)))


def check_file(path: Path) -> None:
    if not path.exists():
        raise GzattnError(f"{path} does not exist: check the name")
    if path.is_dir():
        raise GzattnError(f"{path} is a folder: name one file in it")
    if not path.is_file():
        raise GzattnError(f"{path} is a pipe or a device: save its content to a file first")


def find_files(sources: Sequence[str | Path]) -> Listing:
    """The files in the order of `sources`, and by name inside each. A file counts once."""
    if isinstance(sources, str | Path):
        sources = [sources]
    if not sources:
        raise GzattnError("no data given: name at least one file or folder")
    listing = Listing([str(source) for source in sources], [], [])
    seen: set[str] = set()
    for source in listing.sources:
        for match in _expand(source):
            root = absolute(match if match.is_dir() else match.parent)
            for path in _walk(match, seen, listing.skipped):
                listing.files.append(SourceFile.at(absolute(path), str(path), root))
    return listing


def _expand(source: str) -> list[Path]:
    path = Path(os.path.expanduser(source))
    if source and path.exists():  # a real name wins over a pattern: "notes [1].txt"
        if not path.is_dir():
            check_file(path)
        return [path]
    if "://" in source:
        raise GzattnError(f"{source} is a URL: download it first and name the file")
    # So does a real folder at the pattern's start: "books [2020]/*.txt"
    folder = next((up for up in path.parents if up.is_dir()), Path())
    pattern = os.path.join(glob.escape(str(folder)), *path.parts[len(folder.parts) :])
    matches = sorted(map(Path, glob.glob(pattern, recursive=True))) if source else []
    if not matches:
        problem = "matches no file" if glob.escape(source) != source else "does not exist"
        raise GzattnError(f"{source or repr(source)} {problem}: check the name")
    # `**` matches a folder and also what is in it.
    matched = set(matches)
    return [match for match in matches if matched.isdisjoint(match.parents)]


def _walk(path: Path, seen: set[str], skipped: list[tuple[str, str]]) -> Iterator[Path]:
    real = os.path.realpath(path)
    if real in seen:  # this also ends a loop of links
        skipped.append((str(path), "named or linked twice, and read once"))
        return
    seen.add(real)
    if path.name in RUN_FILES and path.with_name(CHECKPOINT).is_file():
        skipped.append((str(path), "part of a run"))  # --out may lie inside the data
    elif path.is_file():
        yield path
    elif path.is_dir():
        for child in sorted(path.iterdir(), key=lambda child: child.name):
            if PACK_SUFFIX in child.name:  # the cache may lie inside the data
                continue
            if child.name.startswith(".") or child.name.lower() in _LITTER:
                skipped.append((str(child), "hidden"))
            else:
                yield from _walk(child, seen, skipped)
    else:
        skipped.append((str(path), "a broken link, pipe or device"))


def some(names: Sequence[str]) -> str:
    shown = ", ".join(names[:3])
    return shown if len(names) <= 3 else f"{shown} and {len(names) - 3:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe_skipped(skipped: Iterable[tuple[str, str]]) -> list[str]:
    """One line per reason."""
    by_reason = defaultdict(list)
    for name, reason in skipped:
        by_reason[reason].append(name)
    return [f"skipped {some(names)} ({reason})" for reason, names in by_reason.items()]
