"""Writes that a crash cannot tear: a file is either as it was, or whole."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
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
def replacing(path: Path, scratch: str, private: bool = False) -> Iterator[Path]:
    """Gives a file to write, which becomes `path` if the block ends without an error.

    `scratch` names a folder beside `path` that no other writer is using. Under a lock, give a
    fixed name: each write then clears away what a killed one left. Only its owner can ever read a
    `private` file.
    """
    folder = path.with_name(scratch)  # not a file: safetensors makes temporary ones of its own
    try:
        with contextlib.suppress(OSError):
            folder.unlink()  # a file of that name would be in the way
        folder.mkdir(0o700 if private else 0o777, parents=True, exist_ok=True)
        model = path if path.exists() else folder  # a new file's mode is as the umask says
        mode = 0o600 | (0 if private else model.stat().st_mode & 0o666)
        yield (draft := folder / path.name)
        with contextlib.suppress(OSError):  # some mounts have no modes
            draft.chmod(mode)
        put_in_place(draft, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_file(path: Path, content: bytes) -> None:
    """Write a command's output whole or not at all. An error names `path`."""
    write_files({path: content})


def write_files(contents: Mapping[Path, bytes], withdraw: bool = False) -> None:
    """As `write_file`, for files that belong together: none is replaced until all are written.

    They are then replaced from the last to the first, and a crash can come in between. With
    `withdraw`, for files that can be made again, the old ones go first, so none is left beside new.
    """
    with contextlib.ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(_staged(path, content))
        for path in contents if withdraw else ():
            if path.is_file():
                path.resolve().unlink()


@contextlib.contextmanager
def _staged(path: Path, content: bytes) -> Iterator[None]:
    """`path` gets `content` if the block ends without an error. A link is written through."""
    try:
        if path.exists() and not path.is_file() and not path.is_dir():
            yield  # a pipe or a device has no earlier content to keep, and must not be replaced
            path.write_bytes(content)
            return
        target = Path(os.path.realpath(path))
        with contextlib.suppress(FileNotFoundError):  # a rename would ignore write protection
            os.close(os.open(target, os.O_WRONLY))
        with replacing(target, f".gzattn-{uuid.uuid4().hex}") as draft:  # no lock guards the folder
            draft.write_bytes(content)
            sync(draft)  # some disks report only now that they are full
            yield
    except OSError as error:
        raise GzattnError(
            f"cannot write {path} ({error.strerror or error}): mend that and repeat the command"
        ) from error
