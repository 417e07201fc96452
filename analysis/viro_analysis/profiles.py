"""Stored densities along one direction, and the fronts in them."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from viro_analysis.results import SPACE, described, in_blocks, model_of


def fields_of(results: xr.Dataset) -> xr.Dataset:
    """The stored densities, provided that there are some and that they vary in space."""
    if "u" not in results or not {"x", "r"} & set(results.u.dims):
        raise ValueError(
            "these results hold no densities in space. Set fields_at or fields_every, and use a "
            "geometry other than well-mixed."
        )
    return results[[name for name in model_of(results).densities if name in results]]


def first_run(results: xr.Dataset) -> xr.Dataset:
    """The fields at the first place along every dimension that is not space or time."""
    fields = fields_of(results)
    return fields.isel({name: 0 for name in fields.dims if name not in ("frame", *SPACE)})


def section(results: xr.Dataset, y: float = 0.0, z: float = 0.0) -> xr.Dataset:
    """The densities along x: on the row nearest to y and z (mm), or a radius mirrored."""
    fields = fields_of(results)
    if "r" in fields.dims:
        places = np.arange(fields.r.size)
        x = xr.Variable("x", np.concatenate([-fields.r[::-1], fields.r]), {"units": "mm"})
        mirrored = fields.compute().isel(r=xr.Variable("x", np.concatenate([places[::-1], places])))
        return mirrored.drop_vars("r").assign_coords(x=x)
    row = {name: at for name, at in (("y", y), ("z", z)) if name in fields.dims}
    return fields.sel(row, method="nearest").compute()


def radial_profile(results: xr.Dataset) -> xr.Dataset:
    """The densities against the distance r from the centre, as means over rings or shells."""
    fields = fields_of(results)
    if "r" in fields.dims:
        return fields.compute()
    space = [name for name in ("z", "y", "x") if name in fields.dims]
    x = fields.x.values
    dx = x[1] - x[0]
    ring = np.rint(np.sqrt(sum(np.ix_(*(fields[name].values ** 2 for name in space)))) / dx)
    ring, rings = ring.astype(int).ravel(), round(x[-1] / dx) + 1

    def means(field: NDArray[Any]) -> NDArray[Any]:
        return np.bincount(ring, field.ravel())[:rings] / np.bincount(ring)[:rings]

    def reduce(block: xr.Dataset) -> xr.Dataset:
        dimensions: dict[str, Any] = {"input_core_dims": [space], "output_core_dims": [["r"]]}
        return xr.apply_ufunc(means, block, vectorize=True, keep_attrs=True, **dimensions)

    r = xr.Variable("r", np.round(np.arange(rings) * dx, 12), {"units": "mm"})
    return in_blocks(fields, reduce, whole=space).assign_coords(r=r)


def _last_crossing(profile: NDArray[Any], level: float, r: NDArray[Any]) -> float:
    above = np.flatnonzero(profile >= level)
    if not above.size or not level > 0:
        return np.nan
    if (last := above[-1]) == r.size - 1:
        return float(r[-1])
    share = (profile[last] - level) / (profile[last] - profile[last + 1])
    return float(r[last] + share * (r[last + 1] - r[last]))


def front_position(
    results: xr.Dataset, field: str = "u", threshold: float | None = None
) -> xr.DataArray:
    """The outermost radius (mm) at which a field's radial profile reaches a density.

    That is by default a tenth of the profile's maximum in each frame. NaN where none does.
    """
    profile = radial_profile(fields_of(results)[[field]].rename({field: "u"})).u
    level = profile.max("r") / 10 if threshold is None else threshold
    position = xr.apply_ufunc(
        _last_crossing,
        profile,
        level,
        profile.r,
        input_core_dims=[["r"], [], ["r"]],
        vectorize=True,
    )
    return described(position, f"position of the front of {field}", "mm")


def front_speed(
    results: xr.Dataset,
    field: str = "u",
    threshold: float | None = None,
    during: tuple[float, float] | None = None,
) -> xr.DataArray:
    """The least-squares speed (mm/h) of a front between two times; by default, the second half."""
    position = front_position(results, field, threshold)
    end = float(position.frame[-1])
    position = position.sel(frame=slice(*(during or (end / 2, end))))
    if position.frame.size < 2:
        raise ValueError("a speed needs two or more stored frames in its interval. Store more.")
    time = position.frame.where(position.notnull())
    time = time - time.mean("frame")
    spread = (time**2).sum("frame")
    speed = (time * position).sum("frame") / spread.where(spread > 0)
    return described(speed, f"speed of the front of {field}", "mm/h")
