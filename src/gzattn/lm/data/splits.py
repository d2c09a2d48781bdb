"""Choosing the text for training and the text for validation."""

import contextlib
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gzattn.errors import GzattnError, warn
from gzattn.lm.data.cache import NoText, Progress, open_corpus, open_listing
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.format import FORMATS
from gzattn.lm.data.held_out import hold_out, packed
from gzattn.lm.data.listing import find_files
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.overlap import repeated
from gzattn.lm.data.patterns import EXCLUDED
from gzattn.lm.data.sources import Skipped, SourceFile, counted, expand, some
from gzattn.lm.data.stdlib import open_stdlib

_UNUSED = {  # by role
    "validation": "other validation data was given",
    "test": "test split",
    "beside": "outside the train folder",
}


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
    if (validation or options.include or options.exclude) and not sources:
        raise GzattnError(
            "there is no training data: name that first, "
            "since --validation, --include and --exclude take every name after them"
        )
    held = open_corpus(validation, options, progress) if validation else None
    if sources:
        train, held, notes = _open_sources(sources, options, held, progress)
    else:
        train = open_stdlib(progress)
        notes = [
            "no data given: using Python's documentation topics and standard-library source; "
            "name files, or - for a pipe, to use your own"
        ]
    summary = _summary([train] if held is None else [train, held])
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


def _summary(corpora: list[Corpus]) -> str:
    formats = sum((Counter(corpus.formats) for corpus in corpora), Counter())
    kinds = ", ".join(counted(n, f"{FORMATS[k].label} file") for k, n in formats.most_common())
    documents = counted(sum(map(len, corpora)), "document")
    size = counted(sum(corpus.size for corpus in corpora), "byte")
    return f"read {documents}, {size}, from {kinds}"


def shares_training_files(
    sources: Sequence[str], others: Sequence[str], options: ReadOptions, other_options: ReadOptions
) -> bool:
    """Whether `others` name a file that training on `sources` reads. Nothing is packed."""
    left = []  # a run outlives its data, or a part of it
    for source in sources:
        with contextlib.suppress(GzattnError):
            left += [source] if expand(source) else []
    try:
        found = find_files(left, options).files
    except (GzattnError, OSError):
        return False
    trained = {os.path.realpath(file.path) for file in _by_role(found)["train"]}
    return any(os.path.realpath(f.path) in trained for f in find_files(others, other_options).files)


def _open_sources(
    sources: Sequence[str | Path],
    options: ReadOptions,
    held: Corpus | None,
    progress: Progress | None,
) -> tuple[Corpus, Corpus | None, list[str]]:
    listing = find_files(sources, options)
    files = _by_role(listing.files)
    if not files["train"] and files["test"]:
        raise GzattnError(
            f"{some(listing.sources)} holds only a test split, which is never trained on: "
            "name the training text, or rename the folder"
        )
    whole = len(files["train"]) == len(listing.files)  # then `open_corpus` shares the pack
    own = files.pop("validation", []) if held is None else []
    skipped = listing.skipped + [
        Skipped(file.name, reason, file.size * (role == "beside"))
        for role, reason in _UNUSED.items()
        for file in files[role]
    ]
    chosen = listing._replace(files=files["train"], skipped=skipped)
    train, notes = open_listing(chosen, options, progress, "" if whole else "train"), []
    if options.exclude and all(entry.reason != EXCLUDED for entry in skipped):
        notes.append("--exclude matches nothing: a pattern starts inside the folder that is named")
    if any(file.in_tree and not file.named for file in listing.files):
        notes.append("this is a source tree, so names such as train and test mark no splits in it")
    if own:
        try:
            chosen = listing._replace(files=own, skipped=[])
            held = open_listing(chosen, options, progress, "validation")
        except NoText:
            notes.append(f"skipped {some([file.name for file in own])} (no text)")
    return train, held, notes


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
