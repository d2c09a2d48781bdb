"""The text that every Python has: its documentation topics and the standard library's source."""

import sysconfig
import zlib
from dataclasses import replace
from pathlib import Path
from pydoc_data import topics

from gzattn.lm.data.cache import Progress, open_listing
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.sources import Listing, SourceFile


def open_stdlib(progress: Progress | None) -> Corpus:
    folder = Path(sysconfig.get_path("stdlib"))
    modules = sorted(filter(Path.is_file, folder.glob("[a-z]*.py")))  # _sysconfigdata varies
    files = [SourceFile.at(path, path.name, folder, folder) for path in modules]
    holder = SourceFile.at(Path(topics.__file__), "pydoc", folder, folder)
    # Some topics are one text under two names.
    for text, name in {text: name for name, text in topics.topics.items()}.items():
        content = text.encode()
        files.append(replace(holder, name=f"pydoc/{name}", size=len(content), content=content))
    # A fixed shuffle, so that the held-out end has both prose and code.
    files.sort(key=lambda file: zlib.crc32(file.name.encode()))
    listing = Listing([str(folder)], files, [])
    return open_listing(listing, ReadOptions(format="text"), progress, "stdlib")
