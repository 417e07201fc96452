"""The ranks of a job and the messages between them. MPI's own waits spin, so these sleep."""

import contextlib
import os
import sys
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from viro_hpc.driver import turn
from viro_hpc.driver.stop import Stop
from viro_hpc.errors import RESUMABLE
from viro_hpc.storage.lock import is_alive

_LONGEST_NAP = 0.005


def wait_until(ready: Callable[[], Any], longest_nap: float = _LONGEST_NAP) -> Any:
    """The first true value of a function, polled with naps that grow from 20 microseconds."""
    nap = 2e-5
    while not (value := ready()):
        time.sleep(nap)
        nap = min(nap * 1.5, longest_nap)
    return value


class Team:
    """With no communicator, a team of one that needs no MPI library."""

    def __init__(self, comm: Any = None, stop: Stop | None = None) -> None:
        self.comm, self._stop = comm, stop or Stop()
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._sending: deque[Any] = deque()
        self._watched = self._neighbour()
        self._next_watch, self._missed = 0.0, 0

    def from_node(self, value: Any) -> list[Any]:
        """The value of each rank on this node. Every rank must give one."""
        if self.size == 1:
            return [value]
        from mpi4py import MPI

        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        values = node.allgather(value)
        node.Free()
        return list(values)

    def _neighbour(self) -> tuple[int, int] | None:
        """The rank and process of the next rank on this node, if this process can see it."""
        space = Path("/proc/self/ns/pid")  # ranks in separate containers cannot see each other
        own = self.rank, os.getpid(), space.stat().st_ino if space.exists() else 0
        every = self.from_node(own)
        rank, pid, where = every[(every.index(own) + 1) % len(every)]
        return (rank, pid) if rank != self.rank and where == own[2] else None

    def _watch(self) -> None:
        """mpirun ends a job when a rank dies, but srun by default lets the others wait for ever."""
        if self._watched and time.monotonic() > self._next_watch:
            self._next_watch = time.monotonic() + 0.5
            self._missed += not is_alive(self._watched[1])
            if self._missed > 1:  # it was not merely the first to finish
                self.abort(f"Rank {self._watched[0]} has died.")

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def _forget_sent(self) -> None:
        while self._sending and self._sending[0].Test():
            self._sending.popleft()

    def send(self, rank: int, message: tuple[Any, ...]) -> None:
        """Send without waiting for the other rank."""
        self._forget_sent()
        self._sending.append(self.comm.isend(message, rank))

    def receive(self) -> tuple[Any, ...] | None:
        """A message from any rank, if one has come."""
        if self.size == 1:
            return None
        self._watch()
        # The first probe may only drive MPI's progress, and miss a message that it brings in.
        found = self.comm.improbe() or self.comm.improbe()
        return found.recv() if found else None

    def meet(self) -> None:
        """Wait for every rank, and for this rank's messages to leave."""
        if self.size > 1:
            self._sending.append(self.comm.Ibarrier())

            def all_complete() -> bool:
                self._watch()
                self._forget_sent()
                return not self._sending

            wait_until(all_complete)

    def _told(self, message: Any = None) -> Any:
        self.meet()
        received = self.comm.bcast(message)
        return message if self.leads else received

    def from_leader(self, produce: Callable[[], Any]) -> Any:
        """What a function gives on rank 0, on every rank. If it raises, every rank does.

        Meanwhile the other ranks help with whatever it asks of `spread`.
        """
        if self.size == 1:
            return produce()
        if self.leads:
            self._told((None, value := _attempt(produce)))
        else:
            while (message := self._told())[0]:
                self._do_part(*message)
            value = message[1]
        return _raised_or(value)

    def _do_part(self, part: Callable[[int, int], Any], join: Callable[[Any, Any], Any]) -> Any:
        def own() -> Any:
            with self._stop.interruptible():
                return part(self.rank, self.size)

        def joined(*pair: Any) -> Any:
            return next((e for e in pair if isinstance(e, BaseException)), None) or join(*pair)

        found = _attempt(own)
        self.meet()
        return self.comm.reduce(found, joined)  # in the order of the ranks, along a tree

    def spread(self, part: Callable[[int, int], Any], join: Callable[[Any, Any], Any]) -> Any:
        """On rank 0, within `from_leader`: the joined results of a part for each rank."""
        if self.size == 1:
            return part(0, 1)
        with self._stop.interruptible(False):
            return _raised_or(self._do_part(*self._told((part, join))))

    def first_of(self, reason: str | None) -> str | None:
        """The first reason that any rank has, on every rank."""
        self.meet()
        return self.comm.allreduce(reason, lambda a, b: a or b) if self.size > 1 else reason

    def abort(self, message: str, status: int = RESUMABLE) -> NoReturn:
        """End every rank at once, since the others would wait for this one for ever."""
        turn.note_status(status)
        cure = "\nRun the same command again to resume." * (status == RESUMABLE)
        with contextlib.suppress(OSError):
            print(message + cure, file=sys.stderr, flush=True)
        self.comm.Abort(status)
        os._exit(status)


def _attempt(produce: Callable[[], Any]) -> Any:
    try:
        return produce()
    except BaseException as error:
        return error


def _raised_or(value: Any) -> Any:
    if isinstance(value, BaseException):
        raise value
    return value
