"""Where along a parameter an equilibrium gains or loses stability."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from viro_analysis.theory.equations import Array, Settings, equations_of, unit_in
from viro_analysis.theory.equilibria import branches_of, eigenvalues_at
from viro_analysis.theory.roots import settle


class Crossing(NamedTuple):
    value: float
    branch: int
    state: Array
    period: float  # h, of small oscillations at a Hopf point


def _signed_least(factors: Any) -> Any:
    """Has the sign of their product, and passes smoothly through its zeros."""
    least = abs(factors).min(axis=0, initial=np.inf)
    with np.errstate(all="ignore"):
        return np.where(least == 0, 0, (factors / abs(factors)).prod(axis=0).real * least)


def _pairs_cancel(eigenvalues: Any) -> Any:
    first, second = np.triu_indices(len(eigenvalues), 1)
    return _signed_least(eigenvalues[first] + eigenvalues[second])


class Path:
    """The branches along a parameter, at some values and on a fine grid between them."""

    def __init__(self, settings: Settings, key: str, values: Sequence[float]) -> None:
        self._settings, self._key, self.equations = settings, key, equations_of(settings)
        low, high = min(values), max(values)
        grid = np.union1d(values, np.linspace(low, high, 120))
        if high > 0:
            ratios = np.geomspace(low if low > 0 else high * 1e-9, high, 160)
            grid = np.union1d(grid, ratios[1:-1] if low < high else ())
        self.grid, self.cases = grid, self.equations.cases(settings, key, grid)
        self.branches = branches_of(self.equations, self.cases)

    def _between(self, value: float, ends: list[int], branch: int) -> tuple[Array, Any]:
        """A branch's state and eigenvalues, between two places of the grid."""
        states = self.branches.states[:, ends, branch]
        face = tuple(np.flatnonzero(states[:, 0]).tolist())
        share = (value - self.grid[ends[0]]) / np.ptp(self.grid[ends])
        logs = np.log(states[list(face)]) @ [[1 - share], [share]]
        cases = self.equations.cases(self._settings, self._key, [value])
        state = settle(self.equations, cases, face, logs)[0]
        return state[:, 0], eigenvalues_at(self.equations, cases, state)[:, 0]

    def _zeros(self, test: Callable[[Any], Any]) -> Iterator[tuple[Crossing, Any]]:
        for branch, signs in enumerate(np.sign(test(self.branches.eigenvalues)).T):
            places = np.flatnonzero(signs != 0)
            for change in np.flatnonzero(signs[places[1:]] * signs[places[:-1]] < 0):
                ends = places[change : change + 2].tolist()

                def at(value: float, ends: list[int] = ends, branch: int = branch) -> float:
                    return float(np.nan_to_num(test(self._between(value, ends, branch)[1])))

                if at(self.grid[ends[0]]) * at(self.grid[ends[1]]) <= 0:  # else only rounding
                    value = brentq(at, *self.grid[ends], xtol=1e-300, rtol=1e-13, disp=False)
                    state, eigenvalues = self._between(value, ends, branch)
                    yield Crossing(value, branch, state, math.nan), eigenvalues

    def hopf_points(self) -> list[Crossing]:
        """Two eigenvalues also cancel at a neutral saddle, or across a jump in a rate."""
        found = []
        for crossing, eigenvalues in self._zeros(_pairs_cancel):
            if (turning := eigenvalues.imag[abs(eigenvalues.real) < 1e-6 * eigenvalues.imag]).size:
                found.append(crossing._replace(period=2 * math.pi / turning[0]))
        return sorted(found, key=lambda each: each.value)

    def transcritical_points(self) -> list[Crossing]:
        """Where a density that is absent becomes able to invade."""
        found = (each for each, _ in self._zeros(_signed_least) if (each.state == 0).any())
        return sorted(found, key=lambda each: each.value)


def hopf_curve(
    settings: Settings, key: str, span: tuple[float, float], along: str, values: Sequence[float]
) -> xr.Dataset:
    """The Hopf points in `key` within a span, and their periods, at each value of another rate.

    Points are in rising order along `crossing`, and NaN where there are fewer.
    """
    equations = equations_of(settings)
    equations.require_rate(settings, along, values)
    equations.require_rate({**settings, along: values[0]}, key, span)
    if key == along:
        raise ValueError("a Hopf curve needs two different parameters.")
    found = [Path({**settings, along: value}, key, span).hopf_points() for value in values]
    curve = np.full((2, len(values), max(1, *map(len, found))), np.nan)
    for row, crossings in enumerate(found):
        for column, each in enumerate(crossings):
            curve[:, row, column] = each.value, each.period
    return xr.Dataset(
        {
            key: ((along, "crossing"), curve[0], unit_in(settings, key)),
            "period": ((along, "crossing"), curve[1], {"units": "h"}),
        },
        {along: (along, np.array(values, float), unit_in(settings, along))},
    )
