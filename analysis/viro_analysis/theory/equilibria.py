"""Equilibria of the well-mixed models, their stability, and where it changes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from viro_analysis.theory.rates import UNITS, Rates, Settings, rates_of, require_rate

BRANCHES = ["empty", "infection-free", "coexistence"]


class Coexistence(NamedTuple):
    """The growth (1/h) that each cause takes from an uninfected cell. They sum to p."""

    uninfected: float
    infected: float
    infection: float


def beta_tilde(settings: Settings) -> float:
    """The cell-to-cell infection rate (1/h), beta alpha q / q_v."""
    return rates_of(settings).beta_tilde


def coexistence(rates: Rates) -> Coexistence | None:
    """None where the infection cannot persist."""
    p, q, infectivity = rates.p, rates.q, rates.beta_tilde
    if infectivity <= q:
        return None
    infected = p * (infectivity - q) / (infectivity * (infectivity + p))
    return Coexistence(p * q / infectivity, p * infected, infectivity * infected)


def _characteristic(rates: Rates, at: Coexistence) -> tuple[float, float, float]:
    """a, b and c in s^3 + a s^2 + b s + c, for the three equations."""
    fast = rates.q + rates.q_v
    b = at.uninfected * fast + rates.q * at.infected
    return at.uninfected + fast, b, rates.q * rates.q_v * (at.infected + at.infection)


def damping(rates: Rates) -> float:
    """Routh and Hurwitz's test: positive unless coexistence gives way to oscillations."""
    at = coexistence(rates)
    if at is None or not rates.explicit:
        return 1.0
    a, b, c = _characteristic(rates, at)
    return 1 - c / (a * b)


def natural_period(rates: Rates) -> float:
    """The period (h) of small oscillations at a Hopf point."""
    at = coexistence(rates)
    return 2 * math.pi / math.sqrt(_characteristic(rates, at)[1]) if at else math.nan


def states(rates: Rates) -> tuple[list[list[float]], list[bool]]:
    """u, i and v on each branch, and which branches are stable."""
    at, scale = coexistence(rates), rates.K / rates.p
    u, i = (at.uninfected * scale, at.infected * scale) if at else (math.nan, math.nan)
    values = [[0.0, 0.0, 0.0], [rates.K, 0.0, 0.0], [u, i, i * rates.alpha * rates.q / rates.q_v]]
    return values, [False, at is None, at is not None and damping(rates) > 0]


def equilibria(settings: Settings) -> xr.Dataset:
    """u, i, v and `stable` on each `branch`: empty, infection-free and coexistence (or NaN)."""
    values, stable = states(rates_of(settings))
    densities = {
        name: ("branch", row) for name, row in zip("uiv", np.transpose(values), strict=True)
    }
    return xr.Dataset({**densities, "stable": ("branch", stable)}, {"branch": BRANCHES})


def roots(function: Callable[[float], float], low: float, high: float) -> list[float]:
    """Where a function of a rate changes sign within a range."""
    grid = np.union1d(np.linspace(low, high, 200), np.geomspace(low or high * 1e-9, high, 400))
    positive = np.array([function(value) > 0 for value in grid])
    changes = np.flatnonzero(positive[1:] != positive[:-1])
    return [brentq(function, grid[k], grid[k + 1], xtol=1e-300, rtol=1e-14) for k in changes]


def hopf_points(settings: Settings, key: str, low: float, high: float) -> list[float]:
    return roots(lambda value: damping(rates_of(settings, **{key: value})), low, high)


def hopf_curve(
    settings: Settings, key: str, span: tuple[float, float], along: str, values: Sequence[float]
) -> xr.Dataset:
    """The Hopf points in `key` within a span, and their periods, at each value of another rate.

    Points are in rising order along `crossing`, and NaN where there are fewer.
    """
    require_rate(settings, key, span)
    require_rate(settings, along, values)
    require_rate({**settings, along: values[0]}, key, span)
    if key == along:
        raise ValueError("a Hopf curve needs two different parameters.")
    found = [hopf_points({**settings, along: value}, key, *sorted(span)) for value in values]
    curve = np.full((2, len(values), max(1, *map(len, found))), np.nan)
    for row, (value, crossings) in enumerate(zip(values, found, strict=True)):
        for column, at in enumerate(crossings):
            curve[:, row, column] = (
                at,
                natural_period(rates_of(settings, **{along: value, key: at})),
            )
    return xr.Dataset(
        {
            key: ((along, "crossing"), curve[0], {"units": UNITS[key]}),
            "period": ((along, "crossing"), curve[1], {"units": "h"}),
        },
        {along: (along, np.array(values, float), {"units": UNITS[along]})},
    )
