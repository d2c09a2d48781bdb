"""What the names of files say about them: source tree or data set, and which split."""

import os
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePath

from gzattn.lm.data.formats.base import BY_SUFFIX
from gzattn.lm.data.sources import SourceFile
from gzattn.lm.data.streams import COMPRESSORS, plain_suffix

_ROLES = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["validation", "valid", "val"], "validation"),
    **dict.fromkeys(["test", "testing"], "test"),
}
# train.jsonl, wiki.valid.raw, test-00000-of-00001.parquet
_SPLIT_FILE = re.compile(rf"(?:^|[-_.])({'|'.join(_ROLES)})(?:[-_]?\d|\.|$)")
# The words that `datasets` knows, between its separators: test_sft, en.dev, "eval 2"
_WORDS = _ROLES | {"dev": "validation", "eval": "test", "evaluation": "test"}
_WORD = re.compile(rf"(?<![^-._ 0-9])({'|'.join(_WORDS)})(?![^-._ 0-9])", re.I | re.ASCII)
_CODE = re.compile(
    r"\.(pyi?|pyx|ipynb|[ch](c|h|pp|xx)?|cuh?|rs|go|java|kts?|scala|swift|mm?|cs|fs|[cm]?[jt]sx?"
    r"|vue|svelte|s?css|rb|php|p[lm]|lua|r|jl|hs|mli?|exs?|erl|clj|lisp|el|scm|dart|zig|nim|s?v"
    r"|vhdl?|f(90)?|s|asm|sql|(ba|z)?sh|ps1|bat|cmake|proto|tf|sol|lean)"
)
_LANGUAGES = (".cs", ".el", ".ml", ".pl", ".sv")  # train.cs is Czech, not C#
_PROJECT = re.compile(
    r"(pyproject|cargo)\.toml|package\.json|go\.mod|cmakelists\.txt|makefile|pom\.xml|gemfile"
    r"|package-lock\.json"
)
_METADATA = re.compile(
    r"(readme|licen[cs]e|copying|citation|(md5|sha\d+|check)sums?)(\.(md|txt|rst|cff))?"
    r"|(dataset_(infos?|dict)|state)\.json|cache-\w+\.arrow|.*\.(md5|sha256|dvc)"
)
_FIXTURES = {"tests", "fixtures", "testdata"}
ARCHIVES = (".zip", ".tar", ".tgz")
_PACKED = (*COMPRESSORS, *ARCHIVES, ".zstd", ".lz4", ".7z")
LITTLE_DATA = 2**20  # bytes that are more likely a fixture or a log than a data set


def is_code(path: PurePath) -> bool:
    suffix = path.suffix.lower()
    if suffix in _LANGUAGES and _SPLIT_FILE.search(path.name.lower()):
        return False
    return bool(_CODE.fullmatch(suffix))


def is_shard(path: PurePath) -> bool:
    """Named as data sets ship: records, or something packed."""
    kind = BY_SUFFIX.get(plain_suffix(path.name))
    return bool(kind and kind.has_records) or path.suffix.lower() in _PACKED


def is_source_tree(files: list[SourceFile], in_git: bool) -> bool:
    """Code that is not itself sorted into splits, and is more than a script beside some data."""
    split = _folder_roles()
    files = [file for file in files if not is_metadata(file)]
    code = [file for file in files if is_code(file.path)]
    if all(split(file.path.parent, file.root) for file in code):
        return False
    project = in_git or any(_PROJECT.fullmatch(file.path.name.lower()) for file in files)
    if not project:
        roles = {_folder_word(file) for file in code}
        if "train" in roles and None not in roles and len(roles) > 1:
            return False
    data: list[tuple[int, str | None]] = []  # size and split
    others = []
    for file in files:
        fixture = not _FIXTURES.isdisjoint(file.path.parts[len(file.root.parts) :])
        if not (fixture or is_code(file.path) or _PROJECT.fullmatch(file.path.name.lower())):
            role = _last_word(file.path.name) or split(file.path.parent, file.root)
            role = role or _folder_word(file)
            if role or is_shard(file.path):
                data.append((file.size, role))
            else:
                others.append(file.size)
    data_size, code_size = sum(size for size, _ in data), sum(file.size for file in code)
    few = data_size <= LITTLE_DATA and len(data) < len(code) + project
    stray = few and all(role != "train" for _, role in data)
    if data_size > code_size + sum(others) and not stray:
        return False
    return project or len(code) > len(others) or code_size > sum(others)


def is_metadata(file: SourceFile) -> bool:
    """Named like a data set's description, or like the script that loads it."""
    loader = f"{file.path.parent.name}.py".replace("-", "_")
    return bool(_METADATA.fullmatch(file.path.name.lower())) or file.path.name == loader


