"""Requests to stop: signals, the wall time, and the death of the process that started the ranks."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from viro_hpc.storage.lock import is_alive

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class Stopped(BaseException):
    """A signal came during work that has nothing to save."""


class Stop:
    """`deadline` is a time as `time.time` gives it. `parent` is a process that must stay alive."""

    def __init__(self, deadline: float = math.inf, parent: int | None = None) -> None:
        self.deadline, self.parent = deadline, parent
        self.signal: str | None = None
        self._raises = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.signal = signal.Signals(number).name
        if self._raises:
            self._raises = False
            raise Stopped(self.signal)

    @contextlib.contextmanager
    def listening(self) -> Iterator["Stop"]:
        """Catch the signals within a block."""
        numbers = SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield self
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Within this block a signal raises Stopped at once."""
        self.check()
        self._raises = True
        try:
            yield
        finally:
            self._raises = False

    def urgent(self) -> str | None:
        """Why to stop even work that the wall time would let finish, if there is a reason."""
        if self.parent and not is_alive(self.parent):
            return "the end of the process that started the ranks"
        return self.signal

    def check(self) -> None:
        if reason := self.urgent():
            raise Stopped(reason)

    def reason(self) -> str | None:
        """Why to stop computing, if there is a reason."""
        return self.urgent() or ("the wall time" if time.time() > self.deadline else None)
