"""Standard input as a source. It is copied to the cache, so that it can be read again."""

import contextlib
import functools
import hashlib
import os
import select
import stat
import sys
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import TextIO

from gzattn.errors import GzattnError, warn
from gzattn.files import put_in_place
from gzattn.lm.data.cache_folder import PACK_SUFFIX, PIPED, cache_folder, mark_used, writing_cache

STDIN = "-"
COPY_SUFFIX = f"{PACK_SUFFIX}-stdin"


def saved(source: str) -> str:
    """`source`, or for `-` the path of a copy, which is named after its content."""
    return _copy(sys.stdin) if source == STDIN else source


@functools.lru_cache(maxsize=1)  # a pipe can be read once
def _copy(stream: TextIO | None) -> str:
    if stream is None or stream.isatty():
        raise GzattnError("- means standard input, but nothing is piped in: name a file instead")
    if int(os.environ.get("WORLD_SIZE") or 1) > 1:
        raise GzattnError("several processes cannot share standard input: save it to a file first")
    digest = hashlib.sha256()
    with writing_cache(), tempfile.TemporaryDirectory(PACK_SUFFIX, dir=cache_folder()) as scratch:
        with (draft := Path(scratch, "copy")).open("wb") as file:
            while chunk := stream.buffer.read(2**20):
                digest.update(chunk)
                file.write(chunk)
        path = cache_folder() / f"{PIPED}{digest.hexdigest()[:32]}{COPY_SUFFIX}"
        if not path.exists():  # its pack stays valid
            draft.chmod(0o600)
            put_in_place(draft, path)
    mark_used(path)
    return str(path)


def warn_if_piped(sources: Collection[str]) -> None:
    """If no data is named. Only waiting bytes count: schedulers and shells leave idle pipes."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # there may be no input at all
        status = os.fstat(sys.stdin.fileno())
        (poll := select.poll()).register(sys.stdin, select.POLLIN)
        waiting = any(event & select.POLLIN for _, event in poll.poll(0))
        if waiting and not sources and (stat.S_ISFIFO(status.st_mode) or status.st_size):
            warn("standard input is ignored: to read what is piped in, name - as the data")
