"""The late behaviour of a run: its extremes, and the period and amplitude of any oscillation."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from viro_analysis.results import described, in_blocks


def _late(results: xr.Dataset, name: str, after: float | None) -> tuple[xr.Dataset, str]:
    clock = "time" if "time" in results[name].dims else "frame"
    start = float(results[clock][-1]) / 2 if after is None else after
    late = results[[name]].sel({clock: slice(start, None)})
    if not late.sizes[clock]:
        raise ValueError(f"no record lies after {start:g} h. Give an earlier time.")
    return late, clock


def late_extremes(
    results: xr.Dataset, name: str = "uninfected", after: float | None = None
) -> xr.Dataset:
    """Each run's `minimum`, `maximum` and `mean` from a time (h) on; by default, the second half.

    Along a sweep this is a bifurcation diagram. For a density, select a place first.
    """
    late, clock = _late(results, name, after)

    def extremes(block: xr.Dataset) -> xr.Dataset:
        values = block[name]
        return xr.Dataset(
            {"minimum": values.min(clock), "maximum": values.max(clock), "mean": values.mean(clock)}
        )

    unit = results[name].attrs.get("units", "1")
    found = in_blocks(late, extremes, whole=[clock])
    return xr.Dataset({key: described(found[key], f"late {key} of {name}", unit) for key in found})


def _cycle(values: NDArray[Any], times: NDArray[Any], least: float) -> tuple[float, float]:
    from scipy.signal import find_peaks

    if not np.isfinite(values).all():
        return np.nan, np.nan
    trend = np.polynomial.Polynomial.fit(times, values, 1)(times) if times.size > 2 else values
    size = max(np.ptp(values - trend) / 4, least * np.abs(values).mean(), 1e-300)
    peaks, shape = find_peaks(values, prominence=size)
    if peaks.size < 2:
        return np.nan, 0.0
    # A parabola through each peak and its neighbours places it between the records.
    before, at, after = values[peaks - 1], values[peaks], values[peaks + 1]
    bend = np.minimum(before - 2 * at + after, -1e-300)
    when = times[peaks] + (before - after) / (2 * bend) * (times[peaks] - times[peaks - 1])
    return float(np.diff(when).mean()), float(np.median(shape["prominences"]) / 2)


def oscillation(
    results: xr.Dataset, name: str = "uninfected", after: float | None = None, least: float = 0.01
) -> xr.Dataset:
    """Each run's `period` (h) and `amplitude` (half of peak to trough) from a time on.

    Peaks lower than `least` times the mean are noise. With under two peaks, NaN and 0.
    """
    late, clock = _late(results, name, after)

    def cycles(block: xr.Dataset) -> xr.Dataset:
        period, amplitude = xr.apply_ufunc(
            *(_cycle, block[name], block[clock], least),
            input_core_dims=[[clock], [clock], []],
            output_core_dims=[[], []],
            vectorize=True,
        )
        return xr.Dataset({"period": period, "amplitude": amplitude})

    found, unit = in_blocks(late, cycles, whole=[clock]), results[name].attrs.get("units", "1")
    return found.assign(
        period=described(found.period, f"period of {name}", "h"),
        amplitude=described(found.amplitude, f"amplitude of {name}", unit),
    )
