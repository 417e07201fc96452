"""A model's well-mixed equations: one site of unit size at the origin, so totals are densities."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.model.algebra import derivative
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.declaration import in_dimension
from viro_hpc.model.expressions import (
    POSITION,
    Expression,
    Operation,
    Renderer,
    mentions,
    names_in,
    substitute,
    sum_of,
    total_of,
)
from viro_hpc.model.system import System, system_of, values_of
from viro_hpc.model.tables import stored_model

# As `viro_hpc.settings` and `settings_of` give them.
Settings = Mapping[str, Any]
Array = NDArray[np.float64]
# An array for each name, with an element for each case.
Cases = Mapping[str, Array]

_TRACE = 1e-100  # stands for none of a density, where none would give 0 / 0
_INFECTIVITY = {"alpha", "q", "q_v", "beta", "beta_tilde"}


class _GainAndLoss(Renderer[tuple[Any, Any]]):
    """A value as the difference of two that are not negative, with nothing cancelled."""

    def __init__(self, known: Mapping[str, Any]) -> None:
        self._known = known

    def number(self, value: Any) -> tuple[Any, Any]:
        return np.maximum(value, 0), np.maximum(-value, 0)

    def name(self, name: str) -> tuple[Any, Any]:
        return self.number(self._known[name])

    def operation(self, operation: Operation, operands: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        (a, b), (c, d) = operands[0], operands[-1]
        if operation.name in ("+", "-"):
            return (a + c, b + d) if operation.name == "+" else (a + d, b + c)
        if operation.name in ("*", "/"):
            c, d = (c, d) if operation.name == "*" else self.number(1 / (c - d))
            return a * c + b * d, a * d + b * c
        whole = Operation(operation.name, ("a", "b")[: len(operands)])
        return self.number(evaluate(whole, {"a": a - b, "b": c - d}))


class Equations:
    """A state has a row for each of `names`. The densities in `unsettled` act on nothing."""

    def __init__(self, system: System) -> None:
        self.system = system
        flat: dict[str, Expression] = {total_of(name): name for name in system.densities}
        flat |= dict.fromkeys(POSITION, 0.0) | {"rho": sum_of(system.crowd)}
        slopes = {n: substitute(sum_of(system.reactions(n)), flat) for n in system.densities}
        self.steady = None if system.steady is None else substitute(system.steady, flat)
        while idle := [n for n in slopes if not any(mentions(e, [n]) for e in slopes.values())]:
            slopes = {name: each for name, each in slopes.items() if name not in idle}
        self.names, self.slopes = list(slopes), list(slopes.values())
        self.unsettled = [name for name in system.densities if name not in slopes]
        self.uses = frozenset().union(*map(names_in, self.slopes)) - set(slopes)
        if "t" in self.uses:
            raise ValueError("this model's rates depend on t, so it has no equilibria.")
        if still := [name for name, slope in slopes.items() if slope == 0]:
            raise ValueError(
                f"nothing changes {still[0]}, so the start decides this model's equilibria."
            )
        self._slopes_of_slopes = [derivative(e, name) for e in self.slopes for name in self.names]

    def cases(self, settings: Settings, key: str = "K", values: Any = None) -> Cases:
        """The numbers in the equations, for each value of a key."""
        given = [settings] if values is None else [{**settings, key: v} for v in values]
        needed = self.uses | names_in(self.steady or 0.0) | _INFECTIVITY | {"K"}
        needed -= set(self.system.densities)
        if missing := needed - {"beta_tilde"} - set(given[0]):
            raise ValueError(f"{min(missing)} has no single value. Select one point of the sweep.")
        rows = [values_of(self.system, each) for each in given]
        return {name: np.array([row[name] for row in rows], float) for name in needed}

    def known(self, cases: Cases, state: Array) -> dict[str, Any]:
        return {**cases, **dict(zip(self.names, state, strict=True))}

    def _table(self, entries: Sequence[Expression], cases: Cases, state: Array) -> Array:
        def table(at: Array) -> Array:
            known = self.known(cases, at)
            return np.array([np.broadcast_to(evaluate(e, known), at.shape[1:]) for e in entries])

        found = table(state)
        if np.isfinite(found).all():
            return found
        near = table(np.maximum(state, _TRACE))
        return np.where(np.isfinite(found), found, np.where(abs(near) < 1e-40, 0.0, near))

    def change(self, cases: Cases, state: Array) -> Array:
        return self._table(self.slopes, cases, state)

    def jacobian(self, cases: Cases, state: Array) -> Array:
        """A matrix for each case."""
        size = len(self.names)
        return self._table(self._slopes_of_slopes, cases, state).T.reshape(-1, size, size)

    def gains_and_losses(self, cases: Cases, state: Array, rows: Sequence[int]) -> Array:
        parts = _GainAndLoss(self.known(cases, np.maximum(state, 0)))
        with np.errstate(all="ignore"):
            pairs = [np.broadcast_arrays(*parts.render(self.slopes[n]), state[0])[:2] for n in rows]
        return np.moveaxis(np.array(pairs), 1, 0)

    def densities(self, cases: Cases, state: Array) -> dict[str, Array]:
        """Every density of a result. NaN for the unsettled."""
        known = dict.fromkeys(self.unsettled, math.nan) | self.known(cases, state)
        if self.steady is not None:
            known["v"] = evaluate(self.steady, known)
        return {name: known[name] + 0 * state[0] for name in self.system.model.densities}

    def require_rate(self, settings: Settings, key: str, values: Any) -> None:
        """Refuse a parameter, or values of it, along which no bifurcation can be followed."""
        parameters = self.system.model.parameters
        acting = self.uses | (_INFECTIVITY if self.uses & {"beta", "beta_tilde"} else set())
        if key not in (rates := [name for name in parameters if name in acting]):
            raise ValueError(f"{key} is not a rate parameter. Choose from: {', '.join(rates)}.")
        least = -math.inf if (minimum := parameters[key].minimum) is None else minimum
        if not all(least <= value and abs(value) < math.inf for value in values) or not len(values):
            bound = {0: " and not negative", -math.inf: ""}.get(least, f" and at least {least:g}")
            raise ValueError(f"the values of {key} must be finite{bound}.")
        masked = key == "beta" or (key == "alpha" and self.system.is_papers)
        if masked and settings.get("beta_tilde") is not None:
            raise ValueError(f"{key} has no effect while beta_tilde is set. Do not set beta_tilde.")


def system_in(settings: Settings) -> System:
    model = stored_model(settings.get("rules"))
    return system_of(model, "undirected", settings.get("virus", "explicit"))


_equations = functools.lru_cache(maxsize=16)(Equations)


def equations_of(settings: Settings) -> Equations:
    return _equations(system_in(settings))


def unit_in(settings: Settings, name: str) -> dict[str, str]:
    """The attributes that give the unit of a density or a parameter."""
    model = system_in(settings).model
    own = model.units.get(name)
    unit = model.parameters[name].unit if own is None else own and f"{own}/mm^d"
    return {"units": in_dimension(unit, settings.get("geometry", "plane")) or "1"}


def some(cases: Cases, places: Any) -> Cases:
    return {name: values[places] for name, values in cases.items()}
