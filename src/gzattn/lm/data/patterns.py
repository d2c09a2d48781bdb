"""Leaving files out by pattern: --include, --exclude and .gitignore, all in git's syntax."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pathspec import GitIgnoreSpec

from gzattn.errors import GzattnError

IGNORED = "listed in .gitignore"
EXCLUDED = "matches --exclude"


def compiled(patterns: Iterable[str], flag: str) -> GitIgnoreSpec:
    try:
        return GitIgnoreSpec.from_lines(pattern.removeprefix("./") for pattern in patterns)
    except (ValueError, re.error) as error:
        raise GzattnError(f"{flag}: {error}; write it as in .gitignore, say '*.py'") from error


def _matches(regex: re.Pattern[str], name: str, is_folder: bool) -> bool:
    """The path itself. pathspec also matches by a folder above it, whose slash it puts in a group.

    Unlike in git, `!*/` would then bring back every file in a folder.
    """
    if (found := regex.search(name)) and not found.lastgroup:
        return True
    folders = regex.finditer(f"{name}/") if is_folder else ()
    return any(found.lastgroup and found.end() > len(name) for found in folders)


@dataclass(frozen=True)
class Patterns:
    """Lists of patterns, each with the folder that it starts from. The last that matches counts."""

    lists: tuple[tuple[Path, list[Any]], ...] = ()

    def match(self, path: Path, is_folder: bool) -> bool:
        for folder, patterns in reversed(self.lists):
            name = path.relative_to(folder).as_posix()
            for pattern in reversed(patterns):
                if _matches(pattern.regex, name, is_folder):
                    return pattern.include
        return False

    def covers(self, path: Path, is_folder: bool, start: Path) -> bool:
        """As a walk from `start` would find it: a dropped folder takes all that is in it along."""
        above = path.relative_to(start).parents[:-1] if self.lists else ()
        return self.match(path, is_folder) or any(self.match(start / up, True) for up in above)

    def adding(self, folder: Path, lines: Iterable[str]) -> "Patterns":
        patterns: list[Any] = []
        for line in lines:
            with contextlib.suppress(ValueError, re.error):  # git passes over a bad line too
                patterns += (
                    p for p in GitIgnoreSpec.from_lines([line]).patterns if p.include is not None
                )
        return Patterns((*self.lists, (folder, patterns))) if patterns else self

    def entering(self, folder: Path) -> "Patterns":
        """With what git ignores in `folder`. A checkout inside another has only its own lists."""
        files = filter(Path.is_file, (folder / ".git/info/exclude", folder / ".gitignore"))
        text = "\n".join(file.read_text("utf-8-sig", "surrogateescape") for file in files)
        return (Patterns() if (folder / ".git").exists() else self).adding(folder, text.split("\n"))

    @classmethod
    def above(cls, folder: Path) -> "Patterns":
        """What `folder` inherits from the checkout around it; nothing if it is itself ignored."""
        chain = [folder, *folder.parents]
        top = next((i for i, up in enumerate(chain) if (up / ".git").exists()), 0)
        patterns = cls()
        for index in range(top, 0, -1):
            patterns = patterns.entering(chain[index])
            if patterns.match(chain[index - 1], True):
                return cls()
        return patterns
