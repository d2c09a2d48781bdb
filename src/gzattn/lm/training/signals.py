"""Turning Ctrl-C and SIGTERM into a request to stop at the end of the step."""

import signal
import threading
import time
from typing import Any

_ECHO_SECONDS = 1.0  # wrappers such as make and uv pass on the Ctrl-C that we also get ourselves


class Interrupted(KeyboardInterrupt):
    """A signal stopped training, and the run was saved at `step`."""

    def __init__(self, signum: int, step: int) -> None:
        super().__init__(f"stopped by {signal.Signals(signum).name} and saved at step {step}")
        self.signum, self.step = signum, step


class StopRequests:
    """While entered, `signum` is the first signal received, or 0. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.signum = 0
        self._since = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "StopRequests":
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            for signum in (signal.SIGINT, signal.SIGTERM):
                self._previous[signum] = signal.signal(signum, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for signum, handler in self._previous.items():
            signal.signal(signum, signal.SIG_DFL if handler is None else handler)

    def _receive(self, signum: int, _: object) -> None:
        if not self.signum:
            self.signum, self._since = signum, time.monotonic()
        elif signum == signal.SIGINT and time.monotonic() - self._since > _ECHO_SECONDS:
            raise KeyboardInterrupt
