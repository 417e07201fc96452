"""The limit cycle of the three-equation model, as a fixed point of a return map.

The variables are the logarithms of u, i and v over their equilibrium values. Relative accuracy is
then the same for a tiny cycle beside the Hopf point and for one in which u all but vanishes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from viro_analysis.theory.equilibria import coexistence, damping, natural_period
from viro_analysis.theory.rates import Rates

_SMALLEST = 1e-7  # a cycle smaller than this, relative to the equilibrium, is the equilibrium


class Cycle(NamedTuple):
    period: float  # h
    log_ranges: list[list[float]]  # for u, i and v: the least and greatest of their variables
    size: float  # the variable of i where u falls through its equilibrium value


class _ReturnMap:
    def __init__(self, rates: Rates) -> None:
        at = coexistence(rates)
        assert at is not None
        self._at, self._rates, self._natural = at, rates, natural_period(rates)
        self._method = "LSODA" if (rates.q + rates.q_v) * self._natural > 600 else "DOP853"
        self._lag = 0.0  # the variable of v over that of i, on the cycle last followed

    def _slope(self, time: float, state: Any) -> list[float]:
        (x, y, z), at = state.tolist(), self._at
        grown = [math.expm1(min(power, 300)) for power in (x, y, z, x + z - y, y - z)]
        crowding = at.uninfected * grown[0] + at.infected * grown[1] + at.infection * grown[2]
        return [-crowding, self._rates.q * grown[3], self._rates.q_v * grown[4]]

    def _turn(self, size: float, with_extremes: bool) -> tuple[float, Any, list[Any]]:
        """From u falling through its equilibrium value to the next time that it does."""
        state, period, seen = np.array([0.0, size, self._lag * size]), 0.0, []
        turning = [lambda t, s, k=k: self._slope(t, s)[k] for k in range(3 * with_extremes)]
        for direction in (1, -1):

            def crossing(time: float, state: Any) -> float:
                return float(state[0])

            crossing.terminal, crossing.direction = True, direction  # type: ignore[attr-defined]
            with np.errstate(all="ignore"):
                path = solve_ivp(
                    *(self._slope, (0, 1e6 * self._natural), state, self._method),
                    events=[crossing, *turning],
                    rtol=1e-10,
                    atol=1e-12 * min(1, size),
                )
            if path.status != 1:
                raise ArithmeticError("the orbit did not return")
            period, state = period + path.t[-1], path.y[:, -1]
            seen += [point for event in path.y_events for point in event]
        return period, state, seen

    def growth(self, size: float) -> float:
        """The logarithm of how much an orbit of this size grows in one turn."""
        for _ in range(50):  # the third direction contracts, usually to nothing in one turn
            state = self._turn(size, False)[1]
            lag, self._lag = self._lag, state[2] / state[1]
            if abs(lag - self._lag) < 1e-8:
                break
        return math.log(state[1] / size)

    def cycle(self, size: float) -> Cycle:
        period, _, seen = self._turn(size, True)
        return Cycle(period, np.transpose([np.min(seen, 0), np.max(seen, 0)]).tolist(), size)


def limit_cycle(rates: Rates, guess: float = 0.5) -> Cycle | None:
    """The stable cycle round an unstable coexistence, if there is one. `guess` is of its size."""
    if damping(rates) > 0:
        return None
    turn, known = _ReturnMap(rates), dict[float, float]()

    def growth(size: float) -> float:
        if size not in known:
            known[size] = turn.growth(size)
        return known[size]

    low = high = guess
    factor = 1.1
    while growth(high) > 0:
        low, high, factor = high, min(high * factor, high + 1), factor**2
    while growth(low) <= 0:
        if low < _SMALLEST:
            return Cycle(natural_period(rates), [[0.0, 0.0]] * 3, guess)
        low, high, factor = low / factor, low, min(factor**2, 10)
    return turn.cycle(brentq(growth, low, high, xtol=1e-12, rtol=1e-8))
