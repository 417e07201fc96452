"""The agent model as a state that can be advanced, observed, saved and restored."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines import random
from viro_hpc.engines.abm import kernels, region
from viro_hpc.engines.abm.lattice import (
    CELLS,
    CROWDED,
    EXTINCTION_STEP,
    STEP,
    UNINFECTED,
    WALL_STEP,
    Events,
    Lattice,
    Rates,
)
from viro_hpc.engines.lanes import WIDTH
from viro_hpc.engines.layout import Layout
from viro_hpc.errors import RunError
from viro_hpc.job.grid import Grid, grid_of
from viro_hpc.job.initial import initial_densities, whole_cells
from viro_hpc.job.schedule import Parameters, phases_of, smaller_step
from viro_hpc.job.settings import Settings

# Virus is dropped where it would infect a cell at less than this rate (1/h).
NEGLIGIBLE_RATE = 1e-13


@lru_cache(maxsize=2)
def _walls(grid: Grid) -> tuple[NDArray[np.int8], NDArray[np.int64], NDArray[np.int8]]:
    """A lattice's links and neighbours, and the levels of an empty region."""
    layout = Layout(grid)
    inside = layout.zeros(np.int8)
    layout.sites(inside)[:] = 1
    offsets = [-layout.across, layout.across, -layout.up, layout.up]
    links = inside * sum(np.roll(inside, -offset) for offset in offsets)
    levels = np.where(inside.reshape(-1, WIDTH).any(axis=1), region.UNLISTED, region.OUTSIDE)
    return links.astype(np.int8), np.array([*offsets, 0, 0, 0, 0] * 2), levels.astype(np.int8)


def _empty_lattice(grid: Grid, seed: int, wide: bool) -> tuple[Lattice, Events]:
    layout, (links, neighbours, levels) = Layout(grid), _walls(grid)
    whole, real = (np.int64, np.float64) if wide else (np.int32, np.float32)
    occupied, infectious = (
        region.Region(levels.copy(), np.zeros(levels.size, np.int32), np.zeros(2, np.int64))
        for _ in range(2)
    )
    lattice = Lattice(
        cells=layout.zeros(whole),
        uninfected=layout.zeros(whole),
        virus=layout.zeros(real, 2),
        clocks=layout.zeros(np.int32),
        links=links,
        inner=(links.reshape(-1, WIDTH) == 4).all(axis=1).astype(np.int8),
        neighbours=neighbours,
        occupied=occupied,
        infectious=infectious,
        generator=random.seeded(seed),
        tally=np.array([0, 0, 0, -1, -1]),
    )
    # A site has at most one mark more than a Poisson number with a mean of 1.04 CROWDED. This is
    # over 40 standard deviations more than their sum, and unused pages cost nothing.
    marks, shared = int(grid.sites * (CROWDED + 3)) + 4096, 12 * grid.sites
    return lattice, Events(
        due=np.empty(levels.size, np.int64),
        queue=np.empty(marks, np.int32),
        marks=np.zeros(marks),
        shared=np.empty(shared, np.int32),
        counts=np.empty(shared, whole),
    )


