"""The measurements by which the paper's claims are judged."""

from collections.abc import Callable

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


def mean_front_speed(run: xr.Dataset) -> float:
    """The same over the whole run, as a figure of the final fronts shows it."""
    position = front_position(_mean_fields(run), "u", settings_of(run)["K"] / 100)
    return float((position[-1] - position[0]) / (run.frame[-1] - run.frame[0]))


def infected_reach(run: xr.Dataset) -> float:
    """The final radius of the infected cells over that of the tumour.

    Each is taken at a tenth of its own peak. One density for both would cut the infected cells,
    which are far fewer, further back in their front.
    """
    last = _mean_fields(run).isel(frame=-1)
    return float(front_position(last, "i").fillna(0) / front_position(last, "u"))


def front_peak(run: xr.Dataset) -> float:
    """The greatest final uninfected density, over K."""
    return float(cases.mean_section(run, float(run.frame[-1])).u.max() / settings_of(run)["K"])


def swing(run: xr.Dataset) -> float:
    """The amplitude of all infected cells over the second half, relative to their mean then.

    One place would not do: a passing front, or a nearly empty centre, swings by itself.
    """
    late = run.infected.sel(time=slice(float(run.time[-1]) / 2, None))
    return float(oscillation(run, "infected").amplitude / late.mean())


def over_seeds(measure: Callable[[xr.Dataset], float], run: xr.Dataset) -> float:
    return float(np.mean([measure(run.isel(field_seed=[n])) for n in range(run.field_seed.size)]))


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
