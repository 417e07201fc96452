"""Opening result files, and finding one's way round them."""

import functools
import itertools
import json
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from viro_analysis.files import open_lazily
from viro_hpc.model.declaration import Model
from viro_hpc.model.names import file_stem
from viro_hpc.model.tables import stored_model

SPACE = ("z", "y", "x", "r")
NEWEST_FORMAT = 2
_BLOCK_VALUES = 1_000_000


def open_results(path: str | Path, experiment: str = "results") -> xr.Dataset:
    """A result file, or the named one in an output folder. Nothing is read until it is used."""
    path = Path(path).expanduser()
    if path.is_dir():
        names = sorted(file.stem for file in path.glob("*.nc"))
        if file_stem(experiment) not in names:
            held = f"Choose from: {', '.join(names)}." if names else "Has the job finished?"
            raise FileNotFoundError(f"{path} holds no {experiment}.nc. {held}")
        path /= f"{file_stem(experiment)}.nc"
    results = open_lazily(path)
    version = results.attrs.get("format_version")
    if version is None or version > NEWEST_FORMAT:
        results.close()
        newer = f"has format version {version}, newer than this release's. Upgrade viro-hpc"
        raise ValueError(f"{path} {'is not a viro-hpc result' if version is None else newer}.")
    if version == 1 and "status" in results:  # xarray cannot transpose its letters lazily
        results.variables["status"].load().encoding = {}
    return results


def settings_of(results: xr.Dataset) -> dict[str, Any]:
    """The settings that these results share, including swept ones narrowed to one value."""
    settings = json.loads(results.attrs["settings"])
    for name, values in results.coords.items():
        own = ("time", "frame", "seed", "field_seed", *SPACE)
        if values.ndim == 0 and name not in own and "role" not in values.attrs:
            settings["virus" if name == "virus_model" else name] = values.item()
    return dict(settings)


def model_of(results: xr.Dataset) -> Model:
    return _model_in(results.attrs.get("settings", "{}"))


@functools.lru_cache(maxsize=32)
def _model_in(settings: str) -> Model:
    return stored_model(json.loads(settings).get("rules"))


def is_continuum(results: xr.Dataset) -> bool:
    return results.attrs.get("engine", "abm" if "seed" in results.coords else "pde") == "pde"


def by_seed(values: xr.DataArray) -> xr.DataArray:
    """Values with a seed dimension, even if they are of one run."""
    return values if "seed" in values.dims else values.expand_dims("seed")


def sweep_dimensions(results: xr.Dataset) -> list[Hashable]:
    return [name for name in results.uninfected.dims if name not in ("seed", "time")]


def points(data: xr.Dataset, dimensions: Sequence[Hashable]) -> Iterator[dict[Hashable, int]]:
    """Every combination of places along the dimensions, for `isel`."""
    for places in itertools.product(*(range(data.sizes[name]) for name in dimensions)):
        yield dict(zip(dimensions, places, strict=True))


def keys_along(data: xr.Dataset, dimension: Hashable) -> list[Hashable]:
    """The settings that vary along a sweep dimension."""
    others = [name for name, values in data.coords.items() if values.dims == (dimension,)]
    return [n for n in others if n != dimension and "role" not in data[n].attrs] or [dimension]


def label_of(data: xr.Dataset, point: dict[Hashable, int]) -> str:
    """A sweep point in words."""
    words = []
    for dimension, place in point.items():
        for key in [dimension] if dimension == "sample" else keys_along(data, dimension):
            value = data[key].values[place]
            bare = isinstance(value, str) and key != "sample"
            words.append(
                value if bare else f"{key} = {value:{'' if isinstance(value, str) else '.6g'}}"
            )
    return ", ".join(words)


def in_blocks(
    data: xr.Dataset, reduce: Callable[[xr.Dataset], xr.Dataset], whole: Sequence[str]
) -> xr.Dataset:
    """Apply a reduction to a million values at a time, never cutting the `whole` dimensions.

    Where it reduces the dimension that is cut, it must be a sum.
    """
    size = max(values.size for values in data.data_vars.values())
    free = [name for name in data.dims if name not in whole and data.sizes[name] > 1]
    if size <= _BLOCK_VALUES or not free:
        return reduce(data.compute())
    along = max(free, key=lambda name: (name != "time", data.sizes[name]))  # a chunk is a series
    room = _BLOCK_VALUES * (20 if along == "time" else 1)  # each cut in time reads every chunk
    step = max(1, data.sizes[along] * room // size)
    # Some releases of xarray misjudge a lazy slice that runs past the end.
    cuts = itertools.pairwise([*range(0, data.sizes[along], step), data.sizes[along]])
    parts = [
        in_blocks(data.isel({along: slice(*cut)}), reduce, [*whole, str(along)]) for cut in cuts
    ]
    if along not in parts[0].dims:
        return sum(parts[1:], parts[0])
    return xr.concat(parts, along, data_vars="all", coords="minimal", compat="override")


def described(values: xr.DataArray, meaning: str, unit: str = "1") -> xr.DataArray:
    """Values with this long name and unit, and no other attribute."""
    values = values.copy(deep=False)
    values.attrs = {"long_name": meaning, "units": unit}
    return values
