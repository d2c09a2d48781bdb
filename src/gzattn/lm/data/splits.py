"""Choosing the text for training and the text for validation."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from gzattn.errors import GzattnError, warn
from gzattn.lm.data.cache import NoText, Progress, open_corpus, open_listing
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.sources import SourceFile, counted, find_files, some
from gzattn.lm.data.stdlib import open_stdlib

HOLD_OUT_SHARE = 0.05
HOLD_OUT_MAX_BYTES = 4 * 2**20

_ROLES = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["validation", "valid", "val"], "validation"),
    **dict.fromkeys(["test", "testing"], "test"),
}
# train.jsonl, wiki.valid.raw, test-00000-of-00001.parquet
_SPLIT_FILE = re.compile(rf"(?:^|[-_.])({'|'.join(_ROLES)})(?:[-_]?\d|\.|$)")


@dataclass(frozen=True)
class Splits:
    train: Corpus
    validation: Corpus
    notes: list[str]  # for the user; the notes of both corpora are among them


def open_splits(
    sources: Sequence[str | Path],
    options: ReadOptions = ReadOptions(),  # noqa: B008
    validation: Sequence[str | Path] = (),
    progress: Progress | None = None,
) -> Splits:
    """Validate on `validation`; else on a validation split in `sources`; else on their end."""
    if validation and not sources:
        raise GzattnError(
            "there is validation data but no training data: name that first, "
            "since --validation takes every name after it"
        )
    held = open_corpus(validation, options, progress) if validation else None
    if sources:
        train, held, notes = _open_sources(sources, options, held, progress)
    else:
        train = open_stdlib(progress)
        notes = ["no data given: using Python's documentation topics and standard-library source"]
    if held is None:
        train, held = train.split(_hold_out_position(train))
        notes.append(f"held out the end of the data for validation: {_describe(held)}")
    else:
        notes.append(f"validating on {_describe(held)}")
    if len(shared := held.also_in(train)):
        example = held.name(shared[0]) + (" and others" if len(shared) > 1 else "")
        warn(
            f"the training data also holds {counted(len(shared), 'validation document')} "
            f"({example}), so validation scores will look too good: remove the copies from one side"
        )
    return Splits(train, held, [*train.notes, *held.notes, *notes])


def shares_training_files(sources: Sequence[str | Path], others: Sequence[str | Path]) -> bool:
    """Whether `others` name a file that training on `sources` reads. No file is opened."""
    found = []
    for source in sources:
        with contextlib.suppress(GzattnError, OSError):  # a run outlives its data
            found += find_files([source]).files
    trained = {os.path.realpath(file.path) for file in _by_role(found)["train"]}
    return any(os.path.realpath(file.path) in trained for file in find_files(others).files)


def _open_sources(
    sources: Sequence[str | Path],
    options: ReadOptions,
    held: Corpus | None,
    progress: Progress | None,
) -> tuple[Corpus, Corpus | None, list[str]]:
    listing = find_files(sources)
    files = _by_role(listing.files)
    if not files["train"] and files["test"]:
        raise GzattnError(
            f"{some(listing.sources)} holds only a test split, which is never trained on: "
            "name the training text, or rename the folder"
        )
    whole = len(files["train"]) == len(listing.files)  # then `open_corpus` shares the pack
    chosen = replace(listing, files=files["train"])
    train = open_listing(chosen, options, progress, "" if whole else "train")
    notes = []
    if files["validation"] and held is None:
        chosen = replace(listing, files=files.pop("validation"), skipped=[])
        try:
            held = open_listing(chosen, options, progress, "validation")
        except NoText:
            notes.append(f"skipped {some([file.name for file in chosen.files])} (no text)")
    for role, reason in [
        ("validation", "other validation data was given"),
        ("test", "test split"),
        ("beside", "outside the train folder"),
    ]:
        if files[role]:
            notes.append(f"left out {some([file.name for file in files[role]])} ({reason})")
    return train, held, notes


def _by_role(files: list[SourceFile]) -> dict[str, list[SourceFile]]:
    """Sorts files into train, validation, test, and beside (a train folder)."""

    @cache
    def has_train_folder(folder: Path) -> bool:
        names = os.listdir(folder) if os.access(folder, os.R_OK) else []
        return any(_ROLES.get(n.lower()) == "train" and (folder / n).is_dir() for n in names)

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

    # One file called train.txt may be about trains; with a valid.txt or test.txt it is a split.
    named = defaultdict(set)
    for file in files:
        named[file.path.parent].add(_file_role(file))
    by_file = {
        folder
        for folder, roles in named.items()
        if "train" in roles and roles & {"validation", "test"}
    }
    split_folders = {
        (folder.parent, root)
        for parent, root in {(file.path.parent, file.root) for file in files}
        for folder in (parent, *parent.parents)
        if root in folder.parents and _ROLES.get(folder.name.lower()) == "train"
    }
    result = defaultdict(list)
    for file in files:
        role = folder_role(file.path.parent, file.root)
        if file.path.parent in by_file and role != "test":
            role = _file_role(file) or role
        if role is None and any((up, file.root) in split_folders for up in file.path.parents):
            role = "beside"
        result[role or "train"].append(file)
    if not result["train"]:  # someone who names only validation text means to train on it
        result["train"] = result.pop("validation", [])
    return result


def _file_role(file: SourceFile) -> str | None:
    match = _SPLIT_FILE.search(file.path.name.lower())
    return _ROLES[match[1]] if match else None


def _hold_out_position(corpus: Corpus) -> int:
    """Where validation begins: at a document if one starts nearby, else a line or a character."""
    if corpus.size < 2:
        raise GzattnError("the data is a single byte, too little to hold out a part: give more")
    wanted = max(1, min(int(corpus.size * HOLD_OUT_SHARE), HOLD_OUT_MAX_BYTES))
    position = corpus.size - wanted
    after = int(np.searchsorted(corpus.offsets, position))
    start = min(map(int, corpus.offsets[after - 1 : after + 1]), key=lambda at: abs(at - position))
    if 0 < start < corpus.size and abs(start - position) <= wanted // 2:
        return start
    ahead = corpus.read(position, position + min(wanted // 2, 4096))
    if line := re.search(rb"(?<=\n).", ahead, re.DOTALL):
        return position + line.start()
    behind = range(position, max(position - 4, 0), -1)  # a character is at most four bytes
    return next((at for at in behind if corpus.read(at, at + 1)[0] & 0xC0 != 0x80), position)


def _describe(corpus: Corpus) -> str:
    names = corpus.name(0) if len(corpus) == 1 else f"{corpus.name(0)} to {corpus.name(-1)}"
    return f"{counted(corpus.size, 'byte')} in {counted(len(corpus), 'document')}, {names}"
