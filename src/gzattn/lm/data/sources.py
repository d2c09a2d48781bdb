"""Walking the files, folders and patterns that a user names, and telling what was passed over."""

import glob
import io
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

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
    named: bool = False  # and not found in a folder or by a pattern
    in_tree: bool = False  # of source code
    role: str = "train"
    archive: "SourceFile | None" = None
    position: int = 0  # in the archive
    content: bytes | None = None  # if it is in memory, and not at `path`

    @classmethod
    def at(cls, path: Path, name: str, root: Path, start: Path) -> "SourceFile":
        status = path.stat()
        times = status.st_mtime_ns, status.st_ctime_ns
        return cls(name, path, root, start, status.st_size, times)

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    @property
    def state(self) -> tuple[str, int, tuple[int, int]]:
        return str(self.path), self.size, self.times


class Skipped(NamedTuple):
    name: str
    reason: str
    lost: int = 0  # bytes that may be the very data


class Listing(NamedTuple):
    sources: list[str]
    files: list[SourceFile]
    skipped: list[Skipped]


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


def walk(
    top: Path, start: Path, exclude: Patterns, ignore: Patterns | None, seen: set[str]
) -> Listing:
    """The files at or below `top` in order of name. Without `ignore`, no .gitignore is read.

    Real paths that are in `seen` are passed over, and the others are added to it.
    """
    found, root = Listing([str(top)], [], []), absolute(top if top.is_dir() else top.parent)

    def visit(path: Path, ignore: Patterns | None) -> str | None:
        """Gives the reason, if it skips the path."""
        real, full, is_folder = os.path.realpath(path), absolute(path), path.is_dir()
        if full != start and exclude.covers(full, is_folder, start):
            return EXCLUDED
        # To git, a link is no folder.
        if ignore and path != top and ignore.match(full, is_folder and not path.is_symlink()):
            return IGNORED
        if real in seen:  # this also ends a loop of links
            return "named or linked twice, and read once"
        seen.add(real)
        if path.name in RUN_FILES and path.with_name(CHECKPOINT).is_file():
            return "part of a run"  # --out may lie inside the data
        if path.is_file():
            found.files.append(SourceFile.at(full, shown(str(path)), root, start))
            return None
        if not is_folder:
            return "a broken link, pipe or device"
        ignore = ignore and ignore.entering(full)
        for child in sorted(path.iterdir(), key=lambda child: child.name):
            if PACK_SUFFIX in child.name:  # the cache's files, and the text that a run keeps
                continue
            if reason := "hidden" if is_hidden(child.name) else visit(child, ignore):
                found.skipped.append(Skipped(str(child), reason))
        return None

    if reason := visit(top, ignore):
        found.skipped.append(Skipped(shown(str(top)), reason))
    return found


def some(names: Sequence[str]) -> str:
    first = ", ".join(map(shown, names[:3]))
    return first if len(names) <= 3 else f"{first} and {len(names) - 3:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe(skipped: Iterable[Skipped]) -> list[str]:
    """One line per reason."""
    by_reason = defaultdict(list)
    for name, reason, _ in skipped:
        by_reason[reason].append(name)
    groups = list(by_reason.items())
    if rest := [name for _, names in groups[_MAX_REASONS:] for name in names]:
        groups[_MAX_REASONS:] = [("for other reasons; name one alone to see why", rest)]
    return [f"skipped {some(names)} ({reason})" for reason, names in groups]
