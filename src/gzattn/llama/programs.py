"""Starting a program of the user's own llama.cpp with the back end in it."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import NoReturn

from gzattn.errors import GzattnError, warn
from gzattn.llama.backend import Settings, library_path


def become(program: str, arguments: Sequence[str], settings: Settings) -> NoReturn:
    """The program replaces this process, and so has its signals and its exit status."""
    if (path := shutil.which(os.path.expanduser(program))) is None:
        raise GzattnError(f"{program} is not a program on the PATH: give its path")
    lister = ["otool", "-L"] if sys.platform == "darwin" else ["ldd"]
    if b"libllama" not in subprocess.run([*lister, path], capture_output=True).stdout:
        warn(
            f"{program} is not linked to llama.cpp's shared libraries, so gzattn is only in the "
            "programs that it starts. If it is llama.cpp, build that with -DBUILD_SHARED_LIBS=ON"
        )
    environment, library = dict(os.environ, GZATTN_LLAMA=settings.words()), library_path()

    def append(name: str, value: object) -> None:
        environment[name] = ":".join(filter(None, [environment.get(name), str(value)]))

    # Some programs never read GGML_BACKEND_PATH, so the library is preloaded instead.
    if sys.platform == "darwin":
        append("DYLD_INSERT_LIBRARIES", library)
    elif " " in str(library):  # which would end a name in LD_PRELOAD
        append("LD_LIBRARY_PATH", library.parent)
        append("LD_PRELOAD", library.name)
    else:
        append("LD_PRELOAD", library)
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    os.execve(path, [program, *arguments], environment)
