"""The netCDF structure of a result file: dimensions, coordinates and empty variables."""

from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from viro_hpc.job.plan import Experiment, Job
from viro_hpc.storage.results import schema
from viro_hpc.storage.results.schema import MILESTONES, STATUS_WORDS
from viro_hpc.storage.working import finished

_FILTERS = {"compression": "gzip", "compression_opts": finished.DEFLATE_LEVEL, "shuffle": True}


class Structure:
    """A file starts with room for every seed that may be used."""

    def __init__(self, job: Job, experiment: Experiment) -> None:
        self._job, self._experiment = job, experiment
        self._coordinates = schema.coordinates(experiment, experiment.seeds.size)
        self._by_seed = {"seed": experiment.model.totals, "field_seed": experiment.model.densities}
        self._swept = tuple(schema.dimension_name(axis.name) for axis in experiment.axes)
        self._runs = (*self._swept, "seed") if experiment.stochastic else self._swept

    def _add(
        self, file: h5netcdf.File, name: str, dimensions: tuple[str, ...], kind: Any, **options: Any
    ) -> Any:
        if kind is float:
            options |= {"fillvalue": np.nan, **(_FILTERS if dimensions else {})}
        variable = file.create_variable(name, dimensions, kind, **options)
        variable.attrs.update(schema.describe(name, self._experiment))
        if others := [key for key, each in self._coordinates.items() if key != each.dimension]:
            variable.attrs["coordinates"] = " ".join(others)
        return variable

    def define(self, file: h5netcdf.File, block: tuple[int, ...]) -> None:
        """All that is known before the runs are. `block` is the shape of the runs in a chunk."""
        experiment, coordinates = self._experiment, self._coordinates
        file.attrs.update(schema.global_attributes(self._job, experiment))
        file.dimensions = {each.dimension: each.values.size for each in coordinates.values()}
        for name, (dimension, values, attributes) in coordinates.items():
            kind = h5py.string_dtype() if values.dtype == object else values.dtype
            chunks = (
                True if experiment.adaptive and name in self._by_seed else None
            )  # so it can shrink
            variable = file.create_variable(name, (dimension,), kind, data=values, chunks=chunks)
            variable.attrs.update(attributes)
        for name in experiment.model.totals:
            chunk = (*block, experiment.times.size)
            self._add(file, name, (*self._runs, "time"), float, chunks=chunk)
        if experiment.field_seeds:
            kept = (*self._swept, "field_seed") if experiment.stochastic else self._swept
            frame = schema.frame_dimensions(experiment)
            chunk = (1,) * (len(kept) + 1) + tuple(coordinates[n].values.size for n in frame[1:])
            for name in experiment.model.densities:
                self._add(file, name, kept + frame, float, chunks=chunk)

    def keep_seeds(self, file: h5py.File, count: int) -> None:
        """Cut off the seeds that no point came to need."""
        for dimension, names in self._by_seed.items():
            if dimension in file and count < file[dimension].size:
                file[dimension].resize(count, axis=0)
                for name in names:
                    file[name].resize(count, axis=len(self._swept))

    def conclude(
        self,
        file: h5netcdf.File,
        milestones: NDArray[np.float64],
        status: NDArray[np.int8],
        reasons: dict[tuple[int, int], str],
    ) -> None:
        """The variables with one value for each run."""
        shape = self._experiment.shape + status.shape[1:] * self._experiment.stochastic
        for name, values in zip(MILESTONES, milestones, strict=True):
            self._add(file, name, self._runs, float, data=values.reshape(shape))
        texts = {"status": np.array(STATUS_WORDS, object)[status]}
        if reasons:
            texts["failure_reason"] = np.full(status.shape, "", object)
            for run, reason in reasons.items():
                texts["failure_reason"][run] = reason
        for name, values in texts.items():
            self._add(file, name, self._runs, h5py.string_dtype())[...] = values.reshape(shape)
