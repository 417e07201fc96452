"""What is measured of a run, from its totals over time. Time is the last axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
OUTCOMES = {
    "final_burden": "cells",
    "minimum_burden": "cells",
    "mean_burden": "cells",
    "extinction_probability": "1",
    "time_to_progression": "h",
}
PROGRESSION = 2.0  # times the starting burden, unless a job says otherwise


def first_passage(values: Numbers, times: Numbers, level: Any) -> tuple[Numbers, Any]:
    """When values first pass a level, between two records, or else the last time; and whether."""
    over = values > (level := np.asarray(level, float)[..., None])
    after, passed = over.argmax(axis=-1)[..., None], over.any(axis=-1)
    before = np.maximum(after - 1, 0)
    low, high = (np.take_along_axis(values, each, -1) for each in (before, after))
    share = np.divide(level - low, high - low, out=np.zeros(low.shape), where=high > low)
    time = (times[before] + share * (times[after] - times[before]))[..., 0]
    return np.where(passed, time, times[-1] + 0 * values[..., -1]), passed


def mean_over_time(values: Numbers, times: Numbers) -> Numbers:
    return np.trapezoid(values, times) / np.ptp(times) if times.size > 1 else values[..., 0]  # type: ignore[return-value]


def chance_of_extinction(uninfected: Numbers, counted: bool) -> Numbers:
    """Whether a run of agents ended with no uninfected cell, or the largest Poissonian TCP."""
    left = uninfected[..., -1]
    return (left == 0) + 0 * left if counted else np.exp(-uninfected.min(axis=-1))
