"""The checkpoints of a folder as datasets. Reading them is safe while the job runs."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from viro_hpc.job.faults import State
from viro_hpc.job.grid import grid_of
from viro_hpc.job.protocol import Injection
from viro_hpc.job.schedule import events_of, first_values
from viro_hpc.job.settings import Settings
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.inventory import WAITING, Inventory, Run, RunTable
from viro_hpc.storage.results import schema
from viro_hpc.storage.working import checkpoints, records
from viro_hpc.storage.working.checkpoints import Arrays
from viro_hpc.storage.working.records import Location

_TRIES = 20  # a running job may write over a checkpoint while it is read


def _time(arrays: Arrays, settings: Settings) -> float:
    if settings.engine == "pde":
        return float(arrays["run/clock"][0])
    return round(int(arrays["run/steps"][0]) * (settings.dt or 0), 9)


def _densities(arrays: Arrays, settings: Settings) -> dict[str, Any]:
    grid, system, found = grid_of(settings), settings.system, {}
    for name in system.densities:
        counted = settings.engine == "abm" and system.model.is_cell(name)
        size = grid.site_size if counted else 1.0
        found[name] = np.divide(arrays[name], size, dtype=float).reshape(grid.shape)
    if system.steady is not None:
        applied = (each.action for each in events_of(settings)[: int(arrays["run/events_applied"])])
        *_, values = first_values(settings), *(e for e in applied if not isinstance(e, Injection))
        state = State(system, values, grid, found, _time(arrays, settings))
        found["v"] = np.array(state.map_of(system.steady))
    return {name: found[name].reshape(grid.stored_shape) for name in system.model.densities}


def _dataset(table: RunTable, run: Run, arrays: Arrays, attributes: dict[str, Any]) -> xr.Dataset:
    experiment = table.experiment
    settings = experiment.settings(run[0])
    space = grid_of(settings).coordinates()
    own: dict[str, Any] = {"time": ((), _time(arrays, settings))}
    own |= {"seed": ((), experiment.seeds[run[1]])} if experiment.stochastic else {}
    own |= {name: (name, values) for name, values in space.items()}
    densities = {name: (tuple(space), each) for name, each in _densities(arrays, settings).items()}
    variables, coordinates = (
        {name: (*each, schema.describe(name, experiment)) for name, each in group.items()}
        for group in (densities, own)
    )
    places = np.unravel_index(run[0], experiment.shape) if experiment.axes else ()
    for axis, place in zip(experiment.axes, places, strict=True):
        for name, (_, values, meaning) in schema.axis_coordinates(axis, experiment).items():
            coordinates[name] = (), values[place], meaning
    reason = {"failure_reason": table.reasons[run]} if run in table.reasons else {}
    return xr.Dataset(variables, coordinates, attributes | reason)


def _states(folder: Folder, table: RunTable) -> Iterator[tuple[Run, Arrays]]:
    experiment = table.experiment
    for run in sorted({*table.checkpoints, *table.reasons}):
        identity = int(experiment.point_keys[run[0]]), int(experiment.seeds[run[1]])
        parent, places = folder.work, table.latest(run) * _TRIES * int(table.status[run] == WAITING)
        if run in table.reasons:
            parent, path = folder.failures, folder.failure(*identity)
            with contextlib.suppress(FileNotFoundError):
                places = [Location(path.name, offset) for offset, *_ in records.scan(path)]
        attempts = (checkpoints.read(parent, place, *identity) for place in places)
        if arrays := next(filter(None, attempts), None):
            yield run, arrays


def datasets_in(folder: Folder) -> list[xr.Dataset]:
    inventory, found = Inventory(folder, folder.job()), []
    for table in inventory.tables:
        if states := list(_states(folder, table)):
            attributes = schema.global_attributes(inventory.job, table.experiment)
            found += [_dataset(table, run, arrays, attributes) for run, arrays in states]
    return found
