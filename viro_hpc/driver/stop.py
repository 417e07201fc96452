"""Requests to stop: signals, the wall time, and the death of the process that started the ranks."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

from viro_hpc.storage.lock import is_alive

_WARNINGS = (signal.SIGUSR1, signal.SIGUSR2)  # by which schedulers announce a limit
SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGXCPU, *_WARNINGS)
WALL_TIME = "the wall time"


def is_from_outside(reason: str | None) -> bool:
    return reason == WALL_TIME or reason in signal.Signals.__members__


def let_through(reason: str | None) -> None:
    """Let the signal that stopped a job do what it would have done without one.

    A warning that the program has no handler for would only kill it, and goes no further.
    """
    number = signal.Signals.__members__.get(reason or "")
    if number and (number not in _WARNINGS or callable(signal.getsignal(number))):
        signal.raise_signal(number)


class AwakeClock:
    """Seconds, leaving out any suspension of this process. It must be read often."""

    def __init__(self) -> None:
        self._read, self._seconds = time.monotonic(), 0.0

    def __call__(self) -> float:
        before, self._read = self._read, time.monotonic()
        self._seconds += min(self._read - before, 1.0)
        return self._seconds


class Stopped(BaseException):
    """A signal came during work that has nothing to save."""


class Stop:
    """`deadline` is a time as `time.time` gives it. `parent` is a process that must stay alive."""

    def __init__(self, deadline: float = math.inf, parent: int | None = None) -> None:
        self.deadline, self.parent = deadline, parent
        self.signal: str | None = None
        self.trouble: str | None = None
        self._raises = False
        self._before: dict[signal.Signals, Any] = {}

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.signal = signal.Signals(number).name
        if self._raises:
            self._raises = False
            raise Stopped(self.signal)

    @contextlib.contextmanager
    def listening(self) -> Iterator["Stop"]:
        """Catch the signals within a block. Under nohup, a hang-up stays ignored."""
        for number in SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                self._before[number] = signal.signal(number, self._handle)
        try:
            yield self
        finally:
            for number, handler in self._before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def listen_again(self) -> None:
        """MPI libraries take signals for themselves as they start. UCX takes SIGHUP."""
        for number in self._before:
            signal.signal(number, self._handle)

    @contextlib.contextmanager
    def interruptible(self, raises: bool = True) -> Iterator[None]:
        """Within this block a signal raises Stopped at once, or if not `raises` does not."""
        before, self._raises = self._raises, raises
        try:
            if raises:
                self.check()
            yield
        finally:
            self._raises = before
        if before:
            self.check()

    def urgent(self) -> str | None:
        """Why to stop even work that the wall time would let finish, if there is a reason."""
        if self.parent and not is_alive(self.parent):
            return "the end of the process that started the ranks"
        return self.signal or self.trouble

    def check(self) -> None:
        if reason := self.urgent():
            raise Stopped(reason)

    def reason(self) -> str | None:
        """Why to stop computing, if there is a reason."""
        return self.urgent() or (WALL_TIME if time.time() > self.deadline else None)
