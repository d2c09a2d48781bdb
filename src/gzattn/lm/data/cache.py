"""Packing a list of files once, and finding the pack again."""

import hashlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import platformdirs
from filelock import FileLock

from gzattn.errors import GzattnError
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.decoding import NotText
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.pack import Pack, PackWriter, UnusablePack
from gzattn.lm.data.readers import FileReader
from gzattn.lm.data.sources import (
    PACK_SUFFIX,
    Listing,
    SourceFile,
    absolute,
    counted,
    describe_skipped,
    find_files,
    some,
)
from gzattn.lm.files import replacing

Progress = Callable[[int, int], None]  # (done, total) in bytes of the files on disk

_CLOCK_TICK = 0.02  # seconds; file times advance in steps no longer than this
_PROGRESS_STEP = 2**18


def cache_folder() -> Path:
    if chosen := os.environ.get("GZATTN_CACHE"):
        return absolute(chosen)
    if sys.platform == "darwin" and (usual := Path.home() / "Library/Caches/gzattn").is_dir():
        return usual  # platformdirs would leave it for XDG_CACHE_HOME
    return platformdirs.user_cache_path("gzattn", appauthor=False, opinion=False)


def open_corpus(
    sources: Sequence[str | Path],
    options: ReadOptions = ReadOptions(),  # noqa: B008
    progress: Progress | None = None,
) -> Corpus:
    """All the text in the files, folders and patterns `sources`, packed on first use."""
    return open_listing(find_files(sources), options, progress)


def open_listing(
    listing: Listing,
    options: ReadOptions,
    progress: Progress | None,
    part: str = "",
    reader: type[FileReader] = FileReader,
) -> Corpus:
    """`part` tells apart the packs of different selections from the same sources."""
    # The name leaves out the state of the files, so a new pack replaces the outdated one.
    reading = [options.encoding or None, options.raw, options.field]
    key = _hash([[str(absolute(source)) for source in listing.sources], part, reading])
    path = cache_folder() / f"{key[:32]}{PACK_SUFFIX}"
    state = _hash([(str(file.path), file.size, file.times) for file in listing.files])
    pack = _current(path, state)
    if pack is None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(f"{path}.lock"):
                pack = _current(path, state)  # another process may have built it meanwhile
                if pack is None:
                    _build(path, state, listing.files, reader, options, progress)
                    pack = Pack(path)
        except OSError as error:
            if error.filename in {str(file.path) for file in listing.files}:
                raise GzattnError(f"cannot read {error.filename}: {error.strerror}") from error
            raise GzattnError(
                f"cannot write the packed corpus in {path.parent} ({error.strerror or error}): "
                "make room there, or point GZATTN_CACHE at another folder"
            ) from error
    names = [file.name for file in listing.files]
    notes = _notes(pack.summary, names, listing.skipped, options)
    if pack.summary["documents"] == 0:
        raise NoText("; ".join([f"found no text in {some(listing.sources)}", *notes]))
    return Corpus(pack, names, notes)


class NoText(GzattnError):
    """Nothing is left once the files that are not text have been skipped."""


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _current(path: Path, state: str) -> Pack | None:
    try:
        pack = Pack(path)
    except UnusablePack:
        return None
    return pack if pack.summary["state"] == state else None


def _build(
    path: Path,
    state: str,
    files: list[SourceFile],
    reader: type[FileReader],
    options: ReadOptions,
    progress: Progress | None,
) -> None:
    # A second write within the tick of the first would leave a file's times as they are.
    if any(abs(time.time() - file.times[1] / 1e9) < _CLOCK_TICK for file in files):
        time.sleep(_CLOCK_TICK)
    with replacing(path, f"{path.name}.partial") as partial:
        with (
            partial.open("wb") as file,
            tempfile.TemporaryFile(dir=path.parent) as offsets,
            tempfile.TemporaryFile(dir=path.parent) as origins,
        ):
            writer = PackWriter(file, offsets, origins)
            readers = (reader(source.path, source.name, options) for source in files)
            meter = _Meter(sum(source.size for source in files), progress)
            sealed = writer.finish({"state": state, **_add_files(writer, readers, meter)})
        os.utime(partial, (sealed, sealed))


class _Meter:
    """Reports progress: never backwards, though a file may be read twice, and not per record."""

    def __init__(self, total: int, progress: Progress | None) -> None:
        self._total, self._progress = total, progress
        self._finished = self._shown = 0

    def follow(self, reader: FileReader, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            yield piece
            if self._finished + reader.position >= self._shown + _PROGRESS_STEP:
                self._show(self._finished + reader.position)

    def finish(self, reader: FileReader) -> None:
        self._finished += reader.size
        self._show(self._finished)

    def _show(self, done: int) -> None:
        self._shown = done
        if self._progress:
            self._progress(min(done, self._total), self._total)


def _add_files(writer: PackWriter, readers: Iterable[FileReader], meter: _Meter) -> dict[str, Any]:
    """Gives what there is to tell, by file index: the names may be written otherwise next time."""
    skipped, empty_records, recoded = [], [], []
    for index, reader in enumerate(readers):
        kept = empty = 0
        try:
            for line, pieces in reader.documents():
                if writer.add(index, line, meter.follow(reader, pieces)):
                    kept += 1
                else:
                    empty += 1
            if not kept:
                raise NotText("empty")
        except NotText as reason:
            skipped.append((index, str(reason)))
        if kept and empty:
            empty_records.append((index, empty))
        if reader.code_page:
            recoded.append(index)
        meter.finish(reader)
    return {"skipped": skipped, "empty_records": empty_records, "recoded": recoded}


def _notes(
    summary: dict[str, Any], names: list[str], skipped: list[tuple[str, str]], options: ReadOptions
) -> list[str]:
    notes = describe_skipped(skipped + [(names[index], why) for index, why in summary["skipped"]])
    if empty := summary["empty_records"]:
        records = counted(sum(count for _, count in empty), "empty record")
        notes.append(f"skipped {records} in {some([names[index] for index, _ in empty])}")
    if recoded := summary["recoded"]:
        notes.append(f"read {some([names[index] for index in recoded])} as {options.encoding}")
    return notes
