"""The limit cycle round an unstable equilibrium, as a fixed point of a return map.

The variables are the logarithms of the densities over their equilibrium values. Relative accuracy
is then the same for a tiny cycle beside the Hopf point and for one in which u all but vanishes.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from viro_analysis.theory.equations import Array, Cases, Equations
from viro_hpc.model.arithmetic import function_of

_SMALLEST = 1e-4  # a cycle smaller than this, relative to the equilibrium, is the equilibrium
_LARGEST = 200
_SAMPLES = 20_000
_MOST_SLOPES = 1_000_000


class Cycle(NamedTuple):
    period: float  # h
    states: Array  # by density and time
    size: float  # its distance from the equilibrium where it passes the section


class _ReturnMap:
    """The section is where the first density that swings falls through its equilibrium value."""

    def __init__(self, equations: Equations, case: Cases, state: Array) -> None:
        self._face = np.flatnonzero(state)
        self._rest, self._at = state, state[self._face]
        self._known = {name: float(value[0]) for name, value in case.items()}
        self._known |= dict.fromkeys(equations.names, 0.0)
        self._names = [equations.names[row] for row in self._face]
        self._slopes = [function_of(equations.slopes[row]) for row in self._face]
        matrix = equations.jacobian(case, state[:, None])[0][np.ix_(self._face, self._face)]
        values, vectors = np.linalg.eig(matrix * self._at / self._at[:, None])
        leading = np.where(values.imag > 0, values.real, -np.inf).argmax()
        swing, self.natural = vectors[:, leading], 2 * math.pi / values[leading].imag
        self._lead = int(np.argmax(abs(swing) > abs(swing).max() / 10))
        self._direction = (1j * swing / swing[self._lead]).real
        self._direction /= np.linalg.norm(self._direction)
        stiffness = abs(values).max() * self.natural
        self._method = "Radau" if stiffness > 1e5 else "LSODA" if stiffness > 600 else "DOP853"
        self._slopes_left = _MOST_SLOPES

    def _slope(self, time: float, logs: Array) -> Array:
        self._slopes_left -= 1
        if not self._slopes_left:
            raise ArithmeticError("the orbit is too stiff to follow")
        densities = self._at * np.exp(logs)
        self._known.update(zip(self._names, densities.tolist(), strict=True))
        return np.array([slope(self._known) for slope in self._slopes]) / densities

    def _turn(self, size: float, dense: bool = False) -> list[Any]:
        """The two halves of the orbit from the section back to it."""
        logs, halves = size * self._direction, []
        for direction in (1, -1):

            def crossing(time: float, logs: Array) -> float:
                return float(logs[self._lead])

            crossing.terminal, crossing.direction = True, direction  # type: ignore[attr-defined]
            with np.errstate(all="ignore"):
                path = solve_ivp(
                    *(self._slope, (0, 1e3 * self.natural), logs, self._method),
                    events=crossing,
                    dense_output=dense,
                    rtol=1e-10,
                    atol=1e-11 * min(1, size),
                )
            if path.status != 1:
                raise ArithmeticError("the orbit did not return")
            logs = path.y[:, -1]
            halves.append(path)
        return halves

    def growth(self, size: float) -> float:
        """The logarithm of how much an orbit of this size grows in one turn."""
        for _ in range(50):  # the other directions contract, often to nothing in one turn
            logs = self._turn(size)[1].y[:, -1]
            before, self._direction = self._direction, logs / np.linalg.norm(logs)
            growth = math.log(np.linalg.norm(logs) / size)
            if abs(before - self._direction).max() < 1e-8 + abs(growth) / 100:
                return growth
        raise ArithmeticError("the orbit did not settle")

    def cycle(self, size: float) -> Cycle:
        halves = self._turn(size, dense=True)
        shares = np.linspace(0, 1, _SAMPLES)
        logs = np.hstack([half.sol(np.quantile(half.t, shares)) for half in halves])
        states = np.zeros((self._rest.size, logs.shape[1]))
        states[self._face] = self._at[:, None] * np.exp(logs)
        return Cycle(sum(half.t[-1] for half in halves), states, size)


def limit_cycle(equations: Equations, case: Cases, state: Array, guess: float) -> Cycle:
    """The cycle round an equilibrium that spirals outwards. `guess` is of its size.

    Raises ArithmeticError if orbits settle on no simple cycle.
    """
    turn = _ReturnMap(equations, case, state)
    growth = functools.cache(turn.growth)
    low = high = guess
    factor = 1.1
    while growth(high) > 0:
        if high > _LARGEST:
            raise ArithmeticError("the orbit grew without bound")
        low, high, factor = high, min(high * factor, high + 1), factor**2
    while growth(low) <= 0:
        if low < _SMALLEST:
            return Cycle(turn.natural, state[:, None], guess)
        low, high, factor = low / factor, low, min(factor**2, 10)
    return turn.cycle(brentq(growth, low, high, xtol=1e-12, rtol=1e-7))
