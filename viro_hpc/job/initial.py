"""The densities that a run starts from, and those that an injection adds."""

import math

import numpy as np
from numpy.typing import NDArray

from viro_hpc.job.grid import Grid, grid_of
from viro_hpc.job.protocol import Injection
from viro_hpc.job.settings import Settings
from viro_hpc.job.values import tidy


def initial_densities(settings: Settings) -> NDArray[np.float64]:
    """Uninfected, infected and virus (per mm^d) at each site, before any injection."""
    grid = grid_of(settings)
    tumour = np.zeros(grid.shape, bool) if settings.shape else grid.disc(settings.R_u)
    for shape in settings.shape:
        tumour |= grid.covered(shape)
    return np.stack(
        [
            tumour * (settings.u_0 * settings.K),
            grid.disc(settings.R_i) * (settings.i_0 * settings.K),
            grid.disc(settings.R_v) * (settings.V_0 * (settings.virus == "explicit")),
        ]
    )


def whole_cells(density: NDArray[np.float64], grid: Grid) -> NDArray[np.int64]:
    """The cells on sites that are either empty or at one density. Halves round up."""
    exact = float(density.max()) * grid.site_size
    return (density > 0) * math.floor((tidy(exact) if exact < 1e9 else exact) + 0.5)


def injected_density(injection: Injection, grid: Grid) -> NDArray[np.float64]:
    """Virus (per mm^d) that one dose adds. A disc between sites goes to the nearest."""
    sites = grid.disc(injection.radius, injection.centre)
    if not sites.any():
        x, y = injection.centre
        sites[np.abs(grid.y - y).argmin(), np.abs(grid.x - x).argmin()] = True
    if injection.density is not None:
        return np.where(sites, injection.density, 0.0)
    return np.where(sites, (injection.dose or 0.0) / math.fsum(sites.sum(axis=0) * grid.sizes), 0.0)
