"""A continuum model as a state that can be advanced, observed, saved and restored."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.jit import compiled
from viro_hpc.engines.layout import Layout, layout_of
from viro_hpc.engines.pde import kernels
from viro_hpc.engines.pde.kernels import Goal
from viro_hpc.engines.pde.mesh import (
    FIRST_CLOCK,
    PACE,
    TIME,
    WALL_TIME,
    Memory,
    Mesh,
    empty_memory,
    mesh_of,
)
from viro_hpc.engines.pde.program import Program, program_for
from viro_hpc.engines.simulation import Series
from viro_hpc.engines.threads import Threads
from viro_hpc.errors import RunError
from viro_hpc.job import initial
from viro_hpc.job.faults import State
from viro_hpc.job.grid import Grid, grid_of
from viro_hpc.job.numerics import Kernels
from viro_hpc.job.protocol import Injection
from viro_hpc.job.schedule import first_values
from viro_hpc.job.settings import Settings
from viro_hpc.model.system import Values

_LONGEST_STEP = 1.0  # h


@functools.lru_cache(maxsize=64)
def kernel_for(wanted: Kernels) -> Any:
    return compiled(kernels.advance, program_for(wanted)[0])


def _arrays(program: Program, layout: Layout, threads: int) -> tuple[Mesh, Memory]:
    mesh = mesh_of(layout, program.places, bool(program.totals))
    return mesh, empty_memory(program, layout, mesh, threads)


class Continuum:
    """Densities on a grid. A time between two steps is shown from a copy, so it changes nothing."""

    empty = False  # a density decays for ever

    def __init__(self, settings: Settings, wanted: Kernels, seed: int, threads: int) -> None:
        self._system, self._dt, self._grid = settings.system, settings.dt, grid_of(settings)
        (program, self._constants), self._kernel = program_for(wanted), kernel_for(wanted)
        layout, self._threads = layout_of(self._grid), Threads(threads)
        self._mesh, self._memory = _arrays(program, layout, threads)
        self._numbers = [equation.number for equation in program.equations]
        self._state = self._shown = layout.sites(self._memory.densities)
        self._start: initial.Patch | None = None
        self._lay_out(initial.initial_densities(settings))
        self.set_values(first_values(settings))

    def _lay_out(self, patch: initial.Patch) -> None:
        for number, density in zip(self._numbers, patch.densities.values(), strict=True):
            self._state[number][patch.window] = density

    def start_again(self, settings: Settings, moved: bool) -> None:
        """Go back to time 0, but for the values. `moved` says that the first densities differ."""
        if moved or self._start is None:
            self._start = initial.initial_densities(settings)
        for array in self._memory:
            array.fill(0)
        self._memory.clock[:], self._shown = FIRST_CLOCK, self._state
        self._lay_out(self._start)

    def set_values(self, values: Values) -> None:
        self._given = values
        self._values = self._constants({**values, "grid.coupling": self._grid.coupling})

    def inject(self, dose: Injection) -> None:
        grid, window = self._grid.near(initial.reach_of(dose))
        number = self._system.model.densities.index(dose.target)
        self._state[number][window] += initial.injected_density(dose, grid)

    def start_of_step(self, time: float) -> float:
        return time

    def advance(self, times: Series, next_event: float, most_steps: int) -> Series:
        self._shown, clock = self._state, self._memory.clock
        totals, within = self._steps(times, next_event, most_steps)
        if within and not len(totals):
            state, before = self._state.copy(), clock.copy()
            while not len(totals):
                totals = self._steps(times[:1], float(times[0]), 4)[0]
            self._shown = self._state.copy()
            self._state[:], clock[:] = state, before
        if not np.isfinite(totals).all():
            raise RunError(f"by {self.time:g} h a density has grown past the range of numbers.")
        return totals

    def _steps(self, times: Series, next_event: float, most_steps: int) -> tuple[Series, bool]:
        """The totals at the times reached, and whether the next lies within the next step."""
        totals, window = np.empty((times.size, len(self._numbers))), self._dt or _LONGEST_STEP
        goal = Goal(times, totals, next_event, most_steps, window, self._dt is None)
        reached, stable = self._threads.call(
            self._kernel, self._values, self._mesh, self._memory, goal
        )
        if stable > 0:
            densities = dict(zip(self._system.densities, self.densities(), strict=True))
            state = State(self._system, self._given, self._grid, densities, self.time)
            raise RunError(state.explain_continuum(stable, goal.automatic))
        return totals[:reached], stable < 0

    @property
    def time(self) -> float:
        return float(self._memory.clock[TIME])

    def densities(self) -> Iterator[NDArray[np.float64]]:
        return (self._shown[number] for number in self._numbers)

    def milestones(self) -> tuple[float, float]:
        return math.nan, float(self._memory.clock[WALL_TIME])

    def state(self) -> dict[str, NDArray[Any]]:
        pairs = zip(self._system.densities, self._numbers, strict=True)
        return {name: self._state[n] for name, n in pairs} | {"run/clock": self._memory.clock}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        for name, number in zip(self._system.densities, self._numbers, strict=True):
            self._state[number] = state[name]
        self._memory.clock[: state["run/clock"].size] = state["run/clock"]


start = Continuum


def state_shapes(wanted: Kernels, grid: Grid) -> dict[str, tuple[str, tuple[int, ...]]]:
    domain = dict.fromkeys(wanted.system.densities, ("<f8", grid.stored_shape))
    return {**domain, "run/clock": ("<f8", (PACE + 1,))}


def load(wanted: Kernels) -> None:
    """Call the kernel on a tiny grid, for no steps."""
    program, constants = program_for(wanted)
    arrays = _arrays(program, layout_of(Grid("space" if wanted.space else "line", 1.0, 1)), 1)
    goal = Goal(np.zeros(0), np.zeros((0, 0)), 0.0, 0, 1.0, True)
    Threads(1).call(kernel_for(wanted), constants(defaultdict(float)), *arrays, goal)
