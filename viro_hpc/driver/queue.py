"""The order in which runs are handed out: interrupted ones, then the longest."""

from collections import deque
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from viro_hpc.job.plan import Experiment
from viro_hpc.storage import payloads, records
from viro_hpc.storage.journal import Room, Slot
from viro_hpc.storage.ledger import WAITING, Book, Ledger
from viro_hpc.storage.records import Location

REASON_BYTES = 600
_BATCH_SECONDS = 0.05  # short runs go out together, so that asking for work costs little


class Task(NamedTuple):
    experiment: int
    point: int
    place: int  # among the experiment's seeds
    slot: Slot
    checkpoint: Location | None


class Report(NamedTuple):
    """A task that is stored. It has failed if there is a reason."""

    task: Task
    location: Location
    seconds: float
    extinct: bool
    reason: str | None


def _sizes(experiment: Experiment, fields: bool) -> payloads.Sizes:
    frames, densities = experiment.frames.size * fields, len(experiment.model.densities)
    return payloads.Sizes(experiment.times.size, frames, experiment.survey.most_sites, densities)


def _slot_size(experiment: Experiment, fields: bool) -> int:
    most = payloads.most_finished_bytes(_sizes(experiment, fields))
    return records.HEADER_BYTES + max(most, REASON_BYTES)


class Queue:
    """The runs that the chosen experiments still need. It holds no object for each run."""

    def __init__(self, ledger: Ledger, chosen: Collection[int], ranks: int) -> None:
        self.ledger, self._ranks = ledger, ranks
        self.books = {number: ledger.books[number] for number in chosen}
        self._first: deque[tuple[int, int, int]] = deque()
        self._wanted: dict[int, list[int]] = {}
        self._unsettled: dict[int, list[int]] = {}
        self.waiting = self.done = self.failed = 0  # waiting includes those handed out
        self._forecast_left = self._forecast_done = self._seconds_done = 0.0
        self._next_offset = self.handed_out = 0
        for number, book in self.books.items():
            self._count(number, book)
        self.resumed = len(self._first)
        self._rest = self._longest_first(set(self._first))

    def _count(self, number: int, book: Book) -> None:
        book.retry_failed()
        experiment = book.experiment
        wanted = np.full(experiment.points, experiment.first_seeds)
        if experiment.adaptive:
            wanted[:] = [book.wanted(point) for point in range(experiment.points)]
        needed = (book.status == WAITING) & (np.arange(book.status.shape[1]) < wanted[:, None])
        self._wanted[number], self._unsettled[number] = wanted.tolist(), needed.sum(axis=1).tolist()
        if experiment.adaptive:
            for point in np.flatnonzero(~needed.any(axis=1)):
                book.close_point(int(point))
        self._first += [(number, *run) for run in sorted(book.checkpoints) if needed[run]]
        self.waiting += int(needed.sum())
        self.done += int((book.status == records.DONE).sum())
        self._forecast_left += float((needed.sum(axis=1) * experiment.survey.seconds).sum())

    def _longest_first(self, taken: set[tuple[int, int, int]]) -> Iterator[tuple[int, int, int]]:
        numbers = list(self.books)
        seconds = [book.experiment.survey.seconds for book in self.books.values()]
        starts = np.cumsum([0, *map(len, seconds)])
        wanted = {number: list(seeds) for number, seeds in self._wanted.items()}

        def runs() -> Iterator[tuple[int, int, int]]:
            for index in np.argsort(-np.concatenate(seconds), kind="stable"):
                which = int(starts.searchsorted(index, "right")) - 1
                number, point = numbers[which], int(index - starts[which])
                status = self.books[number].status[point]
                for place in range(wanted[number][point]):
                    if status[place] == WAITING and (number, point, place) not in taken:
                        yield number, point, place

        return runs()

    def room(self, launch: int) -> Room:
        """How much the launch could come to store."""
        all_runs = state = 0
        for book in self.books.values():
            experiment, kept = book.experiment, book.experiment.field_seeds
            waiting = book.status == WAITING
            all_runs += int(waiting[:, :kept].sum()) * _slot_size(experiment, True)
            all_runs += int(waiting[:, kept:].sum()) * _slot_size(experiment, False)
            state = max(state, payloads.most_checkpoint_bytes(_sizes(experiment, kept > 0)))
        return Room(launch, all_runs, records.HEADER_BYTES + state)

    @property
    def _pace(self) -> float:
        """Seconds that runs really take for each second forecast."""
        return self._seconds_done / self._forecast_done if self._forecast_done else 1.0

    def take(self) -> list[Task]:
        """The next batch. It is empty if all runs known so far are handed out."""
        most = max(1, (self.waiting - self.handed_out) // (4 * self._ranks))
        batch: list[Task] = []
        seconds = 0.0
        while len(batch) < most and seconds < _BATCH_SECONDS:
            run = self._first.popleft() if self._first else next(self._rest, None)
            if run is None:
                break
            number, point, place = run
            book = self.books[number]
            size = _slot_size(book.experiment, place < book.experiment.field_seeds)
            saved = book.checkpoints.get((point, place))
            batch.append(
                Task(*run, Slot(self._next_offset, size), max(saved)[1] if saved else None)
            )
            self._next_offset += size
            seconds += book.experiment.survey.seconds[point] * self._pace
        self.handed_out += len(batch)
        return batch

    def settle(self, report: Report) -> None:
        """Enter a stored run, and queue more seeds if its point needs them."""
        number, point, place = report.task[:3]
        book = self.books[number]
        forecast = float(book.experiment.survey.seconds[point])
        self.ledger.enter(book, (point, place), report.location, report.extinct, report.reason)
        self.waiting -= 1
        self.handed_out -= 1
        self.done += report.reason is None
        self.failed += report.reason is not None
        self._forecast_left -= forecast
        self._forecast_done += forecast
        self._seconds_done += report.seconds
        self._unsettled[number][point] -= 1
        if book.experiment.adaptive and not self._unsettled[number][point]:
            before, self._wanted[number][point] = self._wanted[number][point], book.wanted(point)
            stage = range(before, self._wanted[number][point])
            more = [(number, point, each) for each in stage if book.status[point, each] == WAITING]
            self._first += more
            self._unsettled[number][point] = len(more)
            self.waiting += len(more)
            self._forecast_left += forecast * len(more)
            if not more:
                book.close_point(point)

    def seconds_left(self) -> float:
        return max(0.0, self._forecast_left) * self._pace / max(1, min(self._ranks, self.waiting))
