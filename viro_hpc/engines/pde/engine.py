"""A continuum model as a state that can be advanced, observed, saved and restored."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.lanes import WIDTH
from viro_hpc.engines.layout import Layout
from viro_hpc.engines.pde import kernels
from viro_hpc.engines.pde.kernels import TIME, WALL_TIME
from viro_hpc.engines.pde.scheme import Mesh, Model
from viro_hpc.errors import RunError
from viro_hpc.job.grid import Grid, grid_of
from viro_hpc.job.initial import initial_densities
from viro_hpc.job.schedule import Parameters, parameters_of, smaller_step
from viro_hpc.job.settings import Settings

_LONGEST_STEP = 1.0  # h


@lru_cache(maxsize=2)
def _mesh(grid: Grid) -> Mesh:
    layout, weight = Layout(grid), 1 / (grid.dx * grid.dx)
    west, east, scale, sizes = np.zeros((4, layout.stride))
    south, north = np.zeros((2, layout.rows))
    last = layout.columns - 1
    west[1 : last + 1] = east[:last] = south[1:] = north[:-1] = 1
    scale[: last + 1], sizes[: last + 1] = weight, grid.sizes
    beside_wall = layout.zeros(bool)
    edge = layout.sites(beside_wall)
    if grid.geometry == "radial":
        west[: last + 1] *= (grid.x - grid.dx / 2) / grid.x
        east[: last + 1] *= (grid.x + grid.dx / 2) / grid.x
        edge[:, -1] = True
    else:
        edge[:, [0, -1]] = grid.axes > 0
        edge[[0, -1]] |= grid.axes == 2
    return Mesh(
        *(layout.first, layout.stride, max(WIDTH, last // WIDTH * WIDTH)),
        *(west, east, south, north, scale, sizes),
        wall=np.flatnonzero(beside_wall),
        wall_size=float(grid.sizes[-1]),
        coupling=2 * grid.axes * weight,
    )


class Continuum:
    """Densities on a grid. A time between two steps is shown from a copy, so it changes nothing."""

    empty = False  # a density decays for ever

    def __init__(self, settings: Settings) -> None:
        grid = grid_of(settings)
        self._settings, self._layout, self._mesh = settings, Layout(grid), _mesh(grid)
        self._fields = self._shown = self._layout.zeros(np.float64, 3)
        self._work = self._layout.zeros(np.float64, 2, 3)
        self._clock = np.array([0.0, math.nan])
        self._layout.sites(self._fields)[:] = initial_densities(settings)
        self.set_parameters(parameters_of(settings))

    def set_parameters(self, parameters: Parameters) -> None:
        self._parameters = rates = parameters
        explicit = self._settings.virus == "explicit"
        self._model = Model(
            *(self._settings.movement == "pressure", explicit, rates.p, rates.q, rates.D, rates.K),
            infection=(rates.beta if explicit else rates.beta_tilde) / rates.K,
            release=rates.alpha * rates.q,
            q_v=rates.q_v,
            D_v=rates.D_v,
            window=self._settings.dt or _LONGEST_STEP,
            automatic=self._settings.dt is None,
        )

    def add_virus(self, density: NDArray[np.float64]) -> None:
        self._layout.sites(self._fields[2])[:] += density

    def start_of_step(self, time: float) -> float:
        return time

    def advance(self, until: float, next_event: float, most_steps: int) -> bool:
        self._shown = self._fields
        if not self._steps(self._fields, self._clock, (until, next_event, most_steps)):
            return False
        if self.time < until - 1e-9 * self._model.window - 1e-14 * until:
            self._shown = self._fields.copy()
            self._steps(self._shown, self._clock.copy(), (until, until, 2))
        return True

    def _steps(self, fields: Any, clock: Any, goal: tuple[float, float, int]) -> bool:
        done, stable = kernels.advance(self._mesh, self._model, fields, self._work, clock, goal)
        if stable and (self._model.automatic or not stable > 1e-30):
            raise RunError(f"at {self.time:g} h the rates are too fast for any step. Lower them.")
        if stable:
            raise RunError(
                f"at {self.time:g} h the time step is unstable. "
                f"Use dt = {smaller_step(stable / 2):g} or less, or leave dt unset."
            )
        return done

    @property
    def time(self) -> float:
        return float(self._clock[TIME])

    def _with_virus(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        if not self._model.explicit:
            values[2] = values[1] * self._parameters.virus_per_infected
        return values

    def totals(self) -> tuple[float, float, float]:
        sums = np.empty(3)
        kernels.totals(self._mesh, self._shown, sums)
        return tuple(self._with_virus(sums).tolist())

    def fields(self) -> NDArray[np.float64]:
        return self._with_virus(self._layout.sites(self._shown).copy())

    def milestones(self) -> tuple[float, float]:
        return math.nan, float(self._clock[WALL_TIME])

    def state(self) -> dict[str, NDArray[Any]]:
        return {"densities": self._layout.sites(self._fields), "clock": self._clock}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        self._layout.sites(self._fields)[:] = state["densities"]
        self._clock[:] = state["clock"]
