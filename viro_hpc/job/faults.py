"""What in a state stops a run: the rule, the place and the cure.

The kernels only notice that something is wrong. This works the state out again in plain NumPy.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.job.grid import Grid
from viro_hpc.job.schedule import smaller_step
from viro_hpc.model.algebra import derivative
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.declaration import Cell, Field
from viro_hpc.model.expressions import Expression, names_in, total_of
from viro_hpc.model.system import System, Values

# A rate (1/h) that should be 0 may come out this far below it by rounding.
ROUNDING = 1e-14
Map = NDArray[np.float64]


class State:
    """Densities on a grid at a time, and what a model's expressions make of them."""

    def __init__(
        self, system: System, values: Values, grid: Grid, densities: Mapping[str, Map], time: float
    ) -> None:
        self._system, self._grid, self._time = system, grid, time
        known: dict[str, Any] = {
            **values,
            **densities,
            **grid.positions(system.names | names_in(system.steady or 0.0)),
            "t": time,
        }
        with np.errstate(all="ignore"):
            known |= {total_of(name): (each * grid.sizes).sum() for name, each in densities.items()}
            known["rho"] = sum(densities[name] for name in system.crowd)
        self._known = known

    def map_of(self, expression: Expression) -> Map:
        return np.broadcast_to(evaluate(expression, self._known), self._grid.shape)

    def _beside(self, values: Map) -> Iterator[Map]:
        """Each neighbour's values. Beyond a wall they are the site's own."""
        for axis in range(1, self._grid.axes + 1):
            for shift in (-1, 1):
                yield values.take(np.arange(values.shape[-axis]) + shift, -axis, mode="clip")

    def _place(self, where: NDArray[Any]) -> tuple[tuple[Any, ...], str]:
        """The site at which something is greatest, and that place and the time in words."""
        site, along = np.unravel_index(where.argmax(), where.shape), self._grid.coordinates()
        pairs = zip(reversed(along.items()), reversed(site), strict=False)
        place = ", ".join(f"{name} = {values[index]:g}" for (name, values), index in pairs)
        return site, f"at {self._time:g} h" + (f" and {place} mm" if place else "")

    def _hops(self, cell: Cell) -> list[Map]:
        """The rate (1/h) at which a cell hops to each neighbour."""
        moves, fullness = cell.movement, self._known["rho"] / self._known["K"]
        hops = [self.map_of(moves.motility)] * (2 * self._grid.axes)
        slopes = [(-fullness, moves.pressure), *((self._known[n], c) for n, c in moves.towards)]
        for height, pull in (each for each in slopes if each[1] != 0):
            rises = (np.maximum(there - height, 0) for there in self._beside(height))
            hops = [hop + rise * self.map_of(pull) for hop, rise in zip(hops, rises, strict=True)]
        return [hop / self._grid.dx**2 for hop in hops]

    def _bounded(self) -> Iterator[tuple[str, Any, Map, bool]]:
        """What must be finite: its name, where, its values, and whether it may be negative."""
        for name in self._system.densities:
            yield f"the density of {name}", True, self._known[name], False
        for rule in self._system.rules:
            present, rate = (
                self._known[rule.cell] > 0 if rule.cell else True,
                self.map_of(rule.rate),
            )
            yield f"the rate of the rule {rule.name}", present, rate, rule.divides
            for name, amount in rule.releases:
                what = f"the amount of {name} that the rule {rule.name} releases"
                yield what, present & (rate > 0), self.map_of(amount), False
        for cell in self._system.cells:
            for hop in self._hops(cell) or [self.map_of(cell.movement.motility)]:
                what = f"the rate at which {cell.name} moves to a neighbouring site"
                yield what, self._known[cell.name] > 0, hop, False
        for field in self._system.fields:
            yield f"the diffusion of {field.name}", True, self.map_of(field.diffusion), False
            yield f"the change of {field.name}", True, self.map_of(field.change), True

    def bad_value(self, anywhere: bool = False) -> str | None:
        """A sentence on the first value that is negative or not finite, and may not be.

        A cell's rates count where there is such a cell, or else `anywhere`.
        """
        with np.errstate(all="ignore"):
            for what, present, values, signed in self._bounded():
                bad = ~np.isfinite(values) | (values < -ROUNDING) & (not signed)
                if (bad := bad & (present | anywhere)).any():
                    site, place = self._place(bad)
                    if what.startswith("the density") and values[site] == np.inf:
                        return f"{place}, {what} is past the range of numbers. Limit it."
                    wrong = "negative" if np.isfinite(values[site]) else "not finite"
                    return f"{place}, {what} is {wrong}: {values[site]:.3g}. Change the model."
        return None

    def _outflow(self, field: Field) -> Map:
        slope = np.nan_to_num(self.map_of(derivative(field.change, field.name)))
        diffusion, loss = self.map_of(field.diffusion), -slope * (self._known[field.name] > 0)
        faces = (np.nan_to_num(2 / (1 / diffusion + 1 / each)) for each in self._beside(diffusion))
        return loss + sum(faces) / self._grid.dx**2

    def fastest(self, fields: bool = False) -> tuple[float, str, str]:
        """The greatest rate (1/h) of a cell or a field's outflow, its chief cause, and where."""
        causes: list[dict[str, Map]] = []
        with np.errstate(all="ignore"):
            for field in self._system.fields if fields else ():
                causes.append({f"the change and diffusion of {field.name}": self._outflow(field)})
            for cell in () if fields else self._system.cells:
                rules, present = self._system.rules_of(cell.name), self._known[cell.name] > 0
                rates = {f"the rule {rule.name}": abs(self.map_of(rule.rate)) for rule in rules}
                rates[f"the movement of {cell.name}"] = sum(self._hops(cell), self.map_of(0.0))
                causes.append({name: np.where(present, rate, 0) for name, rate in rates.items()})
        if not causes:
            return 0.0, "", ""
        parts = max(causes, key=lambda parts: np.max(sum(parts.values())))
        site, place = self._place(total := np.sum([*parts.values()], axis=0))
        return float(total[site]), max(parts, key=lambda name: parts[name][site]), place

    def emptied(self, dt: float) -> str | None:
        """A sentence on a field that its change takes below 0 within a time (h)."""
        for field in self._system.fields:
            if (left := self._known[field.name] + dt * self.map_of(field.change)).min() < 0:
                return (
                    f"{self._place(-left)[1]}, the change of {field.name} takes it below 0. "
                    f"A loss must vanish as the field runs out, as -k * {field.name} does."
                )
        return None

    def explain_agents(self, dt: float) -> str:
        """Why agents cannot take their next step."""
        if reason := self.bad_value():
            return reason
        for fields in (False, True):
            rate, cause, place = self.fastest(fields)
            if dt * rate > 1:
                what = f"a cell's probabilities sum to {dt * rate:.3g}, past 1"
                return (
                    f"{place} {'the step is unstable' if fields else what}. "
                    f"Use dt = {smaller_step(1 / rate / 2):g} or less. The chief cause is {cause}."
                )
        name = max(self._system.densities, key=lambda name: self._known[name].max())
        return self.emptied(dt) or (
            f"{self._place(self._known[name])[1]}, a density or an inflow grows past the range of "
            f'numbers that agents have; the densest is {name}. Limit it, or use engine = "pde".'
        )

    def explain_continuum(self, stable: float, automatic: bool) -> str:
        """Why a continuum cannot take its next step. `stable` is a step (h) that might do."""
        reason = self.bad_value()
        if not reason and (automatic or stable < 1e-3):  # within a step, cells spread further
            reason = self.emptied(2 * stable) or self.bad_value(anywhere=True)
        if reason:
            return reason
        _, cause, place = max(self.fastest(fields) for fields in (False, True))
        if automatic or not stable > 1e-30:
            return f"{place} the rates are too fast for any step. Lower them, chiefly {cause}."
        return (
            f"{place} the time step is unstable. Use dt = {smaller_step(stable / 2):g} or less, "
            f"or leave dt unset. The chief cause is {cause}."
        )
