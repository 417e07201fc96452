"""Reading finished runs back, one at a time, from working files or an earlier result file."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from viro_hpc.errors import InputError
from viro_hpc.storage.files import reading
from viro_hpc.storage.inventory import IN_RESULT, Inventory, Run, RunTable
from viro_hpc.storage.results.schema import MILESTONES
from viro_hpc.storage.working import finished, records
from viro_hpc.storage.working.finished import Finished

_MOST_OPEN = 200  # well under the usual limit of 1024 descriptors


class Fetcher(contextlib.ExitStack):
    """Keeps the files open that it has read from, until it is closed."""

    def __init__(self, inventory: Inventory, table: RunTable) -> None:
        super().__init__()
        self._table, self._model = table, table.experiment.model
        self._work, self._names = inventory.folder.work, inventory.files
        self._result_path = inventory.folder.result(table.experiment.name)
        self._result: dict[str, Any] = {}
        self._descriptors: dict[int, tuple[int, Path]] = {}
        self.callback(self._close_working_files)

    def _close_working_files(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.popitem()[1][0])

    def fetch(self, run: Run) -> Finished:
        number, offset = int(self._table.file[run]), int(self._table.offset[run])
        if number == IN_RESULT:
            try:
                return self._from_result(offset, run[1] < self._table.experiment.field_seeds)
            except (OSError, KeyError, RuntimeError):
                raise InputError(
                    f"{self._result_path} is damaged. Move it away to compute its runs again."
                ) from None
        if number not in self._descriptors:
            if len(self._descriptors) >= _MOST_OPEN:
                os.close(self._descriptors.popitem()[1][0])
            path = self._work / self._names[number]
            self._descriptors[number] = os.open(path, os.O_RDONLY), path
        descriptor, path = self._descriptors[number]
        if not ((found := records.read(descriptor, offset, path)) and found.payload):
            raise OSError(f"a run stored in {path} no longer passes its checksum")
        return finished.unpack_finished(found.payload, len(self._model.densities))

    def _from_result(self, number: int, with_fields: bool) -> Finished:
        totals, fields = self._model.totals, self._model.densities
        if not self._result:
            file = self.enter_context(reading(self._result_path))
            self._result = {name: file[name] for name in (*totals, *fields) if name in file}
            self._result |= {name: file[name][...] for name in MILESTONES}
        stored = self._result
        place = tuple(map(int, np.unravel_index(number, stored[MILESTONES[0]].shape or (1,))))
        place = place[: stored[MILESTONES[0]].ndim]
        extinction_time, wall_time = (float(stored[name][place]) for name in MILESTONES)
        frames = range(self._table.experiment.frames.size * with_fields)
        return Finished(
            extinction_time,
            wall_time,
            [finished.compress(stored[name][place]) for name in totals],
            [finished.compress(stored[name][(*place, k)]) for k in frames for name in fields],
        )
