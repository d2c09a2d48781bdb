"""The start of the command: whether it needs PyTorch, and Ctrl-C until it has begun.

Importing the package loads PyTorch, which takes seconds and comes before any code of the command.
A KeyboardInterrupt in there prints a traceback, or is turned into an ImportError.
"""

import os
import signal
import sys


def _command_words() -> list[str] | None:
    """The arguments, if this process is the command. The word before them is then its script."""
    words = getattr(sys, "argv", [])
    if not 0 < len(words) < len(sys.orig_argv):
        return None
    script = os.path.basename(sys.orig_argv[-len(words)])
    return words[1:] if script in ("gzattn", "gzattn.exe", "-mgzattn") else None


def needs_torch() -> bool:
    if (words := _command_words()) is None:
        return True
    return bool(words) and words[0] not in ("llama", "serve", "--help", "-h", "--version")


def _leave(*_: object) -> None:
    os.write(2, b"interrupted\n")
    os._exit(130)  # nothing has been done that would need cleaning up


def finish() -> None:
    """From here on, Ctrl-C raises KeyboardInterrupt again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _command_words() is not None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
