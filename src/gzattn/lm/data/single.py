"""One file's text in memory, without packing it."""

import os
from pathlib import Path

from gzattn.errors import GzattnError, warn
from gzattn.lm.data import stdin
from gzattn.lm.data.archives import open_each
from gzattn.lm.data.listing import find_files
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.readers import Unreadable, reading
from gzattn.lm.data.sources import Skipped, check_file, describe, shown
from gzattn.lm.data.streams import check_record


def read_text(path: str | Path, options: ReadOptions = ReadOptions()) -> bytes:  # noqa: B008
    """One file as normalised UTF-8, or raw, with a line end between documents as in training."""
    source = stdin.saved(str(path))
    check_file(Path(os.path.expanduser(source)))
    listing, content = find_files([source], options), bytearray()
    for file, opener, allowance in open_each([file for file in listing.files if file.size]):
        before = len(content)
        try:
            with reading(file, opener, allowance, options) as opened:
                for _, pieces in opened.documents():
                    gap = b"\n" if content else b""
                    for piece in filter(None, pieces):
                        content += gap + piece
                        gap = b""
                        check_record(len(content), shown(source))
        except Unreadable as reason:
            check_record(len(content), shown(source))
            del content[before:]
            listing.skipped.append(Skipped(file.name, *reason.args))
    notes = describe(listing.skipped)
    if notes and not content:
        raise GzattnError("; ".join([f"found no text in {shown(source)}", *notes]))
    for note in notes:
        warn(note)
    return bytes(content)
