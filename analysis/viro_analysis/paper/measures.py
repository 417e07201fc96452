"""The measurements by which the paper's claims are judged."""

import numpy as np
import xarray as xr
from scipy.ndimage import binary_fill_holes

from viro_analysis.oscillations import oscillation
from viro_analysis.paper import cases
from viro_analysis.profiles import front_position, front_speed
from viro_analysis.results import settings_of


def _mean_fields(run: xr.Dataset) -> xr.Dataset:
    fields = run[["u", "i"]]
    return fields.mean("field_seed") if "field_seed" in fields.dims else fields


def misfit(run: xr.Dataset, reference: xr.Dataset, time: float = 1500) -> float:
    """The integral of |u - u'| + |i - i'| along x, over that of the reference."""
    first, second = cases.mean_section(run, time), cases.mean_section(reference, time)
    first = first.interp(x=second.x).fillna(0) if not first.x.equals(second.x) else first
    gap = abs(first.u - second.u) + abs(first.i - second.i)
    return float(gap.sum(skipna=False) / (second.u + second.i).sum())


def total_misfit(run: xr.Dataset, reference: xr.Dataset) -> float:
    """The integral over time of the gap in total cells, over that of the reference."""
    first, second = (
        cases.mean_total(each, "uninfected") + cases.mean_total(each, "infected")
        for each in (run, reference)
    )
    return float(abs(first - second).sum(skipna=False) / second.sum())


def tumour_front_speed(run: xr.Dataset) -> float:
    """Of the place where u is K / 100, over the second half of the run."""
    return float(front_speed(_mean_fields(run), "u", settings_of(run)["K"] / 100))


def infected_reach(run: xr.Dataset) -> float:
    """The final radius of the infected cells over that of the tumour, both at K / 200."""
    last, level = _mean_fields(run).isel(frame=-1), settings_of(run)["K"] / 200
    return float(front_position(last, "i", level).fillna(0) / front_position(last, "u", level))


def front_peak(run: xr.Dataset) -> float:
    """The greatest final uninfected density, over K."""
    return float(cases.mean_section(run, float(run.frame[-1])).u.max() / settings_of(run)["K"])


def central_swing(run: xr.Dataset) -> float:
    """The amplitude of u at the centre over the second half, relative to its mean there."""
    centre = run[["u"]].isel(r=0)
    late = centre.u.sel(frame=slice(float(run.frame[-1]) / 2, None))
    return float(oscillation(centre, "u").amplitude / late.mean())


def raggedness(run: xr.Dataset) -> float:
    """The spread of the infection's final reach over 36 directions, as a share of its mean."""
    last = run.i.isel(frame=-1, field_seed=0)
    y, x = (
        last[name].values[place]
        for name, place in zip("yx", np.nonzero(last.values > 0), strict=True)
    )
    reach = np.zeros(36)
    np.maximum.at(
        reach, (np.arctan2(y, x) / (2 * np.pi) * 36 % 36).astype(int) % 36, np.hypot(x, y)
    )
    return float(reach.std() / reach.mean()) if reach.any() else np.nan


def folding(run: xr.Dataset) -> float:
    """Half the crossings of a column with the final outline of i > K / 100: 1 if it is convex."""
    last = run.i.isel(frame=-1, field_seed=0, missing_dims="ignore").transpose("y", "x")
    inside = binary_fill_holes(last.values > settings_of(run)["K"] / 100)
    crossings = np.diff(inside, axis=0, prepend=False, append=False).sum()
    return float(crossings / (2 * inside.any(axis=0).sum())) if inside.any() else np.nan
