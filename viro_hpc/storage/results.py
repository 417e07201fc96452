"""Assembling an experiment's result file, one block of runs at a time, in any order."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import h5netcdf
import h5py
import numpy as np

from viro_hpc.storage import payloads
from viro_hpc.storage.fetch import Fetcher
from viro_hpc.storage.files import GuardedFile, draft_of, publish
from viro_hpc.storage.ledger import WAITING, Book, Ledger, Run
from viro_hpc.storage.netcdf import Structure
from viro_hpc.storage.records import DONE
from viro_hpc.storage.schema import FIELDS, MILESTONES, TOTALS

Block = tuple[int, ...]  # a place in the grid of blocks


class Draft:
    """A result file in the making. It appears whole on `finish`, or not at all."""

    def __init__(self, path: Path, ledger: Ledger, book: Book) -> None:
        self._path, self._book, self._seeds = path, book, book.shown_status().shape[1]
        self._structure = Structure(ledger.job, book.experiment, self._seeds)
        sizes = zip(self._structure.shape, self._structure.block, strict=True)
        self._written = np.zeros([math.ceil(size / step) for size, step in sizes], bool)
        self._milestones = np.full((len(MILESTONES), math.prod(self._structure.shape)), np.nan)
        with contextlib.ExitStack() as stack:
            stack.callback(draft_of(path).unlink, missing_ok=True)
            self._guard = stack.enter_context(GuardedFile(draft_of(path)))
            self._fetcher = stack.enter_context(Fetcher(ledger, book))
            with self._checked(), h5netcdf.File(self._guard, "w") as netcdf:
                self._structure.define(netcdf)
            self._file = stack.enter_context(h5py.File(self._guard, "r+"))
            self._totals = [self._file[name].id for name in TOTALS]
            self._fields = [self._file[name].id for name in FIELDS if name in self._file]
            self.close = stack.pop_all().close

    @contextlib.contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._guard.check()  # a full disk explains whatever else went wrong after it

    def block_of(self, run: Run) -> Block:
        number, places = run[0] * self._seeds + run[1], []
        for size, step in zip(
            self._structure.shape[::-1], self._structure.block[::-1], strict=True
        ):
            number, place = divmod(number, size)
            places.append(place // step)
        return tuple(reversed(places))

    def _span(self, block: Block) -> tuple[int, list[range]]:
        """The number of a block's first run, and its places. Its runs are numbered in a row."""
        number, places = 0, []
        for index, size, step in zip(
            block, self._structure.shape, self._structure.block, strict=True
        ):
            number = number * size + index * step
            places.append(range(index * step, min((index + 1) * step, size)))
        return number, places

    def is_settled(self, block: Block) -> bool:
        """Whether no run of a block is waiting. The book must hold no unused seeds."""
        number, places = self._span(block)
        runs = self._book.status.ravel()[number : number + math.prod(map(len, places))]
        return WAITING not in runs

    def write(self, block: Block) -> None:
        """Copy in the runs of a block that are done."""
        self._guard.check()
        (number, places), together = self._span(block), math.prod(self._structure.block)
        series = np.full((3, together, self._book.experiment.times.size * (together > 1)), np.nan)
        chunks: list[bytes] = []
        for row, indices in enumerate(itertools.product(*places)):
            run = divmod(number + row, self._seeds)
            if self._book.status[run] != DONE:
                continue
            finished = self._fetcher.fetch(run)
            self._milestones[:, number + row], chunks = finished[:2], finished.totals
            for index, chunk in enumerate(finished.frames):
                field = self._fields[index % 3]
                origin = (0,) * (field.rank - len(indices) - 1)
                field.write_direct_chunk((*indices, index // 3, *origin), chunk)
            if together > 1:
                series[:, row] = [payloads.decompress(chunk) for chunk in chunks]
        if chunks and together > 1:
            chunks = [payloads.compress(values) for values in series]
        for dataset, chunk in zip(self._totals, chunks, strict=False):
            dataset.write_direct_chunk((*(each.start for each in places), 0), chunk)
        self._guard.check()
        self._written[block] = True

    def finish(self, check_stop: Callable[[], None] = lambda: None) -> None:
        """Write what is left. `check_stop` is called between blocks, and may raise to give up."""
        with contextlib.closing(self):
            with self._checked():
                for block in np.argwhere(~self._written):
                    check_stop()
                    self.write(tuple(block.tolist()))
                self._file.close()
            with self._checked(), h5netcdf.File(self._guard, "r+") as netcdf:
                status = self._book.shown_status()
                self._structure.conclude(netcdf, self._milestones, status, self._book.reasons)
            publish(self._path)
