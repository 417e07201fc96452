"""How a rank gets work. Rank 0 has it all, and answers between slices of its own."""

from typing import Any, Protocol

from viro_hpc.driver.stop import AwakeClock, Stop
from viro_hpc.driver.team import Team, wait_until

# The last resort, for a dead rank that neither its launcher nor a neighbour notices.
SILENCE_SECONDS = 120.0
_PULSES = 12  # in that time
# With more ranks than this, answering is work enough for rank 0.
_MOST_TO_COMPUTE, _BUSY_NAP = 1000, 1e-4


class Work(Protocol):
    """Tasks and their reports, on rank 0."""

    @property
    def waiting(self) -> int:
        """How many are known to be left, with those that are handed out."""

    def take(self) -> list[Any]:
        """The next batch. It is empty if all tasks known so far are handed out."""

    def settle(self, reports: list[Any]) -> None:
        """Enter finished tasks, which may bring new ones."""

    def catch_up(self) -> bool:
        """Do a slice of what only rank 0 can, and say whether there is more."""

    def show(self, running: int) -> None:
        """Tell the user how far it has come."""


class Link(Protocol):
    def exchange(self, reports: list[Any]) -> list[Any]:
        """Hand in finished tasks and wait for more. There are none once the job ends or stops."""

    def must_stop(self) -> bool:
        """Attend to messages and signals. Call this every few milliseconds."""

    def leave(self, reports: list[Any], trouble: str | None) -> None:
        """Hand in the last reports. With trouble, the other ranks stop too."""


class Leader:
    def __init__(self, team: Team, stop: Stop, work: Work) -> None:
        self._team, self._stop, self._work, self._clock = team, stop, work, AwakeClock()
        self._heard = dict.fromkeys(range(1, team.size), 0.0)
        self._idle: list[int] = []
        self._computing = self._ended = False
        self._next_check = self._now = 0.0
        self.reason: str | None = None

    def _end(self, reason: str | None) -> None:
        self.reason = self.reason or reason
        if not self._ended:
            self._ended = True
            for rank in range(1, self._team.size):
                self._team.send(rank, ("end", []))

    def _hand_out(self) -> None:
        while self._idle and not self._ended and (batch := self._work.take()):
            self._team.send(self._idle.pop(), ("work", batch))

    def _serve(self) -> None:
        for _ in range(self._team.size):  # then signals get their turn
            if not (message := self._team.receive()):
                break
            kind, rank, reports, reason = message
            self._heard[rank] = self._now
            self._work.settle(reports)
            if kind == "more":
                self._idle.append(rank)
                self._hand_out()
            elif kind == "leave":
                del self._heard[rank]
                self._end(reason)
            elif not self._ended:
                self._team.send(rank, ("pulse", []))
        self._hand_out()

    def must_stop(self) -> bool:
        # Catching up goes before this rank's own task, as the whole job would wait for it later.
        while not self._attend() and self._work.catch_up():
            pass
        return self._ended

    def _attend(self) -> bool:
        self._now = now = self._clock()
        self._serve()
        if reason := self._stop.reason():
            self._end(reason)
        if now > self._next_check:
            self._next_check = now + 0.25
            if not self._ended:
                self._work.show(len(self._heard) - len(self._idle) + self._computing)
            if now - min(self._heard.values(), default=now) > SILENCE_SECONDS:
                rank = min(self._heard, key=self._heard.__getitem__)
                self._team.abort(f"Rank {rank} has been silent for {SILENCE_SECONDS:g} s.")
        return self._ended

    def exchange(self, reports: list[Any]) -> list[Any]:
        self._work.settle(reports)
        self._computing, batch, computes = False, [], self._team.size <= _MOST_TO_COMPUTE

        def ready() -> bool:
            if not self.must_stop() and computes:
                batch.extend(self._work.take())
            return bool(batch) or self._ended or not self._work.waiting

        wait_until(ready) if computes else wait_until(ready, _BUSY_NAP)
        self._computing = bool(batch)
        return batch

    def leave(self, reports: list[Any], trouble: str | None) -> None:
        self._work.settle(reports)
        self._end(trouble)
        wait_until(lambda: self.must_stop() and not self._heard)


class Follower:
    def __init__(self, team: Team, stop: Stop) -> None:
        self._team, self._stop, self._clock = team, stop, AwakeClock()
        self._heard = self._pulsed = 0.0
        self._batch: list[Any] = []
        self._ended = False

    def _listen(self) -> float:
        now = self._clock()
        while message := self._team.receive():
            self._heard = now
            self._ended |= message[0] == "end"
            self._batch += message[1]
        if now - self._heard > SILENCE_SECONDS:
            self._team.abort(f"Rank 0 has been silent for {SILENCE_SECONDS:g} s.")
        return now

    def must_stop(self) -> bool:
        if (now := self._listen()) - self._pulsed > SILENCE_SECONDS / _PULSES:
            self._pulsed = now
            self._team.send(0, ("pulse", self._team.rank, [], None))
        return self._ended or self._stop.reason() is not None

    def exchange(self, reports: list[Any]) -> list[Any]:
        self._team.send(0, ("more", self._team.rank, reports, None))
        self._pulsed = self._clock()
        wait_until(lambda: self.must_stop() or self._batch)
        batch, self._batch = self._batch, []
        return [] if self.must_stop() else batch

    def leave(self, reports: list[Any], trouble: str | None) -> None:
        self._team.send(0, ("leave", self._team.rank, reports, trouble or self._stop.reason()))

        def released() -> bool:
            self._listen()
            return self._ended

        wait_until(released)
