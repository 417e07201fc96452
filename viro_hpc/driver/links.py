"""How a rank gets work. Rank 0 keeps the queue, and answers between slices of its own runs."""

import time
from typing import Protocol

from viro_hpc.driver.assembly import Assembly
from viro_hpc.driver.progress import Progress
from viro_hpc.driver.queue import Queue, Report, Task
from viro_hpc.driver.stop import Stop
from viro_hpc.driver.team import Team, wait_until

# The last resort, for a dead rank that neither its launcher nor a neighbour notices.
_PULSE_SECONDS = 10.0
SILENCE_SECONDS = 120.0


class Link(Protocol):
    def exchange(self, reports: list[Report]) -> list[Task]:
        """Hand in stored runs and wait for more. There are none once the job ends or stops."""

    def must_stop(self) -> bool:
        """Attend to messages and signals. Call this every few milliseconds."""

    def leave(self, reports: list[Report], trouble: str | None) -> None:
        """Hand in the last reports. With trouble, the other ranks stop too."""


class Leader:
    def __init__(
        self, team: Team, stop: Stop, queue: Queue, assembly: Assembly, progress: Progress
    ) -> None:
        self._assembly = assembly
        self._team, self._stop, self._queue, self._progress = team, stop, queue, progress
        self._heard = dict.fromkeys(range(1, team.size), time.monotonic())
        self._idle: list[int] = []
        self._computing = self._ended = False
        self._next_check = 0.0
        self.reason: str | None = None

    def _end(self, reason: str | None) -> None:
        self.reason = self.reason or reason
        if not self._ended:
            self._ended = True
            for rank in range(1, self._team.size):
                self._team.send(rank, ("end", []))

    def _settle(self, reports: list[Report]) -> None:
        for report in reports:
            self._queue.settle(report)
            self._assembly.note(self._queue.books[report.task.experiment], report.task[1:3])
            if report.reason is not None:
                self._progress.failure(report)

    def _serve(self) -> None:
        while message := self._team.receive():
            kind, rank, reports, reason = message
            self._heard[rank] = time.monotonic()
            self._settle(reports)
            if kind == "leave":
                del self._heard[rank]
                self._end(reason)
            elif kind == "more":
                self._idle.append(rank)
            elif not self._ended:
                self._team.send(rank, ("pulse", []))
        while self._idle and not self._ended and (batch := self._queue.take()):
            self._team.send(self._idle.pop(), ("work", batch))

    def must_stop(self) -> bool:
        # Assembling goes before this rank's own run, as the whole job would wait for it later.
        while not self._attend() and self._assembly.step():
            pass
        return self._ended

    def _attend(self) -> bool:
        self._serve()
        if reason := self._stop.reason():
            self._end(reason)
        if (now := time.monotonic()) > self._next_check:
            self._next_check = now + 0.25
            self._progress.update(running=len(self._heard) - len(self._idle) + self._computing)
            for rank, heard in self._heard.items():
                if now - heard > SILENCE_SECONDS:
                    self._team.abort(f"Rank {rank} has been silent for {SILENCE_SECONDS:g} s.")
        return self._ended

    def exchange(self, reports: list[Report]) -> list[Task]:
        self._settle(reports)
        self._computing, batch = False, []

        def ready() -> bool:
            if not self.must_stop():
                batch.extend(self._queue.take())
            return bool(batch) or self._ended or not self._queue.waiting

        wait_until(ready)
        self._computing = bool(batch)
        return batch

    def leave(self, reports: list[Report], trouble: str | None) -> None:
        self._settle(reports)
        self._end(trouble)
        wait_until(lambda: self.must_stop() and not self._heard)


class Follower:
    def __init__(self, team: Team, stop: Stop) -> None:
        self._team, self._stop = team, stop
        self._heard = self._pulsed = time.monotonic()
        self._batch: list[Task] = []
        self._ended = False

    def _listen(self) -> None:
        now = time.monotonic()
        while message := self._team.receive():
            self._heard = now
            self._ended |= message[0] == "end"
            self._batch += message[1]
        if now - self._heard > SILENCE_SECONDS:
            self._team.abort(f"Rank 0 has been silent for {SILENCE_SECONDS:g} s.")

    def must_stop(self) -> bool:
        self._listen()
        if time.monotonic() - self._pulsed > _PULSE_SECONDS:
            self._pulsed = time.monotonic()
            self._team.send(0, ("pulse", self._team.rank, [], None))
        return self._ended or self._stop.reason() is not None

    def exchange(self, reports: list[Report]) -> list[Task]:
        self._team.send(0, ("more", self._team.rank, reports, None))
        wait_until(lambda: self.must_stop() or self._batch)
        batch, self._batch = self._batch, []
        return [] if self.must_stop() else batch

    def leave(self, reports: list[Report], trouble: str | None) -> None:
        self._team.send(0, ("leave", self._team.rank, reports, trouble or self._stop.reason()))

        def released() -> bool:
            self._listen()
            return self._ended

        wait_until(released)
