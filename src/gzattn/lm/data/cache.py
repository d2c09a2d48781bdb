"""Packing a list of files once, and finding the pack again."""

import contextlib
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from filelock import FileLock

from gzattn.errors import GzattnError
from gzattn.lm.data.archives import open_each
from gzattn.lm.data.cache_folder import (
    PACK_SUFFIX,
    cache_folder,
    fingerprint,
    mark_used,
    tidy,
    writing_cache,
)
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.decoding import NotText
from gzattn.lm.data.formats.base import FORMATS
from gzattn.lm.data.listing import find_files
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.pack import Pack, PackWriter, UnusablePack
from gzattn.lm.data.readers import Skipped, reading
from gzattn.lm.data.sources import (
    Listing,
    SourceFile,
    absolute,
    counted,
    describe_skipped,
    describe_unread,
    some,
)
from gzattn.lm.files import replacing

Progress = Callable[[int, int], None]  # (done, total) in bytes of the files on disk

_READING = 3  # in a pack's name; raise it when the same files come to give other bytes
_CLOCK_TICK = 0.02  # seconds; file times advance in steps no longer than this
_PROGRESS_STEP = 2**18


def open_corpus(
    sources: Sequence[str | Path],
    options: ReadOptions = ReadOptions(),  # noqa: B008
    progress: Progress | None = None,
) -> Corpus:
    """All the text in the files, folders and patterns `sources`, packed on first use."""
    return open_listing(find_files(sources, options), options, progress)


def open_listing(
    listing: Listing, options: ReadOptions, progress: Progress | None, part: str = ""
) -> Corpus:
    """`part` tells apart the packs of different selections from the same sources."""
    # The name leaves out the state of the files, so a new pack replaces the outdated one.
    settings: list[object] = [options.encoding or None, options.raw, options.field, options.format]
    settings += [options.include, options.exclude, _READING]
    states: list[object] = [file.state for file in listing.files]
    states += [(file.named, file.in_tree) for file in listing.files]
    if options.quoting != "auto":
        settings.append(options.quoting)
    key = fingerprint([[str(absolute(source)) for source in listing.sources], part, settings])
    path, state = cache_folder() / f"{key[:32]}{PACK_SUFFIX}", fingerprint(states)
    pack = _current(path, state)
    if pack is None:
        inputs = {str((file.archive or file).path) for file in listing.files}
        with writing_cache(inputs), FileLock(f"{path}.lock"):
            pack = _current(path, state)  # another process may have built it meanwhile
            if pack is None:
                _build(path, state, listing.files, options, progress)
                pack = Pack(path)
    mark_used(path)
    tidy()
    names = [file.name for file in listing.files]
    notes = _notes(pack.summary, names, listing.skipped, options)
    if pack.summary["documents"] == 0:
        raise NoText("; ".join([f"found no text in {some(listing.sources)}", *notes]))
    reasons = dict(pack.summary["skipped"])
    read = sum(file.size for index, file in enumerate(listing.files) if index not in reasons)
    lost = [(names[index], reasons[index], size) for index, size in pack.summary["lost"]]
    check_share(read, lost + listing.lost)
    return Corpus(pack, names, notes, left_out=len(listing.skipped) + len(pack.summary["skipped"]))


def check_share(read: int, lost: list[tuple[str, str, int]]) -> None:
    """Stops if the bytes that are `lost`, as (name, reason, bytes), outweigh those `read`."""
    if (size := sum(size for _, _, size in lost)) > read:
        largest = sorted(lost, key=lambda entry: -entry[2])
        why = "; ".join(describe_skipped(entry[:2] for entry in largest)[:3])
        raise GzattnError(
            f"most of the data would be left out, {size:,} of {size + read:,} bytes: {why}; "
            "to go on without it, pass --exclude or --include"
        )


class NoText(GzattnError):
    """Nothing is left once the files that are not text have been skipped."""


def _current(path: Path, state: str) -> Pack | None:
    with contextlib.suppress(UnusablePack, OSError):
        if (pack := Pack(path)).summary["state"] == state:
            return pack
    return None


