"""Kaplan-Meier curves. The runs of an arm end together, so all are censored at that one time."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from viro_analysis.trials.units import are_draws, share_seeds, shared_by_seeds, table_of, unit_means

_MOST_STEPS = 1000


def _band(share: float, variance: float, count: int, confidence: float) -> tuple[float, float]:
    """Log-log, with Greenwood's variance. Where all runs agree, Clopper and Pearson's bound."""
    if share in (0, 1):
        sure = ((1 - confidence) / 2) ** (1 / count)
        return (sure, 1.0) if share else (0.0, 1 - sure)
    factor = np.exp(
        min(50, ndtri((1 + confidence) / 2) * np.sqrt(variance) / -(share * np.log(share)))
    )
    return share**factor, share ** (1 / factor)


def kaplan_meier(responses: xr.Dataset, confidence: float = 0.95) -> xr.Dataset:
    """The share still free of progression: `survival`, `low` and `high` over time.

    `median`, `median_low` and `median_high` are infinite where a curve does not fall to a half.
    Patients are the units of the band, however many seeds each has.
    """
    times, events = table_of(responses.time_to_progression), table_of(responses.progressed) == 1
    if not np.isfinite(times).any():
        raise ValueError("no run has finished.")
    steps = np.unique([0, *times[events], np.nanmax(times)])
    steps = (
        steps[np.unique(np.linspace(0, steps.size - 1, _MOST_STEPS).round().astype(int))]
        if steps.size > _MOST_STEPS
        else steps
    )
    rows, shared = [], share_seeds(responses)
    for step in steps:
        free = 1 - (events & (times <= step)) + 0 * times
        means = (means := unit_means(free))[np.isfinite(means)]
        variance = means.var() / means.size + (shared_by_seeds(free)[0] if shared else 0)
        variance = variance or means.mean() * (1 - means.mean()) / np.isfinite(free).sum()
        rows.append((means.mean(), *_band(means.mean(), variance, means.size, confidence)))
    unit = {"units": responses.time_to_progression.attrs.get("units", "h")}
    found = xr.Dataset(coords={"time": ("time", steps, unit)})
    for name, curve in zip(("survival", "low", "high"), np.transpose(rows), strict=True):
        found[name] = "time", curve, {"units": "1"}
        median = steps[curve <= 0.5].min(initial=np.inf)
        found["median" if name == "survival" else f"median_{name}"] = (), median, unit
    if are_draws(responses):
        for end, share in (("low", 0.5 + confidence / 2), ("high", 0.5 - confidence / 2)):
            found[f"median_{end}"] = (), steps[found.survival <= share].min(initial=np.inf), unit
    return found
