"""The ranks of a job and the messages between them. MPI's own waits spin, so these sleep."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from viro_hpc.errors import RESUMABLE
from viro_hpc.storage.lock import is_alive

_LONGEST_NAP = 0.005


def wait_until(ready: Callable[[], Any]) -> Any:
    """The first true value of a function, polled with naps that grow from 20 microseconds."""
    nap = 2e-5
    while not (value := ready()):
        time.sleep(nap)
        nap = min(nap * 1.5, _LONGEST_NAP)
    return value


class Team:
    """With no communicator, a team of one that needs no MPI library."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._sending: list[Any] = []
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

    def send(self, rank: int, message: tuple[Any, ...]) -> None:
        """Send without waiting for the other rank."""
        while self._sending and self._sending[0].Test():
            del self._sending[0]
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
            requests = [*self._sending, self.comm.Ibarrier()]

            def all_complete() -> bool:
                self._watch()
                return all(request.Test() for request in requests)

            wait_until(all_complete)
            self._sending.clear()

    def from_leader(self, produce: Callable[[], Any]) -> Any:
        """What a function gives on rank 0, on every rank. If it raises, every rank does."""
        if self.size == 1:
            return produce()
        value, error = None, None
        if self.leads:
            try:
                value = produce()
            except BaseException as raised:
                error = raised
        self.meet()
        shared = self.comm.bcast((value, error))
        if error or shared[1]:
            raise error or shared[1]
        return value if self.leads else shared[0]

    def first_of(self, reason: str | None) -> str | None:
        """The first reason that any rank has, on every rank."""
        self.meet()
        return next(filter(None, self.comm.allgather(reason)), None) if self.size > 1 else reason

    def abort(self, message: str) -> NoReturn:
        """End every rank at once, since the others would wait for this one for ever."""
        print(f"{message}\nRun the same command again to resume.", file=sys.stderr, flush=True)
        self.comm.Abort(RESUMABLE)
        os._exit(RESUMABLE)
