"""Ctrl-C while the command is starting.

Importing the package loads PyTorch, which takes seconds and comes before any code of the command.
A KeyboardInterrupt in there prints a traceback, or is turned into an ImportError.
"""

import os
import signal
import sys


def _is_the_command() -> bool:
    """The word before the arguments is the script, or the module after -m."""
    words = getattr(sys, "argv", [])
    if not 0 < len(words) < len(sys.orig_argv):
        return False
    return os.path.basename(sys.orig_argv[-len(words)]) in ("gzattn", "gzattn.exe", "-mgzattn")


def _leave(*_: object) -> None:
    os.write(2, b"interrupted\n")
    os._exit(130)  # nothing has been done that would need cleaning up


def finish() -> None:
    """From here on, Ctrl-C raises KeyboardInterrupt again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
