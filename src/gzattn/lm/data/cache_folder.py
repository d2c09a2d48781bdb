"""Where packs, and what else is worth keeping between commands, are stored."""

import contextlib
import hashlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import platformdirs
from filelock import FileLock

from gzattn.errors import GzattnError
from gzattn.files import replacing

PACK_SUFFIX = ".gzattn-pack"  # part of every name in the cache, which may lie inside the data
PIPED = "piped-"  # begins the name of a copy of standard input
LIMIT_GB = 20.0  # PG-19 fits
SLOW_SECONDS = 1.0
_MEMO_VERSION = 2

_in_use: set[Path] = set()  # by this process


def cache_folder() -> Path:
    if chosen := os.environ.get("GZATTN_CACHE"):
        return Path(os.path.abspath(os.path.expanduser(chosen)))
    return platformdirs.user_cache_path("gzattn", appauthor=False, opinion=False)


@contextlib.contextmanager
def writing_cache(inputs: Collection[str] = ()) -> Iterator[None]:
    """Explains an OSError, which is the cache's fault unless it names one of `inputs`."""
    try:
        cache_folder().mkdir(0o700, parents=True, exist_ok=True)
        yield
    except OSError as error:
        if error.filename in inputs:
            raise GzattnError(f"cannot read {error.filename}: {error.strerror}") from error
        raise GzattnError(
            f"cannot write the packed corpus in {cache_folder()} ({error.strerror or error}): "
            "make room there, or point GZATTN_CACHE at another folder"
        ) from error


def entry(key: object, kind: str = "") -> Path:
    return cache_folder() / f"{fingerprint(key)[:32]}{PACK_SUFFIX}{kind}"


def packs() -> list[Path]:
    return sorted(cache_folder().glob(f"*{PACK_SUFFIX}"))


def mark_used(path: Path) -> None:
    """A pack's access time is set here, since many systems do not keep that themselves."""
    _in_use.add(path)
    if path.suffix != PACK_SUFFIX:  # it would count as a change to a source
        return
    with contextlib.suppress(OSError):  # the cache may be read-only
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def tidy() -> None:
    """Keeps every entry private, and removes the least recently used that exceed the limit."""
    folder, room, entries = cache_folder(), _limit(), []
    for path in folder.glob(f"*{PACK_SUFFIX}*"):
        with contextlib.suppress(OSError):  # another process may be at work here
            if path.suffix == ".partial":  # left by one that was killed, unless it holds the lock
                with FileLock(path.with_suffix(".lock"), timeout=0):
                    shutil.rmtree(path)
            elif path.is_file() and path.suffix != ".lock":
                if (status := path.stat()).st_mode & 0o077:
                    path.chmod(0o600)
                # Piped text under another name is the only copy that some earlier run has.
                if path.name.startswith(PIPED) or not path.suffix.endswith("-stdin"):
                    entries.append((path in _in_use, status.st_atime_ns, status.st_size, path))
    for in_use, _, size, path in sorted(entries, reverse=True):
        if in_use or size <= room:
            room -= size
        else:
            with contextlib.suppress(OSError):
                path.unlink()


def _limit() -> float:
    given = os.environ.get("GZATTN_CACHE_GB") or LIMIT_GB
    with contextlib.suppress(ValueError):
        if float(given) >= 0:
            return float(given) * 1e9
    raise GzattnError(f"GZATTN_CACHE_GB must be a number of gigabytes, such as 50, not {given!r}")


def fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def memoized(key: object, compute: Callable[[], Any]) -> Any:
    """`compute()`, which is kept if it is slow. `key` must hold all that it depends on."""
    path = entry([key, _MEMO_VERSION], "-index")
    with contextlib.suppress(OSError, ValueError):
        checksum, value = json.loads(path.read_bytes())
        if checksum == fingerprint(value):
            return value
    began, value = time.monotonic(), compute()
    if time.monotonic() - began >= SLOW_SECONDS:
        scratch = f"{path.name}.{uuid.uuid4().hex}"
        with (
            contextlib.suppress(GzattnError),  # the cache may be read-only
            writing_cache(),
            replacing(path, scratch, private=True) as draft,
        ):
            draft.write_text(json.dumps([fingerprint(value), value]))
    return value
