"""The agent model as a state that can be advanced, observed, saved and restored."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines import random
from viro_hpc.engines.abm import kernels, memory
from viro_hpc.engines.abm.cutoff import cutoff_of
from viro_hpc.engines.abm.lattice import (
    AT_WALL,
    COUNTS,
    EMPTY,
    EXTINCTION_STEP,
    FAULT,
    STEP,
    WALL_STEP,
)
from viro_hpc.engines.abm.program import FACES, PER_SITE, REACH, SIZE, program_for
from viro_hpc.engines.jit import compiled
from viro_hpc.engines.layout import layout_of
from viro_hpc.engines.simulation import Series
from viro_hpc.engines.threads import Threads
from viro_hpc.errors import RunError
from viro_hpc.job import initial
from viro_hpc.job.faults import State
from viro_hpc.job.grid import Grid, grid_of
from viro_hpc.job.numerics import Kernels
from viro_hpc.job.protocol import Injection
from viro_hpc.job.schedule import phases_of
from viro_hpc.job.settings import Settings
from viro_hpc.model.system import Values
from viro_hpc.reading.values import tidy

_MILESTONES = [STEP, EXTINCTION_STEP, WALL_STEP]


@functools.lru_cache(maxsize=64)
def kernel_for(wanted: Kernels) -> Any:
    return compiled(kernels.advance, program_for(wanted)[0])


class Agents:
    """Cells on a lattice. The state at a time is that after the last whole step before it."""

    def __init__(self, settings: Settings, wanted: Kernels, seed: int, threads: int) -> None:
        assert settings.dt is not None
        self._system, self._dt, self._grid = settings.system, settings.dt, grid_of(settings)
        (self._program, self._constants), self._kernel = program_for(wanted), kernel_for(wanted)
        self._layout, self._threads = layout_of(self._grid), Threads(threads)
        patch, phases = initial.initial_densities(settings), phases_of(settings)
        cutoffs = [
            cutoff_of(
                self._system, each, phases, patch.densities[each.name].max(), self._grid.site_size
            )
            for each in self._system.fields
        ]
        self._lattice = memory.empty_lattice(self._program, self._layout, seed, cutoffs)
        self._work = memory.empty_work(self._program, self._layout, threads)
        self.set_values(phases[0])
        for name, density in patch.densities.items():
            is_cell = self._system.model.is_cell(name)
            start = initial.whole_cells(density, self._grid) if is_cell else density
            self._sites(name)[patch.window] = start
        self._refit(kernels.START)

    def _sites(self, name: str) -> NDArray[Any]:
        """A view of a kind's counts, or of a field's densities."""
        lattice, number = self._lattice, self._system.densities.index(name)
        if (field := number - self._program.cells) < 0:
            return self._layout.sites(lattice.cells[number])
        return self._layout.sites(lattice.fields[field, lattice.tally[STEP] & 1])

    def _call(self, steps: NDArray[np.int64], most_steps: int, task: int) -> NDArray[np.float64]:
        goal = kernels.Goal(
            steps, np.empty((steps.size, len(self._system.densities))), most_steps, task
        )
        reached = self._threads.call(self._kernel, self._values, self._lattice, self._work, goal)
        return goal.totals[:reached]

    def _refit(self, task: int) -> None:
        """Bring all that follows from the densities up to date, after they were set from here."""
        lattice, program = self._lattice, self._program
        cells = lattice.cells[: program.cells]
        lattice.tally[COUNTS:] = cells.sum(axis=1)
        if program.keeps_crowd:
            lattice.cells[-1] = 0
            for kind in program.crowd:
                lattice.cells[-1] += cells[kind]
        outermost = memory.walls_of(self._layout).outermost
        lattice.tally[AT_WALL] = any(cells[kind, outermost].any() for kind in program.tumour)
        memory.list_everything(lattice, self._layout)
        self._call(np.zeros(1, np.int64), 0, task)

    def set_values(self, values: Values) -> None:
        grid, self._given = self._grid, values
        reach = self._dt / (grid.dx * grid.dx)
        own = {name: reach * (grid.axes > axis) for axis, name in enumerate(REACH)}
        own |= {SIZE: grid.site_size, PER_SITE: tidy(1 / grid.site_size), FACES: 2.0 * grid.axes}
        self._values = (*self._constants({**values, **own}), self._dt, grid.site_size)

    def inject(self, dose: Injection) -> None:
        grid, window = self._grid.near(initial.reach_of(dose))
        density, sites = initial.injected_density(dose, grid), self._sites(dose.target)[window]
        if self._system.model.is_cell(dose.target):
            sites += initial.shared_cells(density, grid).astype(sites.dtype)
        else:
            sites += density.astype(sites.dtype)
        self._refit(kernels.REFIT)

    def start_of_step(self, time: float) -> float:
        return math.ceil(time / self._dt * (1 - 1e-13) - 1e-9) * self._dt

    def advance(self, times: Series, next_event: float, most_steps: int) -> Series:
        steps = (times / self._dt * (1 + 1e-13) + 1e-9).astype(np.int64)
        totals = self._call(steps, most_steps, kernels.AS_IT_IS)
        if self._lattice.tally[FAULT]:
            densities = dict(zip(self._system.densities, self.densities(), strict=True))
            state = State(self._system, self._given, self._grid, densities, self.time)
            raise RunError(state.explain_agents(self._dt))
        return totals

    @property
    def time(self) -> float:
        return round(int(self._lattice.tally[STEP]) * self._dt, 9)

    @property
    def empty(self) -> bool:
        return bool(self._lattice.tally[EMPTY])

    def densities(self) -> Iterator[NDArray[np.float64]]:
        for number, name in enumerate(self._system.densities):
            size = self._grid.site_size if number < self._program.cells else 1.0
            yield np.divide(self._sites(name), size, dtype=np.float64)

    def milestones(self) -> tuple[float, float]:
        extinction, wall = (
            round(int(step) * self._dt, 10) if step >= 0 else math.nan
            for step in self._lattice.tally[[EXTINCTION_STEP, WALL_STEP]]
        )
        return extinction, wall

    def _arrays(self) -> dict[str, NDArray[Any]]:
        lattice, names = self._lattice, self._system.densities
        arrays = {name: self._sites(name) for name in names}
        arrays["run/clocks"] = self._layout.sites(lattice.clocks)
        return arrays | {"run/generator": lattice.generators[:, : random.WORDS]}

    def state(self) -> dict[str, NDArray[Any]]:
        return self._arrays() | {"run/steps": self._lattice.tally[_MILESTONES]}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        self._lattice.tally[_MILESTONES] = state["run/steps"]
        self._lattice.fields[:] = 0
        for name, array in self._arrays().items():
            array[:] = state[name]
        self._refit(kernels.REFIT)


start = Agents


def state_shapes(wanted: Kernels, grid: Grid) -> dict[str, tuple[str, tuple[int, ...]]]:
    system, size = wanted.system, 8 if wanted.wide else 4
    domain = {
        name: (f"<{'i' if system.model.is_cell(name) else 'f'}{size}", grid.stored_shape)
        for name in system.densities
    }
    return domain | {
        "run/clocks": ("<i4", grid.shape),
        "run/generator": ("<u8", (grid.shape[0] if wanted.space else 1, random.WORDS)),
        "run/steps": ("<i8", (len(_MILESTONES),)),
    }


def load(wanted: Kernels) -> None:
    """Call the kernel on a tiny lattice, for no steps."""
    program, layout = (
        program_for(wanted)[0],
        layout_of(Grid("space" if wanted.space else "line", 1, 1)),
    )
    lattice = memory.empty_lattice(program, layout, 0, [0.0] * len(program.fields))
    memory.list_everything(lattice, layout)
    values = (*program_for(wanted)[1](defaultdict(float)), 1.0, 1.0)
    work = memory.empty_work(program, layout, 1)
    Threads(1).call(
        kernel_for(wanted),
        values,
        lattice,
        work,
        kernels.Goal(np.zeros(0, np.int64), np.zeros((0, 0)), 0, kernels.REFIT),
    )