class Agents:
    """Cells on a lattice. The state at a time is that after the last whole step before it."""

    def __init__(self, settings: Settings, seed: int, wide: bool) -> None:
        assert settings.dt is not None
        self._settings, self._dt, self._grid = settings, settings.dt, grid_of(settings)
        self._layout = Layout(self._grid)
        self._lattice, self._events = _empty_lattice(self._grid, seed, wide)
        phases = phases_of(settings)
        self._cutoff = min(NEGLIGIBLE_RATE * each.K / max(each.beta, 1e-4) for each in phases)
        self._virus_sum = 0.0
        self.set_parameters(phases[0])

        uninfected, infected, virus = initial_densities(settings)
        counts = whole_cells(uninfected, self._grid), whole_cells(infected, self._grid)
        self._fill(counts[0], counts[1], virus)
        lattice = self._lattice
        if lattice.tally[UNINFECTED] == 0:
            lattice.tally[EXTINCTION_STEP] = 0
        if ((lattice.cells > 0) & (lattice.links < 4)).any():
            lattice.tally[WALL_STEP] = 0
        kernels.prepare(lattice, True)

    def _fill(self, uninfected: NDArray[Any], infected: NDArray[Any], virus: NDArray[Any]) -> None:
        lattice = self._lattice
        self._layout.sites(lattice.uninfected)[:] = uninfected
        self._layout.sites(lattice.cells)[:] = uninfected + infected
        lattice.virus[:] = 0
        self._virus[:] = virus
        lattice.tally[[CELLS, UNINFECTED]] = lattice.cells.sum(), lattice.uninfected.sum()

    @property
    def _virus(self) -> NDArray[Any]:
        return self._layout.sites(self._lattice.virus[self._lattice.tally[STEP] & 1])

    def set_parameters(self, parameters: Parameters) -> None:
        grid, dt, self._parameters = self._grid, self._dt, parameters
        pressure = self._settings.movement == "pressure"
        explicit = self._settings.virus == "explicit"
        capacity = parameters.K * grid.site_size
        reach = dt / (grid.dx * grid.dx) * (grid.axes > 0)
        move = parameters.D * reach / (capacity if pressure else 1)
        infection = parameters.beta / parameters.K if explicit else parameters.beta_tilde / capacity
        self._rates = Rates(
            pressure=pressure,
            explicit=explicit,
            move_across=move,
            move_up=move * (grid.axes == 2),
            capacity=capacity,
            growth=dt * parameters.p / capacity,
            infection=dt * infection,
            lysis=dt * parameters.q,
            spread=parameters.D_v * reach,
            clearance=dt * parameters.q_v,
            burst=parameters.alpha / grid.site_size,
            cutoff=max(self._cutoff, 1e-30),
        )

    def add_virus(self, density: NDArray[np.float64]) -> None:
        self._virus[:] += density.astype(self._virus.dtype)
        kernels.prepare(self._lattice, False)

    def start_of_step(self, time: float) -> float:
        return math.ceil(time / self._dt * (1 - 1e-13) - 1e-9) * self._dt

    def advance(self, until: float, next_event: float, most_steps: int) -> bool:
        last, step = int(until / self._dt * (1 + 1e-13) + 1e-9), int(self._lattice.tally[STEP])
        stop = last if self.empty else min(last, step + most_steps)
        chance, self._virus_sum = kernels.advance(self._lattice, self._rates, self._events, stop)
        if chance or not math.isfinite(self._virus_sum):
            raise RunError(self._failure(chance))
        return stop == last

    def _failure(self, chance: float) -> str:
        if not 0 < chance < math.inf:
            return "the virus grew past the range of numbers. Lower alpha or the dose."
        return (
            f"at {self.time:g} h a cell's probabilities sum to {chance:.3g}, past 1. "
            f"Use dt = {smaller_step(self._dt / chance / 2):g} or less."
        )

    @property
    def time(self) -> float:
        return int(self._lattice.tally[STEP]) * self._dt

    @property
    def empty(self) -> bool:
        return not (self._lattice.tally[CELLS] or self._lattice.infectious.size[0])

    def totals(self) -> tuple[float, float, float]:
        tally = self._lattice.tally
        uninfected, infected = float(tally[UNINFECTED]), float(tally[CELLS] - tally[UNINFECTED])
        if self._rates.explicit:
            return uninfected, infected, self._virus_sum * self._grid.site_size
        return uninfected, infected, infected * self._parameters.virus_per_infected

    def fields(self) -> NDArray[np.float64]:
        state = self.state()
        u, i = (state[kind] / self._grid.site_size for kind in ("uninfected", "infected"))
        v = self._virus if self._rates.explicit else i * self._parameters.virus_per_infected
        return np.stack([u, i, v])

    def milestones(self) -> tuple[float, float]:
        extinction, wall = (
            round(int(step) * self._dt, 10) if step >= 0 else math.nan
            for step in self._lattice.tally[[EXTINCTION_STEP, WALL_STEP]]
        )
        return extinction, wall

    def state(self) -> dict[str, NDArray[Any]]:
        lattice, sites = self._lattice, self._layout.sites
        return {
            "uninfected": sites(lattice.uninfected),
            "infected": sites(lattice.cells) - sites(lattice.uninfected),
            "virus": self._virus,
            "clocks": sites(lattice.clocks),
            "generator": lattice.generator,
            "steps": lattice.tally[[STEP, EXTINCTION_STEP, WALL_STEP]],
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        lattice = self._lattice
        lattice.tally[[STEP, EXTINCTION_STEP, WALL_STEP]] = state["steps"]
        lattice.generator[:] = state["generator"]
        self._layout.sites(lattice.clocks)[:] = state["clocks"]
        self._fill(state["uninfected"], state["infected"], state["virus"])
        kernels.prepare(lattice, False)
