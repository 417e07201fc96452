"""Means of independent values, and differences between means, with their intervals."""

import re
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    p_value: float = np.nan  # of no difference


def student(value: float, variance: float, freedom: float, confidence: float) -> Estimate:
    if not variance > 0:
        return Estimate(value, value + variance, value + variance, float(value == 0) + variance)
    half = stdtrit(freedom, (1 + confidence) / 2) * (error := np.sqrt(variance))
    return Estimate(value, value - half, value + half, 2 * stdtr(freedom, -abs(value) / error))


def _moments(values: Any) -> tuple[float, float, int]:
    """The mean, its variance, and the count. NaN is left out."""
    known = np.asarray(values, float)[np.isfinite(values)]
    mean = known.mean() if known.size else np.nan
    return mean, known.var(ddof=1) / known.size if known.size > 1 else np.nan, known.size


def mean_of(values: Any, confidence: float = 0.95) -> Estimate:
    mean, variance, count = _moments(values)
    return student(mean, variance, count - 1, confidence)


def are_draws(names: Any) -> bool:
    """Whether a sample is a fit's draws, by the names that a fit gives them."""
    return all(re.fullmatch(r"draw \d+", str(each)) for each in names)


def range_of(values: Any) -> Estimate:
    """For a fit's draws. Their spread is the uncertainty, and more of them do not lessen it."""
    if not (known := np.asarray(values, float)[np.isfinite(values)]).size:
        return Estimate(np.nan, np.nan, np.nan)
    low, high = np.quantile(known, [0.025, 0.975], method="weibull")
    beyond = 1 + min((known <= 0).sum(), (known >= 0).sum())
    return Estimate(known.mean(), low, high, min(1, 2 * beyond / (known.size + 1)))


def share_of(values: Any, confidence: float = 0.95) -> Estimate:
    """Wilson's interval, for values from 0 to 1. It stays wide where all are alike."""
    mean, variance, count = _moments(values)
    if not count:
        return Estimate(np.nan, np.nan, np.nan)
    if variance > 0:  # means over seeds vary less than single runs, and so count for more
        count = max(count, mean * (1 - mean) / variance)  # type: ignore[assignment]
    pull = ndtri((1 + confidence) / 2) ** 2 / count
    half = np.sqrt(pull * mean * (1 - mean) + pull**2 / 4)
    return Estimate(
        mean,
        max(0, (mean + pull / 2 - half) / (1 + pull)),
        min(1, (mean + pull / 2 + half) / (1 + pull)),
    )


def difference(
    first: Any, second: Any, paired: bool, shares: bool = False, confidence: float = 0.95
) -> Estimate:
    """The first mean less the second: by Student or Welch, or for shares by Newcombe."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    if paired:
        first, second = first + 0 * second, second + 0 * first
        found = mean_of(first - second, confidence)
    else:
        (a, s, m), (b, t, n) = _moments(first), _moments(second)
        freedom = (s + t) ** 2 / (s * s / (m - 1) + t * t / (n - 1)) if s + t > 0 else 1
        found = student(a - b, s + t, freedom, confidence)
    if not shares:
        return found
    one, other, link = share_of(first, confidence), share_of(second, confidence), 0.0
    if paired and (spread := _moments(first)[1] * _moments(second)[1]) > 0:
        link = (
            (_moments(first)[1] + _moments(second)[1] - _moments(first - second)[1])
            / 2
            / np.sqrt(spread)
        )
        link *= 1 - 2 / np.isfinite(first).sum()  # a few pairs that agree do not prove that all do
    down, up = (
        np.sqrt(max(0, x * x + y * y - 2 * link * x * y))
        for x, y in (
            (one.value - one.low, other.high - other.value),
            (one.high - one.value, other.value - other.low),
        )
    )
    return found._replace(low=found.value - down, high=found.value + up)
