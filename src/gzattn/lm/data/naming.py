"""What the names of files say about them: source tree or data set, and which split."""

import os
import re
from dataclasses import replace
from pathlib import Path, PurePath

from gzattn.lm.data.format import BY_SUFFIX
from gzattn.lm.data.sources import SourceFile
from gzattn.lm.data.streams import COMPRESSORS, plain_suffix

_ROLES = {  # a folder with just such a name decides for all that is in it
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["validation", "valid", "val"], "validation"),
    **dict.fromkeys(["test", "testing"], "test"),
}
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
    r"(pyproject|cargo)\.toml|package(-lock)?\.json|go\.mod|cmakelists\.txt|makefile|pom\.xml|gemfile"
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
    return bool(_CODE.fullmatch(suffix)) and not (suffix in _LANGUAGES and _word(path.name))


def is_shard(path: PurePath) -> bool:
    """Named as data sets ship: records, or something packed."""
    kind = BY_SUFFIX.get(plain_suffix(path.name))
    return bool(kind and kind.has_records) or path.suffix.lower() in _PACKED


def is_metadata(file: SourceFile) -> bool:
    """Named like a data set's description, or like the script that loads it."""
    loader = f"{file.path.parent.name}.py".replace("-", "_")
    return bool(_METADATA.fullmatch(file.path.name.lower())) or file.path.name == loader


def is_source_tree(files: list[SourceFile], in_git: bool) -> bool:
    """Code that is not itself sorted into splits, and is more than a script beside some data."""
    files = [file for file in files if not is_metadata(file)]
    code = [file for file in files if is_code(file.path)]
    marks = {file for file in files if _PROJECT.fullmatch(file.path.name.lower())}
    project, roles = in_git or bool(marks), set(map(_folder_word, code))
    roots = _root_roles(files)
    if all(_split_folder(file) or roots[file.root] for file in code):
        return False
    if not project and {"train"} < roles and None not in roles:
        return False
    rest = [f for f in files if not (is_code(f.path) or f in marks or _FIXTURES & {*_folders(f)})]
    data = [file for file in rest if is_shard(file.path) or _marked(file)]
    code_size, data_size, rest_size = (sum(f.size for f in part) for part in (code, data, rest))
    few = data_size <= LITTLE_DATA and len(data) < len(code) + project
    stray = few and "train" not in map(_marked, data)
    if data_size > code_size + rest_size - data_size and not stray:
        return False
    return project or len(code) > len(rest) - len(data) or code_size > rest_size - data_size


def metadata_files(files: list[SourceFile]) -> list[SourceFile]:
    """Files such as README.md that lie beside or above the shards of a data set."""
    files, roots = [file for file in files if not file.in_tree], _root_roles(files)
    homes = {
        file.path.parent
        for file in files
        if not is_metadata(file)
        if is_shard(file.path) or _marked(file) or roots[file.root] or file.path.stem[-1:].isdigit()
    }
    homes |= {up for home in homes for up in home.parents}
    return [file for file in files if file.path.parent in homes and is_metadata(file)]


def with_roles(files: list[SourceFile]) -> list[SourceFile]:
    """Each gets one: train, validation, test, or beside (a train folder)."""
    data, roots = [file for file in files if not file.in_tree], _root_roles(files)
    own = {file: _words(file.path.name) for file in data if not is_code(file.path)}  # not val.py
    if any(_words(file.path.name) == ["train"] for file in data):  # test_unseen_in_train
        own |= {file: ["test"] for file, words in own.items() if "test" in words}
    named = {file: words[-1] for file, words in own.items() if words}
    # One file called train.txt may be about trains; with a valid.txt or test.txt it is a split.
    pairs = {(file.path.parent, word) for file, word in named.items()}
    by_file = {up for up, word in pairs if word != "train" and (up, "train") in pairs}
    homes = {  # of the folders called train
        folder.parent
        for parent, root in {(file.path.parent, file.root) for file in data}
        for folder in (parent, *parent.parents)
        if root in folder.parents and _ROLES.get(folder.name.lower()) == "train"
    }

    def hint(file: SourceFile) -> str | None:
        folder = _folder_word(file)
        return folder if folder not in (None, "train") else named.get(file, folder)

    hints = {file: hint(file) for file in data if not is_metadata(file)}
    used = set(hints.values())

    def role(file: SourceFile) -> str:
        found = _split_folder(file) or roots[file.root]
        if file.path.parent in by_file and found != "test":
            found = named.get(file, found)
        # "dev notes.txt" is just a name, unless there is another split. A shard is named with care.
        telling = is_shard(file.path) or _folder_word(file) == "test"
        if not found and len(used if telling else used - {None}) > 1:
            found = hints.get(file)
        return found or ("train" if homes.isdisjoint(file.path.parents) else "beside")

    return [file if file.in_tree else replace(file, role=role(file)) for file in files]


def _words(name: str) -> list[str]:
    return [_WORDS[word.lower()] for word in _WORD.findall(name)]


def _word(name: str) -> str | None:
    """The last one counts, as in training_data_val."""
    return next(reversed(_words(name)), None)


def _folders(file: SourceFile) -> tuple[str, ...]:
    return file.path.parts[len(file.root.parts) : -1]


def _folder_word(file: SourceFile) -> str | None:
    return _word(" ".join(_folders(file)))


def _split_folder(file: SourceFile) -> str | None:
    """That of the innermost folder below the root whose whole name is a split's."""
    return next(filter(None, (_ROLES.get(name.lower()) for name in _folders(file)[::-1])), None)


def _marked(file: SourceFile) -> str | None:
    """The split that the path below the root names."""
    return _word(file.path.name) or _split_folder(file) or _folder_word(file)


def _root_roles(files: list[SourceFile]) -> dict[Path, str | None]:
    """Of the folders that the user named, or named files in. Alone, ~/test is just a folder."""
    roots = {file.root for file in files}
    homes = {root.parent for root in roots if _words(root.name) == ["train"]}

    def has_twin(folder: Path) -> bool:
        """As test_sft has in train_sft."""
        parent = folder.parent
        twins = {_WORD.sub(word, folder.name).lower() for word in ("train", "training")}
        names = os.listdir(parent) if os.access(parent, os.R_OK) and parent.is_dir() else []
        return any(name.lower() in twins and (parent / name).is_dir() for name in names)

    def role(root: Path) -> str | None:
        if _ROLES.get(root.name.lower()) == "train":
            return "train"
        above = [up for up in root.parents if up.name != "dev"]  # ~/dev holds much
        found = [
            word
            for up in (root, *above)
            if (word := _word(up.name)) not in (None, "train")
            if has_twin(up) or (up.parent in homes and (up == root or word == "test"))
        ]
        return "test" if "test" in found else next(iter(found), None)

    return {root: role(root) for root in roots}
