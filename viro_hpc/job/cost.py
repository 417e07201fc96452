"""Rough forecasts of a run's time and size, for ordering work and for `viro check`.

The constants were measured on the machine that docs/performance.md describes.
"""

import math

from viro_hpc.job.grid import grid_of
from viro_hpc.job.schedule import Parameters, parameters_of
from viro_hpc.job.settings import Settings

_SETUP = 5e-4  # seconds for a run
_RECORD = 1.5e-5  # for one record of totals
_FIELD_VALUE = 2e-8  # to compress one density
_EVENT = 3.5e-8
_CELL_SITE = 9e-10  # for one step of an occupied site
_VIRUS_SITE = 3e-10
_STEP = 1e-7
_CONTINUUM_SITE = 2e-8


def _tumour_radius(settings: Settings) -> float:
    sizes = [
        shape.radius
        or math.sqrt((shape.radius_x or 0) * (shape.radius_y or 0))
        or (shape.mask and shape.mask.rows * (shape.pixel_size or 0) / 3)
        or 0
        for shape in settings.shape
    ]
    return math.hypot(*sizes) if sizes else settings.R_u


def _sites_within(radius: float, settings: Settings) -> float:
    grid = grid_of(settings)
    across = radius / settings.dx
    return min(grid.sites, math.pi * across**2 if grid.axes == 2 else 2 * across + 1)


def _survival(settings: Settings, rates: Parameters) -> float:
    """A guess: only a strong virus that covers the whole tumour tends to end a run early."""
    wide = settings.V_0 > 0 and settings.R_v >= _tumour_radius(settings)
    return 0.2 if wide and rates.beta_tilde > 20 * rates.q else 1.0


def _agent_seconds(settings: Settings, rates: Parameters) -> float:
    grid, dt = grid_of(settings), settings.dt or 1
    pressure = settings.movement == "pressure"
    doses = settings.V_0 * settings.R_v + settings.i_0 + len(settings.injection)
    fullness = min(1, 1.2 * rates.q / rates.beta_tilde) if doses and rates.beta_tilde else 1
    speed = math.sqrt(rates.D * rates.p * (fullness / 2 if pressure else 4))
    radius = _tumour_radius(settings) + speed * settings.t_end / 2
    mobility = 2 * grid.axes * rates.D / settings.dx**2 * (0.03 if pressure else 1)
    events = dt * (mobility + 2 * rates.p * (1 - fullness)) * fullness * rates.K * grid.site_size
    step = _STEP + _sites_within(radius, settings) * (_CELL_SITE + _EVENT * min(events, 25))
    if doses and settings.virus == "explicit":
        reach = 28 * math.sqrt(rates.D_v / rates.q_v) if rates.q_v else math.inf
        step += _sites_within(radius + reach, settings) * _VIRUS_SITE
    return step * settings.t_end / dt * _survival(settings, rates)


def _continuum_seconds(settings: Settings, rates: Parameters) -> float:
    grid = grid_of(settings)
    diffusion = max(rates.D, rates.D_v * (settings.virus == "explicit"))
    fastest = (2 * grid.axes * diffusion / settings.dx**2 + rates.q_v) / 5
    fastest = max(fastest, 1.5 * rates.q_v) if settings.virus == "explicit" else fastest
    steps = settings.t_end * (1 / settings.dt if settings.dt else math.ceil(max(1, fastest)))
    return steps * (grid.sites + 30) * _CONTINUUM_SITE


def seconds(settings: Settings) -> float:
    """Core-seconds for a run, without its fields."""
    model = _agent_seconds if settings.engine == "abm" else _continuum_seconds
    records = settings.t_end / settings.totals_every
    return _SETUP + _RECORD * records + model(settings, parameters_of(settings))


def field_seconds(values: int) -> float:
    """Core-seconds to store so many densities."""
    return values * _FIELD_VALUE


def stored_bytes(settings: Settings, totals: int, densities: int) -> float:
    """The size of so many totals and densities once compressed."""
    if settings.engine == "pde":
        return 7.0 * totals + 5.0 * densities
    survival = _survival(settings, parameters_of(settings))
    return (1 + 2.5 * survival) * totals + (0.2 + survival) * densities
