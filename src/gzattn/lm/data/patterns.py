"""Leaving files out by pattern: --include, --exclude and .gitignore, all in git's syntax."""

import contextlib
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
    except ValueError as error:
        raise GzattnError(f"{flag}: {error}; write it as in .gitignore, say '*.py'") from error


@dataclass(frozen=True)
class Patterns:
    """Lists of patterns, each with the folder that it starts from. The last that matches counts."""

    lists: tuple[tuple[Path, GitIgnoreSpec], ...] = ()

    def match(self, path: Path, is_folder: bool) -> bool:
        for folder, spec in reversed(self.lists):
            name = path.relative_to(folder).as_posix() + "/" * is_folder
            if (verdict := spec.check_file(name).include) is not None:
                return verdict
        return False

    def entering(self, folder: Path) -> "Patterns":
        """With what git ignores in `folder`."""
        patterns: list[Any] = []
        for name in (".git/info/exclude", ".gitignore"):
            if (folder / name).is_file():
                for line in (folder / name).read_text("utf-8-sig", "replace").splitlines():
                    with contextlib.suppress(ValueError):  # git passes over a bad line too
                        patterns += GitIgnoreSpec.from_lines([line]).patterns
        return Patterns((*self.lists, (folder, GitIgnoreSpec(patterns)))) if patterns else self

    @classmethod
    def above(cls, folder: Path) -> "Patterns":
        """What `folder` inherits from the checkout around it; nothing if it is itself ignored."""
        chain = [folder, *folder.parents]
        top = next((i for i, up in enumerate(chain) if (up / ".git").exists()), 0)
        rules = cls()
        for index in range(top, 0, -1):
            rules = rules.entering(chain[index])
            if rules.match(chain[index - 1], True):
                return cls()
        return rules
