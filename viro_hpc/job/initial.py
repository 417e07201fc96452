"""The densities that a run starts from, and those that an injection adds."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import RunError
from viro_hpc.job import limits
from viro_hpc.job.grid import Grid, Window, grid_of
from viro_hpc.job.protocol import Injection, Shape
from viro_hpc.job.schedule import first_values
from viro_hpc.job.settings import Settings
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.declaration import STANDARD
from viro_hpc.model.expressions import names_in, without
from viro_hpc.model.system import System
from viro_hpc.reading.values import tidy


class Patch(NamedTuple):
    """Densities (per mm^d) by name, on the part of a run's grid outside which they are 0."""

    grid: Grid
    window: Window
    densities: dict[str, NDArray[np.float64]]


def extent_of(shape: Shape) -> float:
    """How far from the domain's centre (mm) a shape can reach along an axis."""
    turned = math.hypot(*shape.half_widths[:2]) if shape.angle else 0
    return max(map(abs, shape.centre)) + max(turned, *shape.half_widths)


@functools.lru_cache(maxsize=32)
def _starts_everywhere(system: System) -> bool:
    return any(without(e.initial, [*STANDARD, "rho"]) != 0 for e in system.populations)


def _extent(settings: Settings) -> float:
    """How far from the centre (mm) anything starts."""
    if _starts_everywhere(settings.system):
        return math.inf
    shapes = list(map(extent_of, settings.shape))
    return max(*(shapes or [settings.R_u]), settings.R_i, settings.R_v)


_small_ball = functools.lru_cache(maxsize=16)(Grid.ball)


def initial_densities(settings: Settings, at_least: float = 0.0) -> Patch:
    """Every density before any injection, out to a distance (mm) or more."""
    (grid, window), system = (
        grid_of(settings).near(max(at_least, _extent(settings))),
        settings.system,
    )
    ball = _small_ball if grid.sites < 5000 else Grid.ball
    tumour = np.zeros(grid.shape, bool) if settings.shape else ball(grid, settings.R_u)
    for shape in settings.shape:
        tumour = np.maximum(tumour, grid.covered(shape))
    capacity = settings.parameters["K"]
    known: dict[str, Any] = {
        "u": tumour * (settings.u_0 * capacity),
        "i": ball(grid, settings.R_i) * (settings.i_0 * capacity),
        "v": ball(grid, settings.R_v) * (settings.V_0 * (settings.virus == "explicit")),
    }
    if system.is_papers:
        return Patch(grid, window, {name: known[name] for name in system.densities})
    known |= {"rho": known["u"] + known["i"], "t": 0.0, **first_values(settings)}
    densities = {}
    for each in system.populations:
        density = evaluate(each.initial, known | grid.positions(names_in(each.initial)))
        densities[each.name] = np.broadcast_to(density, grid.shape)
        if not 0 <= np.min(density) <= np.max(density) <= limits.DENSITY:
            worst = np.min(density) if np.min(density) < 0 else np.max(density)
            raise RunError(
                f"the initial density of {each.name} is {worst:.3g} in places. "
                f"It must lie between 0 and {limits.DENSITY:g}."
            )
    return Patch(grid, window, densities)


def whole_cells(density: NDArray[np.float64], grid: Grid) -> NDArray[np.int64]:
    """The cells on each site. Halves round up."""
    exact = density * grid.site_size
    if (most := float(exact.max())) * grid.sites > 10 * limits.CELLS:
        raise RunError(f'{most:.3g} cells on a site are too many to count. Use engine = "pde".')
    counts = np.floor(exact + 0.5)
    # What is meant to be a half may fall just short of one.
    close = (counts + 0.5 - exact < 1e-11 * exact) & (exact < 1e9)
    for value in np.unique(exact[close]):
        counts[exact == value] = math.floor(tidy(value) + 0.5)
    return counts.astype(np.int64)


def shared_cells(density: NDArray[np.float64], grid: Grid) -> NDArray[np.int64]:
    """Whole cells that keep a dose's total, spread as evenly as whole numbers can be."""
    sites = int(np.count_nonzero(density))
    each, spare = divmod(round(float(density.max()) * grid.site_size * sites), max(1, sites))
    # Steps of the golden ratio favour no row or column, whatever the lattice's width.
    order = np.argsort(np.arange(sites) * 0.6180339887498949 % 1, kind="stable")
    counts = np.zeros(density.shape, np.int64)
    counts[density > 0] = each + np.isin(np.arange(sites), order[:spare])
    return counts


def reach_of(injection: Injection) -> float:
    """How far from the centre (mm) a dose goes."""
    return math.inf if injection.everywhere else max(map(abs, injection.centre)) + injection.radius


def injected_density(injection: Injection, grid: Grid) -> NDArray[np.float64]:
    """What one dose adds (per mm^d). A ball between sites goes to the nearest."""
    if not grid.axes:
        return np.full(grid.shape, injection.density or injection.dose or 0.0)
    if injection.everywhere:
        sites = np.ones(grid.shape, bool)
    elif not (sites := grid.ball(injection.radius, injection.centre)).any():
        nearest = [np.abs(offset).argmin() for offset in reversed(grid.offsets(injection.centre))]
        sites[tuple(nearest[-sites.ndim :])] = True
    if injection.density is not None:
        return sites * injection.density
    columns = sites.reshape(-1, sites.shape[-1]).sum(axis=0)
    return sites * ((injection.dose or 0.0) / math.fsum(columns * grid.sizes))
