"""The netCDF structure of a result file: dimensions, coordinates and empty variables."""

from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from viro_hpc.job.plan import Experiment, Job
from viro_hpc.storage import payloads, schema
from viro_hpc.storage.schema import FIELDS, MILESTONES, STATUS_WORDS, TOTALS

_FILTERS = {"compression": "gzip", "compression_opts": payloads.DEFLATE_LEVEL, "shuffle": True}
# Shorter series share a chunk: one each would make the file larger and slower to read.
_LONG_SERIES = 128
_SHARED_CHUNK = 16_384


class Structure:
    """`shape` is that of the runs, and `block` that of the runs whose totals share a chunk."""

    def __init__(self, job: Job, experiment: Experiment, seeds: int) -> None:
        self._job, self._experiment = job, experiment
        self._coordinates = schema.coordinates(experiment, seeds)
        self._swept = tuple(schema.dimension_name(axis.name) for axis in experiment.axes)
        self._runs = (*self._swept, "seed") if experiment.stochastic else self._swept
        self.shape = tuple(self._coordinates[name].values.size for name in self._runs)
        records = experiment.times.size
        room, block = 1 if records >= _LONG_SERIES else _SHARED_CHUNK // records, []
        for size in reversed(self.shape):
            block.append(min(size, room))
            room = max(1, room // size)
        self.block = tuple(reversed(block))

    def _add(
        self, file: h5netcdf.File, name: str, dimensions: tuple[str, ...], kind: Any, **options: Any
    ) -> Any:
        if kind is float:
            options["fillvalue"] = np.nan
        if dimensions and name != "failure_reason":
            options |= _FILTERS
        variable = file.create_variable(name, dimensions, kind, **options)
        variable.attrs.update(schema.describe(name, self._experiment))
        if others := [key for key, each in self._coordinates.items() if key != each.dimension]:
            variable.attrs["coordinates"] = " ".join(others)
        return variable

    def define(self, file: h5netcdf.File) -> None:
        """All that is known before the runs are."""
        experiment, coordinates = self._experiment, self._coordinates
        file.attrs.update(schema.global_attributes(self._job, experiment))
        file.dimensions = {each.dimension: each.values.size for each in coordinates.values()}
        for name, (dimension, values, attributes) in coordinates.items():
            kind = h5py.string_dtype() if values.dtype == object else values.dtype
            file.create_variable(name, (dimension,), kind, data=values).attrs.update(attributes)
        for name in TOTALS:
            chunk = (*self.block, experiment.times.size)
            self._add(file, name, (*self._runs, "time"), float, chunks=chunk)
        if experiment.field_seeds:
            kept = (*self._swept, "field_seed") if experiment.stochastic else self._swept
            frame = schema.frame_dimensions(experiment)
            chunk = (1,) * (len(kept) + 1) + tuple(coordinates[n].values.size for n in frame[1:])
            for name in FIELDS:
                self._add(file, name, kept + frame, float, chunks=chunk)

    def conclude(
        self,
        file: h5netcdf.File,
        milestones: NDArray[np.float64],
        status: NDArray[np.int8],
        reasons: dict[tuple[int, int], str],
    ) -> None:
        """The variables with one value for each run."""
        for name, values in zip(MILESTONES, milestones, strict=True):
            self._add(file, name, self._runs, float, data=values.reshape(self.shape))
        words = np.array(STATUS_WORDS)
        file.dimensions["status_letter"] = words.itemsize
        letters = words[status].view("S1").reshape(*self.shape, words.itemsize)
        variable = self._add(file, "status", (*self._runs, "status_letter"), "S1", data=letters)
        variable.attrs["_Encoding"] = "utf-8"
        if reasons:
            texts = np.full(status.shape, "", object)
            for run, reason in reasons.items():
                texts[run] = reason
            variable = self._add(file, "failure_reason", self._runs, h5py.string_dtype())
            variable[...] = texts.reshape(self.shape)
