"""Packing a list of files once, and finding the pack again."""

import contextlib
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock

from gzattn.errors import GzattnError
from gzattn.files import replacing
from gzattn.lm.data import cache_folder
from gzattn.lm.data.archives import open_each
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.format import FORMATS
from gzattn.lm.data.listing import find_files
from gzattn.lm.data.options import DEFAULT_FIELD, ReadOptions
from gzattn.lm.data.pack import Pack, PackWriter, UnusablePack
from gzattn.lm.data.readers import Unreadable, reading
from gzattn.lm.data.sources import Listing, Skipped, SourceFile, absolute, counted, describe, some

Progress = Callable[[int, int], None]  # (done, total) in bytes of the files on disk

_READING = 4  # in a pack's name; raise it when the same files come to give other bytes
_CLOCK_TICK = 0.02  # seconds; file times advance in steps no longer than this
_PROGRESS_STEP = 2**18  # asking for a file's position is a system call, so not for each record


class NoText(GzattnError):
    """Nothing is left once the files that are not text have been skipped."""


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
    files, sources = listing.files, [str(absolute(source)) for source in listing.sources]
    path = cache_folder.entry([sources, part, options.flat(), _READING])
    state = cache_folder.fingerprint([(file.state, file.named, file.in_tree) for file in files])
    if (pack := _current(path, state)) is None:
        inputs = {str((file.archive or file).path) for file in files}
        with cache_folder.writing_cache(inputs), FileLock(f"{path}.lock"):
            # Another process may have built it meanwhile.
            pack = _current(path, state) or _build(path, state, files, options, progress)
    cache_folder.mark_used(path)
    cache_folder.tidy()
    names, summary = [file.name for file in files], pack.summary
    skipped = listing.skipped + [Skipped(names[n], *why) for n, *why in summary["skipped"]]
    notes = describe(skipped)
    if empty := summary["empty_records"]:
        total = counted(sum(count for _, count in empty), "empty record")
        notes.append(f"skipped {total} in {some([names[index] for index, _ in empty])}")
    if summary["documents"] == 0:
        raise NoText("; ".join([f"found no text in {some(listing.sources)}", *notes]))
    if options.field != DEFAULT_FIELD and not any(
        FORMATS[n].has_records for n in summary["formats"]
    ):
        notes.append("--field has no effect, since no file was read as records: see --format")
    if (lost := sum(entry.lost for entry in skipped)) > summary["read"]:
        why = "; ".join(describe(sorted(skipped, key=lambda entry: -entry.lost))[:3])
        raise GzattnError(
            f"most of the data would be left out, {lost:,} of {lost + summary['read']:,} bytes: "
            f"{why}; to go on without it, pass --exclude or --include"
        )
    return Corpus(pack, names, notes)


def _current(path: Path, state: str) -> Pack | None:
    with contextlib.suppress(UnusablePack, OSError):
        if (pack := Pack(path)).summary["state"] == state:
            return pack
    return None


def _build(
    path: Path, state: str, files: list[SourceFile], options: ReadOptions, progress: Progress | None
) -> Pack:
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
            told = _add_files(writer, files, options, progress or (lambda done, total: None))
            sealed = writer.finish({"state": state, **told})
        os.utime(partial, (sealed, sealed))
    return Pack(path)


def _add_files(
    writer: PackWriter, files: list[SourceFile], options: ReadOptions, progress: Progress
) -> dict[str, Any]:
    """Gives what there is to tell, by file index: the names may be written otherwise next time."""
    skipped, empty, formats = [], [], Counter[str]()
    total, done, read, unshown = sum(file.size for file in files), 0, 0, 0

    def followed(pieces: Iterable[bytes]) -> Iterator[bytes]:
        nonlocal unshown
        for piece in pieces:
            yield piece
            if (unshown := unshown + len(piece)) >= _PROGRESS_STEP:
                unshown = 0
                progress(done + opened.stream.file.tell(), total)

    for index, (file, opener, allowance) in enumerate(open_each(files)):
        try:
            with writer.all_or_nothing(), reading(file, opener, allowance, options) as opened:
                added = Counter(writer.add(index, n, followed(x)) for n, x in opened.documents())
            if not added[True]:
                raise Unreadable("empty", file.size * (not file.in_tree))
        except Unreadable as reason:
            skipped.append((index, *reason.args))
        else:
            formats[opened.name] += 1
            read += file.size
            if added[False]:
                empty.append((index, added[False]))
        progress(done := done + file.size, total)
    return {"skipped": skipped, "empty_records": empty, "formats": formats, "read": read}
