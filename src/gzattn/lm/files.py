"""Writes that a crash cannot tear: a file is either as it was, or whole."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from gzattn.errors import GzattnError


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some mounts cannot sync
            raise
    finally:
        os.close(descriptor)


def put_in_place(finished: Path, path: Path) -> None:
    sync(finished)
    os.replace(finished, path)
    sync(path.parent)


@contextlib.contextmanager
def replacing(path: Path, scratch: str) -> Iterator[Path]:
    """Gives a file to write, which becomes `path` if the block ends without an error.

    `scratch` names a folder beside `path` that no other writer is using. Under a lock, give a
    fixed name: each write then clears away what a killed one left.
    """
    folder = path.with_name(scratch)  # not a file: safetensors makes temporary ones of its own
    try:
        with contextlib.suppress(OSError):
            folder.unlink()  # a file of that name would be in the way
        folder.mkdir(parents=True, exist_ok=True)
        yield (draft := folder / path.name)
        with contextlib.suppress(OSError):  # some mounts have no modes
            draft.chmod(folder.stat().st_mode & 0o666)  # as the umask says
        put_in_place(draft, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_file(path: Path, content: bytes) -> None:
    """Write a command's output whole or not at all."""
    try:
        with replacing(path, f".{path.name}.{os.getpid()}") as draft:  # no lock guards the folder
            draft.write_bytes(content)
    except OSError as error:
        raise GzattnError(
            f"cannot write {path} ({error.strerror or error}): mend that and repeat the command"
        ) from error
