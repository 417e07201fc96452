"""Results in a laboratory's terms: days, and sizes in place of counts."""

from typing import Any, TypeVar

import xarray as xr

from viro_analysis.results import described, model_of, settings_of
from viro_hpc.model.declaration import DIMENSIONS
from viro_hpc.model.sizes import SIZES, size_of

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


def in_days(data: Data) -> Data:
    """The same data with `time`, `frame` and every variable in hours turned to days."""

    def turned(values: xr.DataArray) -> xr.Variable:
        variable = values.variable / 24
        variable.attrs = values.attrs | {"units": "days"}
        return variable

    clocks = (name for name in ("time", "frame") if name in data.coords)
    data = data.assign_coords(
        {n: turned(data[n]) for n in clocks if data[n].attrs.get("units", "h") == "h"}
    )
    if isinstance(data, xr.Dataset):
        return data.assign({n: turned(e) for n, e in data.items() if e.attrs.get("units") == "h"})
    if data.attrs.get("units") == "h":
        return data.copy(data=data.values / 24).assign_attrs(units="days")
    return data


def as_size(
    cells: xr.DataArray, results: xr.Dataset, measure: str, packing: float | None
) -> xr.DataArray:
    """Counts of cells as a size, under the settings of some results."""
    if measure in ("cells", "burden"):
        return described(cells, "tumour cells", "cells")
    if measure not in SIZES:
        raise ValueError(f"{measure} is not a size. Choose from: cells, {', '.join(SIZES)}.")
    settings = settings_of(results)
    geometry, capacity = (results.coords.get(key, settings.get(key)) for key in ("geometry", "K"))

    def of_geometry(name: str) -> xr.DataArray:
        density: Any = model_of(results).defaults_in(name)["K"] if capacity is None else capacity
        return size_of(cells / (packing or density), 3 if packing else DIMENSIONS[name], measure)

    if isinstance(geometry, str):
        found = of_geometry(geometry)
    else:
        found = cells * 0
        for name in set(geometry.values.ravel().tolist()):
            found = found.where(geometry != name, of_geometry(name))
    return described(found, f"tumour {measure}", SIZES[measure])


def size(
    results: xr.Dataset, measure: str = "diameter", packing: float | None = None
) -> xr.DataArray:
    """The `radius` or `diameter` (mm), `area` (mm²) or `volume` (mm³) of each run's burden.

    The cells are packed at density K. In the plane their disc stands for the section of a ball.
    With `packing` they fill a ball at that many cells/mm³ instead, whatever the geometry.
    """
    return as_size(results.uninfected + results.infected, results, measure, packing).rename(measure)
