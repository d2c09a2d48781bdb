"""Choosing the text for training and the text for validation."""

import contextlib
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gzattn.errors import GzattnError, warn
from gzattn.lm.data.cache import NoText, Progress, check_share, open_corpus, open_listing
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.formats.base import FORMATS
from gzattn.lm.data.held_out import hold_out, packed
from gzattn.lm.data.listing import find_files
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.overlap import repeated
from gzattn.lm.data.patterns import EXCLUDED
from gzattn.lm.data.sources import SourceFile, counted, some
from gzattn.lm.data.stdlib import open_stdlib

_BESIDE = "outside the train folder"


@dataclass(frozen=True)
class Splits:
    train: Corpus
    validation: Corpus
    notes: list[str]  # for the user: those of both corpora, and last a line on all that was read

    @property
    def digests(self) -> tuple[str, str]:
        return self.train.digest, self.validation.digest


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
    if (options.include or options.exclude) and not sources:
        raise GzattnError(
            "there are patterns but no data: name that first, "
            "since --include and --exclude take every name after them"
        )
    held = open_corpus(validation, options, progress) if validation else None
    if sources:
        train, held, notes, unused = _open_sources(sources, options, held, progress)
    else:
        train, unused = open_stdlib(progress), 0
        notes = [
            "no data given: using Python's documentation topics and standard-library source; "
            "name files, or - for a pipe, to use your own"
        ]
    summary = _summary([train] if held is None else [train, held], unused)
    if held is None:
        size, (train, held) = train.size, hold_out(train)
        if repeats := size - train.size - held.size:
            notes.append(f"left out {counted(repeats, 'byte')} at the end that repeat earlier text")
        notes.append(f"held out the end of the data for validation: {_describe(held)}")
    else:
        notes.append(f"validating on {_describe(held)}")
    if len(shared := repeated(held, train)):
        example = held.name(shared[0]) + (" and others" if len(shared) > 1 else "")
        warn(
            f"the training data holds all or most of {counted(len(shared), 'validation document')} "
            f"({example}), so validation scores will look too good: remove the copies from one side"
        )
    return Splits(train, held, [*train.notes, *held.notes, *notes, summary])


def _summary(corpora: list[Corpus], unused: int) -> str:
    formats = sum((Counter(corpus.formats) for corpus in corpora), Counter())
    kinds = ", ".join(counted(n, f"{FORMATS[k].label} file") for k, n in formats.most_common())
    documents = counted(sum(map(len, corpora)), "document")
    size = counted(sum(corpus.size for corpus in corpora), "byte")
    files = counted(unused + sum(corpus.left_out for corpus in corpora), "file")
    line = f"read {documents}, {size}{kinds and f', from {kinds}'}; left out {files}"
    if empty := sum(corpus.empty_records for corpus in corpora):
        line += f" and {counted(empty, 'empty record')}"
    return line


def shares_training_files(
    sources: Sequence[str | Path],
    others: Sequence[str | Path],
    options: ReadOptions = ReadOptions(),  # noqa: B008
    other_options: ReadOptions = ReadOptions(),  # noqa: B008
) -> bool:
    """Whether `others` name a file that training on `sources` reads. Nothing is packed."""
    try:
        found = find_files(sources, options).files
    except (GzattnError, OSError):  # a run outlives its data, or a part of it
        found = []
        for source in sources:
            with contextlib.suppress(GzattnError, OSError):
                found += find_files([source], options).files
    trained = {os.path.realpath(file.path) for file in _by_role(found)["train"]}
    return any(os.path.realpath(f.path) in trained for f in find_files(others, other_options).files)


def _open_sources(
    sources: Sequence[str | Path],
    options: ReadOptions,
    held: Corpus | None,
    progress: Progress | None,
) -> tuple[Corpus, Corpus | None, list[str], int]:
    """Also gives the notes, and how many files the rule for splits leaves unused."""
    listing = find_files(sources, options)
    files = _by_role(listing.files)
    if not files["train"] and files["test"]:
        raise GzattnError(
            f"{some(listing.sources)} holds only a test split, which is never trained on: "
            "name the training text, or rename the folder"
        )
    beside = [(file.name, _BESIDE, file.size) for file in files["beside"]]
    check_share(sum(file.size for file in listing.files if file.role != "beside"), beside)
    whole = len(files["train"]) == len(listing.files)  # then `open_corpus` shares the pack
    chosen = replace(listing, files=files["train"])
    train = open_listing(chosen, options, progress, "" if whole else "train")
    notes, unused = [], len(listing.files) - len(files["train"])
    if options.exclude and all(reason != EXCLUDED for _, reason in listing.skipped):
        notes.append("--exclude matches nothing: a pattern starts inside the folder that is named")
    if any(file.in_tree and not file.loose for file in listing.files):
        notes.append("this is a source tree, so names such as train and test mark no splits in it")
    if files["validation"] and held is None:
        chosen = replace(listing, files=files.pop("validation"), skipped=[], lost=[])
        try:
            held = open_listing(chosen, options, progress, "validation")
            unused -= len(chosen.files)
        except NoText:
            notes.append(f"skipped {some([file.name for file in chosen.files])} (no text)")
    for role, reason in [
        ("validation", "other validation data was given"),
        ("test", "test split"),
        ("beside", _BESIDE),
    ]:
        if files[role]:
            notes.append(f"left out {some([file.name for file in files[role]])} ({reason})")
    return train, held, notes, unused


def _by_role(files: list[SourceFile]) -> dict[str, list[SourceFile]]:
    result = defaultdict(list)
    for file in files:
        result[file.role].append(file)
    if not result["train"]:  # someone who names only validation text means to train on it
        result["train"] = result.pop("validation", [])
    return result


def packed_splits(train_digest: str, validation_digest: str) -> Splits | None:
    """The text that a run began with, however its files would be read now."""
    if (train := packed(train_digest)) is None:
        return None
    held = packed(validation_digest)
    if held is None:
        held = hold_out(train.with_rest())[1]
    note = "the files no longer give the run's text, so this goes on from its packed corpus"
    return Splits(train, held, [note]) if held.digest == validation_digest else None


def _describe(corpus: Corpus) -> str:
    names = corpus.name(0) if len(corpus) == 1 else f"{corpus.name(0)} to {corpus.name(-1)}"
    return f"{counted(corpus.size, 'byte')} in {counted(len(corpus), 'document')}, {names}"
