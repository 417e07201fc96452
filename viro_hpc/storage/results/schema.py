"""The dimensions, variables and attributes of a result, whether in a file or in memory."""

import functools
import json
import re
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import viro_hpc
from viro_hpc.job.grid import grid_of
from viro_hpc.job.keys import entries_named, keys_of
from viro_hpc.job.plan import Experiment, Job
from viro_hpc.job.sweep import Axis
from viro_hpc.model.declaration import in_dimension
from viro_hpc.model.names import present_use
from viro_hpc.storage.version import FORMAT_VERSION

MILESTONES = ("tumour_extinction_time", "wall_contact_time")
STATUS_WORDS = (b"waiting", b"done", b"failed", b"unused")

_MEANINGS = {
    "uninfected": ("uninfected cells", "cells"),
    "infected": ("infected cells", "cells"),
    "virus": ("free virus", "virions"),
    "u": ("uninfected cell density", "cells/mm^d"),
    "i": ("infected cell density", "cells/mm^d"),
    "v": ("virus density", "virions/mm^d"),
    "tumour_extinction_time": ("time at which the last uninfected cell went", "h"),
    "wall_contact_time": ("time at which a cell first lay beside a wall", "h"),
    "status": ("done, failed, waiting or unused", ""),
    "failure_reason": ("why the run failed", ""),
    "time": ("time", "h"),
    "frame": ("time of the stored densities", "h"),
    "seed": ("random seed", "1"),
    "field_seed": ("random seed of the runs that keep densities", "1"),
    "x": ("x", "mm"),
    "y": ("y", "mm"),
    "z": ("z", "mm"),
    "r": ("distance from the centre", "mm"),
}


class Coordinate(NamedTuple):
    dimension: str
    values: NDArray[Any]
    attributes: dict[str, str]


def dimension_name(key: str) -> str:
    """The setting `virus` is swept as `virus_model`, since `virus` is a total."""
    return "virus_model" if key == "virus" else key


def _attributes(meaning: str, unit: str, experiment: Experiment) -> dict[str, str]:
    if "geometry" not in experiment.swept:
        unit = in_dimension(unit, experiment.first.geometry)
    return {"long_name": meaning} | ({"units": unit} if unit else {})


def describe(name: str, experiment: Experiment) -> dict[str, str]:
    """The long name and unit of a variable."""
    model = experiment.model
    if name in _MEANINGS:
        return _attributes(*_MEANINGS[name], experiment)
    own = name if name in model.densities else model.densities[model.totals.index(name)]
    meaning, unit = model.meanings[own], model.units[own] or "1"
    if own == name:
        what = f"{meaning} {'cell ' * model.is_cell(own)}density"
        return _attributes(what, f"{unit}/mm^d" if model.units[own] else unit, experiment)
    what = f"{meaning} cells" if model.is_cell(own) else f"total {meaning}"
    return _attributes(what, model.units[own] or "mm^d", experiment)


def unit_of(key: str, experiment: Experiment) -> str:
    """A dose is in the unit of what is injected."""
    model, unit = experiment.model, keys_of(experiment.model).unit_of(key)
    if not key.startswith("injection."):
        return unit
    doses = experiment.first.injection
    units = {model.units[doses[place].target] for place in entries_named(doses, key)}
    return unit.replace("virions", units.pop() or "units" if len(units) == 1 else "units")


def axis_coordinates(axis: Axis, experiment: Experiment) -> dict[str, Coordinate]:
    dimension, found = dimension_name(axis.name), {}
    if axis.name not in axis.columns:
        places = np.array(axis.labels, object) if axis.labels else np.arange(axis.size)
        found[dimension] = Coordinate(dimension, places, {"long_name": axis.name})
    for key, column in axis.columns.items():
        attributes = _attributes(
            keys_of(experiment.model).meaning_of(key), unit_of(key, experiment), experiment
        )
        values = np.array(column, object if isinstance(column[0], str) else float)
        found[dimension_name(key)] = Coordinate(dimension, values, attributes)
    if axis.has_own_seeds and experiment.stochastic:
        offsets = np.fromiter(map(axis.seed_offset, range(axis.size)), np.int64)
        meaning = {"long_name": "what this point adds to every seed", "role": "seed"}
        found["seed_offset"] = Coordinate(dimension, offsets, meaning)
    for title, words in (axis.design or {}).get("groups", {}).items():
        name = re.sub(r"\W+", "_", title).strip("_") or "group"
        while name in {
            *found,
            *experiment.model.densities,
            *experiment.model.totals,
        } or present_use(name):
            name += "_"
        found[name] = Coordinate(
            dimension, np.array(words, object), {"long_name": title, "role": "group"}
        )
    return found


def coordinates(experiment: Experiment, seeds: int) -> dict[str, Coordinate]:
    """Every coordinate of a result that holds the first so many seeds."""
    found: dict[str, Coordinate] = {}
    for axis in experiment.axes:
        found |= axis_coordinates(axis, experiment)
    own: dict[str, NDArray[Any]] = {"time": experiment.times}
    if experiment.stochastic:
        own["seed"] = experiment.seeds[:seeds]
    if experiment.field_seeds:
        own |= {"frame": experiment.frames, **grid_of(experiment.first).coordinates()}
        if experiment.stochastic:
            own["field_seed"] = own["seed"][: experiment.field_seeds]
    return found | {
        name: Coordinate(name, values, describe(name, experiment)) for name, values in own.items()
    }


def frame_dimensions(experiment: Experiment) -> tuple[str, ...]:
    """The dimensions of one run's fields."""
    return ("frame", *grid_of(experiment.first).coordinates())


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "numba", "llvmlite", "h5py", "h5netcdf")
    found = {name: metadata.version(name) for name in libraries}
    return {"viro-hpc": viro_hpc.__version__} | found


def global_attributes(job: Job, experiment: Experiment) -> dict[str, Any]:
    """Enough to understand the result, and to run it again. netCDF has no None and no booleans."""
    attributes = {
        "format_version": np.int32(FORMAT_VERSION),
        "title": job.title or "Untitled job",
        "experiment": experiment.name,
        "engine": experiment.first.engine,
        "settings": json.dumps(experiment.constants()),
        "job": json.dumps(job.document()),
        "model": experiment.model.text,
        "versions": json.dumps(_versions()),
        "cautions": json.dumps(list(experiment.survey.cautions.values())),
    }
    for axis in experiment.axes:
        if axis.design is not None:
            attributes["sample_design"] = json.dumps(axis.design)
    return attributes
