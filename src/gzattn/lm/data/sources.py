"""Walking the files, folders and patterns that a user names, and telling what was passed over."""

import glob
import io
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from gzattn.errors import GzattnError
from gzattn.lm.data.cache_folder import PACK_SUFFIX
from gzattn.lm.data.patterns import EXCLUDED, IGNORED, Patterns
from gzattn.lm.data.stdin import COPY_SUFFIX
from gzattn.lm.run_files import CHECKPOINT, RUN_FILES

_LITTER = {"__macosx", "__pycache__", "desktop.ini", "thumbs.db"}
_MAX_REASONS = 12


@dataclass(frozen=True)
class SourceFile:
    name: str  # as the user would write it
    path: Path  # absolute; for a member, as if its archive were a folder
    root: Path  # the folder that the user named, or that the named file is in; or the archive
    start: Path  # the folder from which --include and --exclude count
    size: int
    times: tuple[int, int]  # of the last write and of the last change of any kind, in ns
    loose: bool = False  # not found in a folder
    named: bool = False  # nor by a pattern
    in_tree: bool = False  # of source code
    role: str = "train"
    archive: "SourceFile | None" = None
    position: int = 0  # in the archive
    content: bytes | None = None  # if it is in memory, and not at `path`

    @classmethod
    def at(cls, path: Path, name: str, root: Path, start: Path, loose: bool) -> "SourceFile":
        status = path.stat()
        times = status.st_mtime_ns, status.st_ctime_ns
        return cls(name, path, root, start, status.st_size, times, loose)

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    @property
    def state(self) -> tuple[str, int, tuple[int, int]]:
        return str(self.path), self.size, self.times


@dataclass
class Listing:
    sources: list[str]
    files: list[SourceFile]
    skipped: list[tuple[str, str]]  # (name, reason)
    lost: list[tuple[str, str, int]]  # (name, reason, bytes): left out, though it may be the data


def absolute(path: str | Path) -> Path:
    """Links are kept: in a download cache only the link has a telling name."""
    return Path(os.path.abspath(os.path.expanduser(path)))


def shown(source: str) -> str:
    return "standard input" if source.endswith(COPY_SUFFIX) else source


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name.lower() in _LITTER


def check_file(path: Path) -> None:
    if not path.exists():
        raise GzattnError(f"{path} does not exist: check the name")
    if path.is_dir():
        raise GzattnError(f"{path} is a folder: name one file in it")
    if not path.is_file():
        raise GzattnError(f"{path} is a pipe or a device: pipe its content in, and name - instead")


def expand(source: str) -> tuple[Path, list[Path]]:
    """The folder that all of `source` lies in, and the files and folders that it names."""
    path = Path(os.path.expanduser(source))
    if source and path.exists():  # a real name wins over a pattern: "notes [1].txt"
        if path.is_dir():
            return absolute(path), [path]
        check_file(path)
        return absolute(path).parent, [path]
    if source.endswith(COPY_SUFFIX):
        raise GzattnError(
            f"the run read standard input, and the copy of that, {source}, is gone: "
            "pipe the same data in again and name - in its place"
        )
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
    start = os.path.commonpath([absolute(folder), *map(absolute, matches)])  # `*/../..` climbs
    return Path(start), [match for match in matches if matched.isdisjoint(match.parents)]


class Walk:
    """The files at or below `top` in order of name, but for those whose real path is `known`."""

    def __init__(self, top: Path, start: Path, exclude: Patterns, known: set[str]) -> None:
        self.top, self._start, self._exclude, self._known = top, start, exclude, known
        self._root = absolute(top if top.is_dir() else top.parent)

    def run(self, ignore: Patterns | None) -> None:
        """Starts afresh. With None, no .gitignore is read."""
        self.files: list[SourceFile] = []
        self.skipped: list[tuple[str, str]] = []
        self.seen: set[str] = set()
        self._visit(self.top, ignore)

    def _visit(self, path: Path, ignore: Patterns | None) -> None:
        real, full, is_folder = os.path.realpath(path), absolute(path), path.is_dir()
        name = shown(str(path))
        if full != self._start and self._exclude.covers(full, is_folder, self._start):
            return self.skipped.append((name, EXCLUDED))
        is_link = path.is_symlink()  # to git, no folder
        if ignore and path != self.top and ignore.match(full, is_folder and not is_link):
            return self.skipped.append((name, IGNORED))
        if real in self.seen or real in self._known:  # this also ends a loop of links
            return self.skipped.append((name, "named or linked twice, and read once"))
        self.seen.add(real)
        if path.name in RUN_FILES and path.with_name(CHECKPOINT).is_file():
            self.skipped.append((name, "part of a run"))  # --out may lie inside the data
        elif path.is_file():
            self.files.append(SourceFile.at(full, name, self._root, self._start, path == self.top))
        elif is_folder:
            ignore = ignore and ignore.entering(full)
            for child in sorted(path.iterdir(), key=lambda child: child.name):
                if PACK_SUFFIX in child.name:  # the cache's files, and the text that a run keeps
                    continue
                if is_hidden(child.name):
                    self.skipped.append((str(child), "hidden"))
                else:
                    self._visit(child, ignore)
        else:
            self.skipped.append((name, "a broken link, pipe or device"))


def some(names: Sequence[str]) -> str:
    first = ", ".join(map(shown, names[:3]))
    return first if len(names) <= 3 else f"{first} and {len(names) - 3:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe_unread(fields: Iterable[str]) -> list[str]:
    names = [repr(name[:40]) for name in sorted(fields)]
    return [f"left out the records' {some(names)}: see --field"] if names else []


def describe_skipped(skipped: Iterable[tuple[str, str]]) -> list[str]:
    """One line per reason."""
    by_reason = defaultdict(list)
    for name, reason in skipped:
        by_reason[reason].append(name)
    groups = list(by_reason.items())
    if rest := [name for _, names in groups[_MAX_REASONS:] for name in names]:
        groups[_MAX_REASONS:] = [("for other reasons; name one alone to see why", rest)]
    return [f"skipped {some(names)} ({reason})" for reason, names in groups]
