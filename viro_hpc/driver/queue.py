"""The order in which runs are handed out: interrupted ones, then the longest."""

import itertools
from collections import deque
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from viro_hpc.job.plan import Experiment
from viro_hpc.storage.inventory import WAITING, Inventory, Run, RunTable
from viro_hpc.storage.working import finished, records
from viro_hpc.storage.working.records import Location

REASON_BYTES = 600
# Short runs go out together, so that asking for work costs little, and rank 0 can answer all.
_BATCH_SECONDS, _BATCH_SECONDS_A_RANK = 0.05, 1e-4
_ORDERED_AT_ONCE = 1024

# Both are plain tuples, which cost rank 0 a third as much to send as named ones.
# An experiment's number, a run, and its checkpoints.
Task = tuple[int, Run, Sequence[Location]]
# An experiment's number, a run, its file and offset, its seconds, whether its tumour died out,
# and why it failed if it did.
Report = tuple[int, Run, str, int, float, bool, str | None]


def _most_bytes(experiment: Experiment, fields: bool) -> int:
    frames, densities = experiment.frames.size * fields, len(experiment.model.densities)
    sizes = finished.Sizes(experiment.times.size, frames, experiment.survey.most_sites, densities)
    return records.HEADER_BYTES + max(finished.most_finished_bytes(sizes), REASON_BYTES)


class Queue:
    """The runs that the chosen experiments still need. It holds no object for each run."""

    def __init__(
        self, inventory: Inventory, chosen: Collection[int], ranks: int, retries: bool = True
    ) -> None:
        self.inventory, self._ranks = inventory, ranks
        self.tables = {number: inventory.tables[number] for number in chosen}
        self._seconds = {
            n: table.experiment.survey.seconds.data for n, table in self.tables.items()
        }
        self._first: deque[Task] = deque()
        self._wanted: dict[int, NDArray[np.int64]] = {}
        self._unsettled: dict[int, list[int]] = {}  # of the experiments that add seeds
        self.waiting = self.done = self.failed = self.handed_out = 0  # waiting has those handed out
        self._forecast_left = self._forecast_done = self._seconds_done = 0.0
        self._batch_seconds = max(_BATCH_SECONDS, ranks * _BATCH_SECONDS_A_RANK)
        needed = {}
        for number, table in self.tables.items():
            if retries:
                table.retry_failed()
            needed[number] = self._count(number, table)
        self.resumed = len(self._first)
        self._rest = self._longest_first(needed)

    def _count(self, number: int, table: RunTable) -> NDArray[np.bool_]:
        """Gives the runs that are to start from the beginning."""
        experiment = table.experiment
        wanted = self._wanted[number] = np.full(experiment.points, experiment.first_seeds)
        if experiment.adaptive:
            wanted[:] = [table.wanted(point) for point in range(experiment.points)]
        needed = (table.status == WAITING) & (np.arange(table.status.shape[1]) < wanted[:, None])
        counts = needed.sum(axis=1)
        if experiment.adaptive:
            self._unsettled[number] = counts.tolist()
            for point in np.flatnonzero(counts == 0):
                table.close_point(int(point))
        for run in sorted(table.checkpoints):
            if needed[run]:
                self._first.append((number, run, table.latest(run)))
                needed[run] = False
        self.waiting += int(counts.sum())
        self.done += int((table.status == records.DONE).sum())
        self.failed += len(table.reasons)
        self._forecast_left += float(counts @ experiment.survey.seconds)
        return needed

    def _longest_first(self, needed: dict[int, NDArray[np.bool_]]) -> Iterator[Task]:
        numbers, found = list(needed), [np.nonzero(each) for each in needed.values()]
        owners = np.repeat(np.array(numbers, np.int16), [points.size for points, _ in found])
        points, places = (np.concatenate(each, dtype=np.int32) for each in zip(*found, strict=True))
        seconds = [
            np.asarray(self._seconds[n])[each] for n, (each, _) in zip(numbers, found, strict=True)
        ]
        order = np.argsort(-np.concatenate(seconds), kind="stable")

        def tasks(start: int) -> Iterator[Task]:
            some = order[start : start + _ORDERED_AT_ONCE]
            runs = zip(points[some].tolist(), places[some].tolist(), strict=True)
            return zip(owners[some].tolist(), runs, itertools.repeat(()), strict=False)

        return itertools.chain.from_iterable(map(tasks, range(0, order.size, _ORDERED_AT_ONCE)))

    def most_bytes(self) -> int:
        """How much the launch's finished runs could come to."""
        total = 0
        for table in self.tables.values():
            waiting, kept = table.status == WAITING, table.experiment.field_seeds
            total += int(waiting[:, :kept].sum()) * _most_bytes(table.experiment, True)
            total += int(waiting[:, kept:].sum()) * _most_bytes(table.experiment, False)
        return total

    @property
    def _pace(self) -> float:
        """Seconds that runs really take for each second forecast."""
        return self._seconds_done / self._forecast_done if self._forecast_done else 1.0

    def take(self) -> list[Task]:
        """The next batch. It is empty if all runs known so far are handed out."""
        batch, room = [], self._batch_seconds / self._pace
        for _ in range(max(1, (self.waiting - self.handed_out) // (4 * self._ranks))):
            if (task := self._first.popleft() if self._first else next(self._rest, None)) is None:
                break
            batch.append(task)
            if (room := room - self._seconds[task[0]][task[1][0]]) <= 0:
                break
        self.handed_out += len(batch)
        return batch

    def settle(self, report: Report) -> None:
        """Enter a stored run, and queue more seeds if its point needs them."""
        number, run, file, offset, seconds, extinct, reason = report
        self.inventory.enter(self.tables[number], run, file, offset, extinct, reason)
        self.waiting -= 1
        self.handed_out -= 1
        self.done += reason is None
        self.failed += reason is not None
        forecast = self._seconds[number][run[0]]
        self._forecast_left -= forecast
        self._forecast_done += forecast
        self._seconds_done += seconds
        if number in self._unsettled:
            self._unsettled[number][run[0]] -= 1
            if not self._unsettled[number][run[0]]:
                self._add_seeds(number, run[0])

    def _add_seeds(self, number: int, point: int) -> None:
        table, wanted, more = self.tables[number], self._wanted[number], []
        before, wanted[point] = wanted[point], table.wanted(point)
        for place in range(before, wanted[point]):
            if table.status[point, place] == WAITING:
                more.append((number, (point, place), table.latest((point, place))))
        self._first += more
        self._unsettled[number][point] = len(more)
        self.waiting += len(more)
        self._forecast_left += self._seconds[number][point] * len(more)
        if not more:
            table.close_point(point)

    def seconds_left(self) -> float:
        return max(0.0, self._forecast_left) * self._pace / max(1, min(self._ranks, self.waiting))
