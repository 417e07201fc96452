"""Assembling an experiment's result file, one block of runs at a time, in any order."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from viro_hpc.storage.files import GuardedFile, draft_of, publish
from viro_hpc.storage.inventory import WAITING, Inventory, RunTable
from viro_hpc.storage.results.blocks import Blocks
from viro_hpc.storage.results.schema import MILESTONES
from viro_hpc.storage.results.sources import Fetcher
from viro_hpc.storage.results.structure import Structure
from viro_hpc.storage.working import finished
from viro_hpc.storage.working.records import DONE


class _Open(NamedTuple):
    guard: GuardedFile
    file: h5py.File
    fetcher: Fetcher
    totals: list[Any]
    fields: list[Any]


@contextlib.contextmanager
def _checked(guard: GuardedFile) -> Iterator[GuardedFile]:
    with guard:
        try:
            yield guard
        finally:
            guard.check()  # a full disk explains whatever else went wrong after it


class Draft:
    """A result file in the making. It appears whole on `finish`, or not at all."""

    def __init__(self, path: Path, inventory: Inventory, table: RunTable) -> None:
        self._path, self._inventory, self._table = path, inventory, table
        self.blocks = Blocks(table.experiment)
        self._status = table.status.reshape(-1)
        self._written = np.zeros(self.blocks.count, bool)
        self._open: _Open | None = None
        self._files = contextlib.ExitStack()

    @functools.cached_property
    def _structure(self) -> Structure:
        return Structure(self._inventory.job, self._table.experiment)

    @functools.cached_property
    def _milestones(self) -> NDArray[np.float64]:
        return np.full((len(MILESTONES), self._status.size), np.nan)

    def _opened(self) -> _Open:
        if self._open is None:
            path = draft_of(self._path)
            if not self._written.any():
                with _checked(GuardedFile(path)) as guard, h5netcdf.File(guard, "w") as netcdf:
                    self._structure.define(netcdf, self.blocks.chunk)
            guard = self._files.enter_context(_checked(GuardedFile(path, "r+")))
            file = self._files.enter_context(h5py.File(guard, "r+"))
            fetcher = self._files.enter_context(Fetcher(self._inventory, self._table))
            model = self._table.experiment.model
            totals, fields = (
                [file[name].id for name in names if name in file]
                for names in (model.totals, model.densities)
            )
            self._open = _Open(guard, file, fetcher, totals, fields)
        return self._open

    def rest(self) -> None:
        """Close all files until the next write. A draft that met a full disk starts again."""
        self._open = None
        try:
            self._files.close()
        except OSError:
            self._written[:] = False
            raise

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.rest()
        self._written[:] = False
        draft_of(self._path).unlink(missing_ok=True)

    def is_settled(self, block: int) -> bool:
        """Whether no run of a block is waiting."""
        runs = self.blocks.runs_of(block)
        return WAITING not in self._status[runs.start : runs.stop]

    def settled_blocks(self) -> NDArray[np.intp]:
        """Those with a run to copy, and none to wait for."""
        done, waiting = (self.blocks.holding(self._status == each) for each in (DONE, WAITING))
        return np.flatnonzero(done & ~waiting)

    def write(self, block: int) -> None:
        """Copy in the runs of a block that are done, unless that has been done before."""
        if self._written[block]:
            return
        opened, runs, together = self._opened(), self.blocks.runs_of(block), self.blocks.size
        series: dict[int, list[bytes]] = {}
        for run in (run for run in runs if self._status[run] == DONE):
            stored = opened.fetcher.fetch(divmod(run, self._table.status.shape[1]))
            self._milestones[:, run], series[run - runs.start] = stored[:2], stored.totals
            for index, chunk in enumerate(stored.frames):
                frame, which = divmod(index, len(opened.fields))
                field, place = opened.fields[which], self.blocks.place_of(run)
                origin = (0,) * (field.rank - len(place) - 1)
                field.write_direct_chunk((*place, frame, *origin), chunk)
        if series:
            chunks = series[0] if together == 1 else self._shared_chunks(series)
            corner = (*self.blocks.place_of(runs.start), 0)
            for dataset, chunk in zip(opened.totals, chunks, strict=True):
                dataset.write_direct_chunk(corner, chunk)
        opened.guard.check()
        self._written[block] = True

    def _shared_chunks(self, series: dict[int, list[bytes]]) -> list[bytes]:
        experiment = self._table.experiment
        shape = len(experiment.model.totals), self.blocks.size, experiment.times.size
        values = np.full(shape, np.nan)
        for row, chunks in series.items():
            values[:, row] = [finished.decompress(chunk) for chunk in chunks]
        return [finished.compress(each) for each in values]

    def finish(self, check_stop: Callable[[], None] = lambda: None) -> None:
        """Write what is left. `check_stop` is called between blocks, and may raise to give up."""
        try:
            with contextlib.suppress(OSError):
                self.rest()  # on NFS, only a newly opened file shows all that others wrote
            status = self._table.shown_status()
            try:
                file = self._opened().file
                left = self.blocks.holding(self._status == DONE) & ~self._written
                for block in np.flatnonzero(left):
                    check_stop()
                    self.write(int(block))
                self._structure.keep_seeds(file, status.shape[1])
            finally:
                self.rest()
            milestones = self._milestones.reshape(-1, *self._table.status.shape)
            with (
                _checked(GuardedFile(draft_of(self._path), "r+")) as guard,
                h5netcdf.File(guard, "r+") as netcdf,
            ):
                kept = milestones[..., : status.shape[1]]
                self._structure.conclude(netcdf, kept, status, self._table.reasons)
            publish(self._path)
        finally:
            self.discard()
