"""Whether a time step suits a model, and which compiled kernels the model needs."""

import numpy as np

from viro_hpc.errors import InputError
from viro_hpc.job import limits
from viro_hpc.job.grid import SLACK, Grid, grid_of
from viro_hpc.job.initial import initial_densities, injected_density, whole_cells
from viro_hpc.job.schedule import Parameters, phases_of, smaller_step
from viro_hpc.job.settings import Settings

# A continuum step is this many times as long as the Euler steps that it is made of.
EULER_STEPS = 6


def kernels_for(settings: Settings) -> str:
    """The name of the compiled code that a run needs.

    Agents need 64 bits where 32 cannot count a site's cells or resolve a step's clearance.
    """
    if settings.engine == "pde":
        return "pde"
    size, phases = grid_of(settings).site_size, phases_of(settings)
    fullest = max(phase.K for phase in phases) * size * max(1, settings.u_0 + settings.i_0)
    clearance = min(phase.q_v for phase in phases) * (settings.dt or 0)
    return (
        "abm-64" if fullest > 1e7 or (settings.virus == "explicit" and clearance < 1e-4) else "abm"
    )


def _virus_rate(settings: Settings, grid: Grid, phase: Parameters) -> float:
    return (2 * grid.axes * phase.D_v / grid.dx**2 + phase.q_v) * (settings.virus == "explicit")


def _initial_rate(settings: Settings, grid: Grid, phase: Parameters) -> float:
    """The greatest rate (1/h) at which any one cell of the initial state acts."""
    u, i, v = initial_densities(settings)
    if settings.engine == "abm":
        u, i = (whole_cells(density, grid) / grid.site_size for density in (u, i))
    for dose in settings.injection:
        v = v + injected_density(dose, grid) * (dose.time == 0)
    fullness = (u + i) / phase.K
    move = np.full(grid.shape, 2.0 * grid.axes)
    if settings.movement == "pressure":
        around = np.pad(fullness, 1, mode="edge")
        neighbours = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
        move = np.sum([np.maximum(fullness - there, 0) for there in neighbours], axis=0)
    move *= phase.D / grid.dx**2
    infection = phase.beta * v if settings.virus == "explicit" else phase.beta_tilde * i
    uninfected = move + phase.p * np.abs(1 - fullness) + infection / phase.K
    return float(max((uninfected * (u > 0)).max(), ((move + phase.q) * (i > 0)).max()))


def _initial_rate_bound(settings: Settings, grid: Grid, phase: Parameters) -> float:
    """Never less than `_initial_rate`, and cheap enough for every point of a large sweep."""
    fullness = 1 + settings.u_0 + settings.i_0 + 1 / (phase.K * grid.site_size)
    virus = settings.V_0 + sum(
        dose.density or (dose.dose or 0) / grid.sizes[0]
        for dose in settings.injection
        if dose.time == 0
    )
    explicit = settings.virus == "explicit"
    infection = phase.beta * virus / phase.K if explicit else phase.beta_tilde * fullness
    return (2 * grid.axes * phase.D / grid.dx**2 + phase.p) * fullness + phase.q + infection


def check_time_step(settings: Settings) -> None:
    """Refuse a step that is known beforehand to be too long, or to need too many."""
    grid, phases, dt = grid_of(settings), phases_of(settings), settings.dt
    virus = max(_virus_rate(settings, grid, phase) for phase in phases)
    cells = max(2 * grid.axes * each.D / grid.dx**2 + max(each.p, each.q) for each in phases)
    longest = EULER_STEPS if settings.engine == "pde" else 1
    steps = settings.t_end * (1 / dt if dt else max(1, virus / longest, cells / longest))
    limits.require(steps, limits.STEPS, "time steps", "Lower t_end, or raise dt or dx.")
    if dt is None:
        return
    if dt * max(virus, _initial_rate_bound(settings, grid, phases[0]), cells) > longest:
        cells = max(cells, _initial_rate(settings, grid, phases[0]))
    if dt * max(virus, cells) > longest * SLACK:
        if settings.engine == "pde" or virus > cells:
            problem = "the virus step unstable" if virus > cells else "the step unstable"
        else:
            problem = f"a cell's probabilities sum to {dt * cells:.3g}, past 1"
        cure = smaller_step(longest / max(virus, cells))
        raise InputError(f"dt = {dt:g} makes {problem}. Use dt = {cure:g} or less.")
