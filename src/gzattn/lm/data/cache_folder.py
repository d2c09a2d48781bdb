"""Where packs, and what else is worth keeping between commands, are stored."""

import contextlib
import hashlib
import json
import os
import sys
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from gzattn.errors import GzattnError
from gzattn.lm.files import replacing

PACK_SUFFIX = ".gzattn-pack"  # part of every name in the cache, which may lie inside the data
SLOW_SECONDS = 1.0
_MEMO_VERSION = 1


def cache_folder() -> Path:
    if chosen := os.environ.get("GZATTN_CACHE"):
        return Path(os.path.abspath(os.path.expanduser(chosen)))
    if sys.platform == "darwin" and (usual := Path.home() / "Library/Caches/gzattn").is_dir():
        return usual  # platformdirs would leave it for XDG_CACHE_HOME
    return platformdirs.user_cache_path("gzattn", appauthor=False, opinion=False)


@contextlib.contextmanager
def writing_cache(inputs: Collection[str] = ()) -> Iterator[None]:
    """Explains an OSError, which is the cache's fault unless it names one of `inputs`."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        if error.filename in inputs:
            raise GzattnError(f"cannot read {error.filename}: {error.strerror}") from error
        raise GzattnError(
            f"cannot write the packed corpus in {cache_folder()} ({error.strerror or error}): "
            "make room there, or point GZATTN_CACHE at another folder"
        ) from error


def fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def memoized(key: object, state: object, compute: Callable[[], Any]) -> Any:
    """`compute()`, which if it is slow is kept under `key` for as long as `state` stays."""
    path = cache_folder() / f"{fingerprint(key)[:32]}{PACK_SUFFIX}-index"
    stamp = {"version": _MEMO_VERSION, "state": fingerprint(state)}
    with contextlib.suppress(OSError, ValueError):
        stored, value = json.loads(path.read_bytes())
        if stored == stamp | {"content": fingerprint(value)}:
            return value
    began = time.monotonic()
    value = compute()
    if time.monotonic() - began >= SLOW_SECONDS:
        with writing_cache(), replacing(path, f"{path.name}.{uuid.uuid4().hex}") as draft:
            draft.write_text(json.dumps([stamp | {"content": fingerprint(value)}, value]))
    return value
