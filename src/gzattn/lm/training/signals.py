"""Turning Ctrl-C and SIGTERM into a request to stop at the end of the step."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

_ECHO_SECONDS = 1.0  # wrappers such as make and uv pass on the Ctrl-C that we also get ourselves


class Interrupted(KeyboardInterrupt):
    """A signal stopped training, and the run was saved at `step`."""

    def __init__(self, signum: int, step: int) -> None:
        super().__init__(f"stopped by {signal.Signals(signum).name} and saved at step {step}")
        self.signum, self.step = signum, step


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], int]]:
    """Gives a function for the first signal received, or 0. A second Ctrl-C stops at once."""
    first, since = 0, 0.0

    def receive(signum: int, _: object) -> None:
        nonlocal first, since
        if not first:
            first, since = signum, time.monotonic()
        elif signum == signal.SIGINT and time.monotonic() - since > _ECHO_SECONDS:
            raise KeyboardInterrupt

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            for signum in (signal.SIGINT, signal.SIGTERM):
                previous = signal.signal(signum, receive)
                stack.callback(signal.signal, signum, previous or signal.SIG_DFL)
        yield lambda: first
