"""What has become of every run of a job, and where each is stored."""

import contextlib
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import InputError
from viro_hpc.job.growth import places_in
from viro_hpc.job.plan import Experiment, Job
from viro_hpc.job.precision import seeds_wanted
from viro_hpc.storage.files import reading
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.results.schema import STATUS_WORDS
from viro_hpc.storage.working import records
from viro_hpc.storage.working.records import DONE, FAILED, Header, Location

WAITING, UNUSED = 0, 3
IN_RESULT = -1  # as a file number: the run is in the experiment's existing result file
Run = tuple[int, int]  # a point, and a place among the seeds


class RunTable:
    """One experiment's runs, in arrays by point and seed."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        shape = experiment.points, experiment.seeds.size
        self.status = np.zeros(shape, np.int8)
        self.extinct = np.zeros(shape, bool)
        self.file = np.zeros(shape, np.int32)
        self.offset = np.zeros(shape, np.int64)
        self.reasons: dict[Run, str] = {}
        self.checkpoints: dict[Run, list[tuple[int, Location]]] = defaultdict(list)
        self.result_is_current = False

    def name_of(self, run: Run) -> str:
        """A run as a message names it."""
        experiment = self.experiment
        seed = f"seed {experiment.seeds[run[1]]}" if experiment.stochastic else ""
        return ", ".join(filter(None, [experiment.name, experiment.describe(run[0]), seed]))

    def latest(self, run: Run) -> list[Location]:
        """A run's last checkpoints, the newest first. Whether one is whole shows as it is read."""
        return [where for _, where in sorted(self.checkpoints.get(run, ()), reverse=True)[:3]]

    def wanted(self, point: int) -> int:
        """How many of the seeds a point is known to need."""
        experiment, precision = self.experiment, self.experiment.first.tcp_precision
        if precision is None or not experiment.adaptive:
            return experiment.first_seeds
        status, first = self.status[point], experiment.first_seeds
        return seeds_wanted(
            status != WAITING, status == DONE, self.extinct[point], first, precision
        )

    def shown_status(self) -> NDArray[np.int8]:
        """The status as a result file gives it, up to the last seed that any point uses."""
        if not self.experiment.adaptive:
            return self.status
        wanted = np.array([self.wanted(point) for point in range(self.experiment.points)])
        unused = (np.arange(self.status.shape[1]) >= wanted[:, None]) & (self.status == WAITING)
        shown = np.where(unused, UNUSED, self.status).astype(np.int8)
        return shown[:, : np.flatnonzero((shown != UNUSED).any(axis=0))[-1] + 1]

    def close_point(self, point: int) -> None:
        """Note that a point needs no more seeds."""
        status = self.status[point]
        status[status == WAITING] = UNUSED

    def counts(self) -> NDArray[np.int64]:
        """How many runs are waiting, done and failed."""
        shown = self.shown_status()
        return np.array([np.count_nonzero(shown == status) for status in (WAITING, DONE, FAILED)])

    def retry_failed(self) -> None:
        """A failure may have come from the machine, so each launch tries again."""
        self.status[self.status == FAILED] = WAITING
        self.reasons.clear()


def _places(values: NDArray[Any], among: NDArray[Any]) -> NDArray[np.intp]:
    order = np.argsort(among)
    return order[np.searchsorted(among, values, sorter=order)]


class Inventory:
    """Reads a folder's result files and working files. It changes nothing there."""

    def __init__(self, folder: Folder, job: Job) -> None:
        self.folder, self.job = folder, job
        self.tables = [RunTable(experiment) for experiment in job.experiments]
        self.files: list[str] = []
        self.damaged: set[str] = set()
        self._numbers: dict[str, int] = {}
        for table in self.tables:
            if folder.result(table.experiment.name).exists():
                self._read_result(table)
        if paths := folder.working_files():
            points = {
                key: (table, point)
                for table in self.tables
                for point, key in enumerate(table.experiment.point_keys.tolist())
            }
            seeds = {
                table: {seed: place for place, seed in enumerate(table.experiment.seeds.tolist())}
                for table in self.tables
            }
            for path in paths:
                with contextlib.suppress(FileNotFoundError):  # a running job has just finished
                    for offset, header, payload in records.scan(path):
                        if header is None:
                            self.damaged.add(path.name)
                        elif header.point_key in points:
                            table, point = points[header.point_key]
                            if (place := seeds[table].get(header.seed)) is not None:
                                where = Location(path.name, offset)
                                self._read_record(table, (point, place), header, where, payload)

    def _read_result(self, table: RunTable) -> None:
        new, path = table.experiment, self.folder.result(table.experiment.name)
        stored = self.folder.job_in_result(new.name)
        old = stored.experiments[0]
        try:
            with reading(path) as file:
                words = file["status"]  # in format 1, letters along a last dimension
                initials = words[..., 0] if "status_letter" in file else np.array(words[()], "S1")
                initials = initials.reshape(old.points, -1)
                extinct = np.isfinite(file["tumour_extinction_time"][...]).reshape(old.points, -1)
                reasons = file["failure_reason"].asstr()[...] if "failure_reason" in file else ""
        except (OSError, KeyError, ValueError, RuntimeError):
            raise InputError(f"{path} is damaged. Move it away to compute it again.") from None
        points = places_in(new, old)
        seeds = _places(old.seeds[: initials.shape[1]], new.seeds)
        lacks_fields = (seeds < new.field_seeds) & (np.arange(seeds.size) >= old.field_seeds)
        done = (initials == STATUS_WORDS[DONE][:1]) & ~lacks_fields
        failed = initials == STATUS_WORDS[FAILED][:1]
        runs = np.ix_(points, seeds)
        table.status[runs] = done * DONE + failed * FAILED
        table.extinct[runs], table.file[runs] = extinct, IN_RESULT
        table.offset[runs] = np.arange(done.size).reshape(done.shape)
        for point, seed in np.argwhere(failed):
            reason = np.reshape(reasons, done.shape)[point, seed]
            table.reasons[int(points[point]), int(seeds[seed])] = str(reason)
        table.result_is_current = (stored.title, old.document()) == (self.job.title, new.document())

    def _read_record(
        self, table: RunTable, run: Run, header: Header, location: Location, payload: bytes
    ) -> None:
        if table.status[run] == DONE or header.has_fields != (
            run[1] < table.experiment.field_seeds
        ):
            return
        if header.kind == records.CHECKPOINT:
            table.checkpoints[run].append((header.sequence, location))
        else:
            reason = payload.decode(errors="replace") if header.kind == FAILED else None
            self.enter(table, run, *location, header.extinct, reason)

    def enter(
        self, table: RunTable, run: Run, file: str, offset: int, extinct: bool, reason: str | None
    ) -> None:
        """Note a stored run. It has failed if there is a reason."""
        if file not in self._numbers:
            self._numbers[file] = len(self.files)
            self.files.append(file)
        table.status[run], table.extinct[run] = DONE if reason is None else FAILED, extinct
        table.file[run], table.offset[run] = self._numbers[file], offset
        table.result_is_current = False
        if reason is not None:
            table.reasons[run] = reason
        elif table.reasons:
            table.reasons.pop(run, None)

    def checkpoint_files(self) -> set[str]:
        """The files that hold one of the latest checkpoints of an unfinished run."""
        return {
            location.file
            for table in self.tables
            for run in table.checkpoints
            if table.status[run] == WAITING
            for location in table.latest(run)
        }
