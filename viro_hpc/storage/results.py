"""Assembling an experiment's netCDF result file, a few runs at a time."""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from viro_hpc.storage import payloads, schema
from viro_hpc.storage.fetch import Fetcher
from viro_hpc.storage.files import GuardedFile, replacing
from viro_hpc.storage.ledger import Book, Ledger
from viro_hpc.storage.records import DONE
from viro_hpc.storage.schema import FIELDS, MILESTONES, STATUS_WORDS, TOTALS

_FILTERS = {"compression": "gzip", "compression_opts": payloads.DEFLATE_LEVEL, "shuffle": True}
# Shorter series share a chunk: one each would make the file larger and slower to read.
_LONG_SERIES = 128
_SHARED_CHUNK = 16_384


def _runs_in_chunk(runs: tuple[int, ...], records: int) -> tuple[int, ...]:
    room, block = 1 if records >= _LONG_SERIES else _SHARED_CHUNK // records, []
    for size in reversed(runs):
        block.append(min(size, room))
        room = max(1, room // size)
    return tuple(reversed(block))


class _Writer:
    def __init__(self, ledger: Ledger, book: Book) -> None:
        self.job, self.book, self.experiment = ledger.job, book, book.experiment
        self.status = book.shown_status()
        self.seeds = self.status.shape[1]
        self.swept = tuple(schema.dimension_name(axis.name) for axis in self.experiment.axes)
        self.shape = self.experiment.shape + ((self.seeds,) if self.experiment.stochastic else ())
        self.block = _runs_in_chunk(self.shape, self.experiment.times.size)
        self.milestones = np.full((len(MILESTONES), self.status.size), np.nan)

    def define(self, file: h5netcdf.File) -> None:
        experiment = self.experiment
        coordinates = schema.coordinates(experiment, self.seeds)
        file.attrs.update(schema.global_attributes(self.job, experiment))
        file.dimensions = {each.dimension: each.values.size for each in coordinates.values()}
        for name, (dimension, values, attributes) in coordinates.items():
            kind = h5py.string_dtype() if values.dtype == object else values.dtype
            file.create_variable(name, (dimension,), kind, data=values).attrs.update(attributes)
        others = [name for name, each in coordinates.items() if name != each.dimension]

        def add(name: str, dimensions: tuple[str, ...], kind: Any, **options: Any) -> Any:
            if kind is float:
                options["fillvalue"] = np.nan
            compressed = _FILTERS if dimensions and name != "failure_reason" else {}
            variable = file.create_variable(name, dimensions, kind, **options, **compressed)
            variable.attrs.update(schema.describe(name, experiment))
            if others:
                variable.attrs["coordinates"] = " ".join(others)
            return variable

        runs = self.swept + (("seed",) if experiment.stochastic else ())
        for name in TOTALS:
            add(name, (*runs, "time"), float, chunks=(*self.block, experiment.times.size))
        if experiment.field_seeds:
            kept = self.swept + (("field_seed",) if experiment.stochastic else ())
            frame = schema.frame_dimensions(experiment)
            chunk = (1,) * (len(kept) + 1) + tuple(coordinates[n].values.size for n in frame[1:])
            for name in FIELDS:
                add(name, kept + frame, float, chunks=chunk)
        for name in MILESTONES:
            add(name, runs, float)
        words = np.array(STATUS_WORDS)
        file.dimensions["status_letter"] = words.itemsize
        letters = words[self.status].view("S1").reshape(*self.shape, words.itemsize)
        add("status", (*runs, "status_letter"), "S1", data=letters).attrs["_Encoding"] = "utf-8"
        if self.book.reasons:
            reasons = np.full(self.status.shape, "", object)
            for run, reason in self.book.reasons.items():
                reasons[run] = reason
            add("failure_reason", runs, h5py.string_dtype())[...] = reasons.reshape(self.shape)

    def _blocks(self) -> Iterator[tuple[int, ...]]:
        steps = zip(self.shape, self.block, strict=True)
        return itertools.product(*(range(0, size, step) for size, step in steps))

    def _runs_of(self, corner: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        ends = (min(a + b, size) for a, b, size in zip(corner, self.block, self.shape, strict=True))
        return itertools.product(*map(range, corner, ends))

    def fill(self, file: h5py.File, fetcher: Fetcher, check: Callable[[], None]) -> None:
        totals = [file[name].id for name in TOTALS]
        fields = [file[name].id for name in FIELDS if name in file]
        origin = (0,) * (len(schema.frame_dimensions(self.experiment)) - 1)
        together, number = math.prod(self.block), -1
        series: NDArray[np.float64] = np.empty((3, together, self.experiment.times.size))
        for corner in self._blocks():
            chunks: list[bytes] = []
            if together > 1:
                series.fill(np.nan)
            for row, place in enumerate(self._runs_of(corner)):
                number += 1
                run = divmod(number, self.seeds)
                if self.status[run] != DONE:
                    continue
                check()
                finished = fetcher.fetch(run)
                self.milestones[:, number] = finished[:2]
                for index, chunk in enumerate(finished.frames):
                    fields[index % 3].write_direct_chunk((*place, index // 3, *origin), chunk)
                chunks = finished.totals
                if together > 1:
                    series[:, row] = [payloads.decompress(chunk) for chunk in chunks]
            if chunks and together > 1:
                chunks = [payloads.compress(values) for values in series]
            for dataset, chunk in zip(totals, chunks, strict=False):
                dataset.write_direct_chunk((*corner, 0), chunk)
        for name, values in zip(MILESTONES, self.milestones, strict=True):
            file[name][...] = values.reshape(self.shape)


def write_result(
    path: Path, ledger: Ledger, book: Book, check_stop: Callable[[], None] = lambda: None
) -> None:
    """Write all that a book holds. The file appears whole or not at all.

    `check_stop` is called between runs, and may raise to give up.
    """
    writer = _Writer(ledger, book)
    with replacing(path) as draft, GuardedFile(draft) as guard, Fetcher(ledger, book) as fetcher:

        def check() -> None:
            guard.check()
            check_stop()

        try:
            with h5netcdf.File(guard, "w") as netcdf:
                writer.define(netcdf)
            check()
            with h5py.File(guard, "r+") as file:
                writer.fill(file, fetcher, check)
        finally:
            guard.check()  # a full disk explains whatever else went wrong after it
