"""Leaving files out by pattern: --include, --exclude and .gitignore, all in git's syntax."""

import codecs
import contextlib
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pathspec import GitIgnoreSpec

from gzattn.errors import GzattnError
from gzattn.lm.data.rules import ReadingRules

IGNORED = "listed in .gitignore"
EXCLUDED = "matches --exclude"

# Whether a list of patterns drops a path, which ends in / if it is a folder. None: it does not say.
Verdict = Callable[[str], bool | None]

_TOKEN = re.compile(
    r"(?P<deep>(?<![^/])\*{2,}(?:/|\Z))|\*+"
    r"|\[(?P<negated>[!^]?+)(?P<set>\]?+(?:\[:\w+:\]|\\.|[^\]])*+)\]|\\?."
)
_SET_ITEM = re.compile(r"\[:(\w+):\]|\\?(.)(?:-\\?(.))?")
_CLASSES = {
    "alnum": "0-9A-Za-z",
    "alpha": "A-Za-z",
    "blank": r" \t",
    "cntrl": r"\0-\x1f\x7f",
    "digit": "0-9",
    "graph": "!-~",
    "lower": "a-z",
    "print": " -~",
    "space": r" \t\n\r",
    "punct": r"!-/:-@\[-`{-~",
    "upper": "A-Z",
    "xdigit": "0-9A-Fa-f",
}


def compiled(patterns: Iterable[str], flag: str) -> GitIgnoreSpec:
    try:
        return GitIgnoreSpec.from_lines(pattern.removeprefix("./") for pattern in patterns)
    except ValueError as error:
        raise GzattnError(f"{flag}: {error}; write it as in .gitignore, say '*.py'") from error


def _translate(token: re.Match[str]) -> str:
    """One piece of a pattern as a regular expression. A broken one matches nothing, as in git."""
    if token["deep"]:
        return "(?:.*/)?" if token[0].endswith("/") else ".*[^/]"
    if token["set"]:
        members = ""
        for name, first, last in _SET_ITEM.findall(token["set"]):
            if name and name not in _CLASSES:
                return "(?!)"
            members += (
                _CLASSES[name] if name else f"{re.escape(first)}-{re.escape(max(first, last))}"
            )
        return f"(?!/)[{'^' * bool(token['negated'])}{members}]"
    special = {"?": "[^/]", "[": "(?!)", "\\": "(?!)"}
    return "[^/]*" if token[0][0] == "*" else special.get(token[0], re.escape(token[0][-1]))


def _as_git(lines: Iterable[bytes]) -> Verdict:
    """The last pattern that matches the path itself decides, byte by byte.

    pathspec lets a pattern for a folder speak for what is in it too, which undoes negations.
    """
    patterns = []
    for line in lines:
        text = re.sub(r"(\\.)| +\Z", r"\1", line.removesuffix(b"\r").decode("latin-1"))
        body = text.removeprefix("!").removesuffix("/")
        if body and not text.startswith("#"):
            start = "" if "/" in body else "(?:.*/)?"
            end = "(?<!/)/" if text.endswith("/") else "(?<!/)/?"
            regex = start + _TOKEN.sub(_translate, body.removeprefix("/")) + end
            patterns.append((re.compile(regex, re.DOTALL), not text.startswith("!")))

    def verdict(path: str) -> bool | None:
        name = os.fsencode(path).decode("latin-1")
        return next((drops for regex, drops in reversed(patterns) if regex.fullmatch(name)), None)

    return verdict


def _as_pathspec(lines: Iterable[str]) -> Verdict:
    patterns: list[Any] = []
    for line in lines:
        with contextlib.suppress(ValueError):  # git passes over a bad line too
            patterns += GitIgnoreSpec.from_lines([line]).patterns
    spec = GitIgnoreSpec(patterns)
    return lambda path: spec.check_file(path).include


@dataclass(frozen=True)
class Patterns:
    """Lists of patterns, each with the folder that it starts from. The last that matches counts."""

    rules: ReadingRules
    lists: tuple[tuple[Path, Verdict], ...] = ()

    def match(self, path: Path, is_folder: bool) -> bool:
        for folder, verdict in reversed(self.lists):
            if (
                drops := verdict(path.relative_to(folder).as_posix() + "/" * is_folder)
            ) is not None:
                return drops
        return False

    def covers(self, path: Path, is_folder: bool, start: Path) -> bool:
        """As a walk from `start` would find it: a dropped folder takes all that is in it along."""
        exact = self.lists and self.rules.exact_gitignore
        above = path.relative_to(start).parents[:-1] if exact else ()
        return self.match(path, is_folder) or any(self.match(start / up, True) for up in above)

    def adding(self, folder: Path, content: bytes) -> "Patterns":
        if self.rules.exact_gitignore:
            verdict = _as_git(content.split(b"\n"))
        else:
            verdict = _as_pathspec(content.decode(errors="replace").splitlines())
        return replace(self, lists=(*self.lists, (folder, verdict))) if content else self

    def entering(self, folder: Path) -> "Patterns":
        """With what git ignores in `folder`. A checkout inside another has only its own lists."""
        files = filter(Path.is_file, (folder / ".git/info/exclude", folder / ".gitignore"))
        texts = (file.read_bytes().removeprefix(codecs.BOM_UTF8) for file in files)
        afresh = self.rules.exact_gitignore and (folder / ".git").exists()
        return (Patterns(self.rules) if afresh else self).adding(
            folder, b"\n".join(filter(None, texts))
        )

    @classmethod
    def above(cls, folder: Path, rules: ReadingRules) -> "Patterns":
        """What `folder` inherits from the checkout around it; nothing if it is itself ignored."""
        chain = [folder, *folder.parents]
        top = next((i for i, up in enumerate(chain) if (up / ".git").exists()), 0)
        patterns = cls(rules)
        for index in range(top, 0, -1):
            patterns = patterns.entering(chain[index])
            if patterns.match(chain[index - 1], True):
                return cls(rules)
        return patterns
