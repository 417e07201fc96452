"""Reading finished runs back, one at a time, from working files or an earlier result file."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from viro_hpc.errors import InputError
from viro_hpc.storage import payloads, records
from viro_hpc.storage.files import reading
from viro_hpc.storage.ledger import IN_RESULT, Book, Ledger, Run
from viro_hpc.storage.payloads import Finished
from viro_hpc.storage.schema import MILESTONES

_MOST_OPEN = 200  # well under the usual limit of 1024 descriptors


class Fetcher(contextlib.ExitStack):
    """Keeps the files open that it has read from, until it is closed."""

    def __init__(self, ledger: Ledger, book: Book) -> None:
        super().__init__()
        self._book, self._model = book, book.experiment.model
        self._work, self._names = ledger.folder.work, ledger.files
        self._result_path = ledger.folder.result(book.experiment.name)
        self._result: dict[str, Any] = {}
        self._descriptors: dict[int, tuple[int, Path]] = {}
        self.callback(self._close_working_files)

    def _close_working_files(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.popitem()[1][0])

    def fetch(self, run: Run) -> Finished:
        number, offset = int(self._book.file[run]), int(self._book.offset[run])
        if number == IN_RESULT:
            try:
                return self._from_result(offset, run[1] < self._book.experiment.field_seeds)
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
        if (found := records.read(descriptor, offset, path)) is None:
            raise OSError(f"a run stored in {path} no longer passes its checksum")
        return payloads.unpack_finished(found[1], len(self._model.densities))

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
        frames = range(self._book.experiment.frames.size * with_fields)
        return Finished(
            extinction_time,
            wall_time,
            [payloads.compress(stored[name][place]) for name in totals],
            [payloads.compress(stored[name][(*place, k)]) for k in frames for name in fields],
        )