def metadata_files(files: list[SourceFile]) -> list[SourceFile]:
    """Files such as README.md that lie beside or above the shards of a data set."""
    split = _folder_roles()
    homes = {
        file.path.parent
        for file in files
        if not file.in_tree and not is_metadata(file)
        if is_shard(file.path)
        or _last_word(file.path.name)
        or _folder_word(file)
        or file.path.stem[-1:].isdigit()
        or split(file.path.parent, file.root)
    }
    homes |= {up for home in homes for up in home.parents}
    return [f for f in files if not f.in_tree and f.path.parent in homes and is_metadata(f)]


def _subfolders(folder: Path) -> set[str]:
    names = os.listdir(folder) if os.access(folder, os.R_OK) and folder.is_dir() else []
    return {name.lower() for name in names if os.path.isdir(folder / name)}


def _folder_roles() -> Callable[[Path, Path], str | None]:
    @cache
    def has_train_folder(folder: Path) -> bool:
        return any(_ROLES.get(name) == "train" for name in _subfolders(folder))

    @cache
    def folder_role(folder: Path, root: Path) -> str | None:
        own = _ROLES.get(folder.name.lower())
        if folder != root:
            return own or folder_role(folder.parent, root)
        if own and has_train_folder(folder.parent):  # without one, ~/test is just a folder
            return own
        # A shell pattern can name files deep inside a test split.
        inside = (up.name.lower() == "test" and has_train_folder(up.parent) for up in root.parents)
        return "test" if any(inside) else None

    return folder_role


def with_roles(files: list[SourceFile]) -> list[SourceFile]:
    """Each gets one: train, validation, test, or beside (a train folder)."""
    folder_role = _folder_roles()
    data = [file for file in files if not file.in_tree]
    plain_train = any(_words(f.path.name) == ["train"] for f in data)

    def file_role(file: SourceFile) -> str | None:
        language = file.path.suffix.lower() in _LANGUAGES
        if is_code(file.path) and not language:
            return None  # val.py is a program
        if plain_train and "test" in _words(file.path.name):
            return "test"  # test_unseen_in_train, beside train
        return _last_word(file.path.name)

    hints = _held_out(data, file_role)
    # One file called train.txt may be about trains; with a valid.txt or test.txt it is a split.
    named = defaultdict(set)
    for file in data:
        named[file.path.parent].add(file_role(file))
    by_file = {
        folder
        for folder, found in named.items()
        if "train" in found and found & {"validation", "test"}
    }
    split_folders = {
        (folder.parent, root)
        for parent, root in {(file.path.parent, file.root) for file in data}
        for folder in (parent, *parent.parents)
        if root in folder.parents and _ROLES.get(folder.name.lower()) == "train"
    }

    def role(file: SourceFile) -> str:
        found = folder_role(file.path.parent, file.root)
        if file.path.parent in by_file and found != "test":
            found = file_role(file) or found
        beside = ((up, file.root) in split_folders for up in file.path.parents)
        return found or hints.get(file) or ("beside" if any(beside) else "train")

    return [replace(file, role="train" if file.in_tree else role(file)) for file in files]


def _held_out(
    files: list[SourceFile], file_role: Callable[[SourceFile], str | None]
) -> dict[SourceFile, str | None]:
    """Those that a word in their path marks as test or validation, if other files bear that out."""

    @cache
    def beside_train(folder: Path, is_root: bool = True) -> str | None:
        """The role of a folder that the user named, or named files in: test_sft by train_sft."""
        role = _last_word(folder.name)
        if role not in (None, "train") and (is_root or folder.name != "dev"):  # ~/dev holds much
            twins = {_WORD.sub(word, folder.name).lower() for word in ("train", "training")}
            if (is_root and folder.parent in train_homes) or twins & _subfolders(folder.parent):
                return role
        return beside_train(folder.parent, False) if folder.name else None

    def word(file: SourceFile) -> str | None:
        folder = _folder_word(file)
        return folder if folder not in (None, "train") else file_role(file) or folder

    train_homes = {r.parent for r in {f.root for f in files} if _words(r.name) == ["train"]}
    words = {file: word(file) for file in files if not is_metadata(file)}
    roles, held = set(words.values()), {}
    for file, role in words.items():
        # "dev notes.txt" is just a name, unless there is another split. A shard is named with care.
        telling = is_shard(file.path) or _folder_word(file) == "test"
        borne_out = len(roles if telling else roles - {None}) > 1
        held[file] = beside_train(file.root) or (role if borne_out and role != "train" else None)
    return held


def _words(name: str) -> list[str]:
    return [_WORDS[word.lower()] for word in _WORD.findall(name)]


def _last_word(name: str) -> str | None:
    """training_data_val is for validation."""
    return next(reversed(_words(name)), None)


def _folder_word(file: SourceFile) -> str | None:
    """That of the innermost folder below the root that has one."""
    folders = file.path.parts[len(file.root.parts) : -1]
    return next(filter(None, map(_last_word, reversed(folders))), None)