def _build(
    path: Path, state: str, files: list[SourceFile], options: ReadOptions, progress: Progress | None
) -> None:
    # A second write within the tick of the first would leave a file's times as they are.
    if any(abs(time.time() - file.times[1] / 1e9) < _CLOCK_TICK for file in files):
        time.sleep(_CLOCK_TICK)
    with replacing(path, f"{path.name}.partial", private=True) as partial:
        with (
            partial.open("wb") as file,
            tempfile.TemporaryFile(dir=path.parent) as offsets,
            tempfile.TemporaryFile(dir=path.parent) as origins,
        ):
            writer = PackWriter(file, offsets, origins)
            meter = _Meter(sum(source.size for source in files), progress)
            sealed = writer.finish({"state": state, **_add_files(writer, files, options, meter)})
        os.utime(partial, (sealed, sealed))


class _Meter:
    """Reports progress: never backwards, though a file may be read twice, and not per record."""

    def __init__(self, total: int, progress: Progress | None) -> None:
        self._total, self._progress = total, progress
        self._finished = self._shown = self._unshown = 0

    def follow(self, stored: IO[bytes], size: int, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            yield piece
            self._unshown += len(piece)
            if self._unshown >= _PROGRESS_STEP:  # asking for the position is a system call
                self._show(self._finished + min(stored.tell(), size))

    def finish(self, size: int) -> None:
        self._finished += size
        self._show(self._finished)

    def _show(self, done: int) -> None:
        self._shown, self._unshown = max(self._shown, done), 0
        if self._progress:
            self._progress(self._shown, self._total)


def _add_files(
    writer: PackWriter, files: list[SourceFile], options: ReadOptions, meter: _Meter
) -> dict[str, Any]:
    """Gives what there is to tell, by file index: the names may be written otherwise next time."""
    skipped, lost, empty_records, recoded, doubts = [], [], [], [], []
    formats, unread = Counter[str](), set[str]()
    for index, (file, opener, allowance) in enumerate(open_each(files)):
        try:
            with writer.all_or_nothing(), reading(file, opener, allowance, options) as opened:
                added = Counter(
                    writer.add(index, line, meter.follow(opened.stream.stored, file.size, pieces))
                    for line, pieces in opened.documents()
                )
                unread |= opened.unread
                if not added[True]:
                    raise NotText("empty")
        except Skipped as reason:
            skipped.append((index, str(reason)))
            if reason.lost:
                lost.append((index, reason.lost))
        else:
            formats[opened.name] += 1
            if added[False]:
                empty_records.append((index, added[False]))
            if opened.recoded:
                recoded.append(index)
            if opened.doubt:
                doubts.append((index, opened.doubt))
        meter.finish(file.size)
    told = {
        "skipped": skipped,
        "lost": lost,
        "formats": formats,
        "unread": dict.fromkeys(unread, 1),
    }
    return told | {"empty_records": empty_records, "recoded": recoded, "doubts": doubts}


def _notes(
    summary: dict[str, Any], names: list[str], skipped: list[tuple[str, str]], options: ReadOptions
) -> list[str]:
    notes = describe_skipped(skipped + [(names[index], why) for index, why in summary["skipped"]])
    if empty := summary["empty_records"]:
        total = counted(sum(count for _, count in empty), "empty record")
        notes.append(f"skipped {total} in {some([names[index] for index, _ in empty])}")
    records = [FORMATS[name].has_records for name in summary["formats"]]
    if options.field != ReadOptions.field and records and not any(records):
        notes.append("--field has no effect, since no file was read as records: see --format")
    if recoded := summary["recoded"]:
        notes.append(f"read {some([names[index] for index in recoded])} as {options.encoding}")
    doubts = summary["doubts"]
    for doubt in dict.fromkeys(doubt for _, doubt in doubts):
        notes.append(f"{some([names[index] for index, own in doubts if own == doubt])}: {doubt}")
    return notes + describe_unread(summary["unread"])
