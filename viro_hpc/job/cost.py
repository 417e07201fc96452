"""Rough forecasts of a run's time and size, for ordering work and for `viro check`.

The constants were measured on the machine that docs/performance.md describes.
"""

import functools
import math
from typing import NamedTuple

from viro_hpc.job.grid import grid_of
from viro_hpc.job.schedule import first_values
from viro_hpc.job.settings import Settings
from viro_hpc.model.expressions import mentions, parts_of, without
from viro_hpc.model.system import System, Values

_SETUP = 5e-4  # seconds for a run
_SETUP_SITE = 5e-9
_RECORD = 1.5e-5  # for one record of totals
_FIELD_VALUE = 2e-8  # to compress one density
_EVENT = 2e-8
_CROWD = {"original": 25, "fast": 1.5}  # the events past which a site costs no more
_CELL_SITE = 5e-10  # for one step of an occupied site
_FIELD_SITE = 1.5e-10
_IN_CACHE, _UNCACHED = 2e6, 4  # past so many sites, each costs so many times as much
_STEP = 1e-7
_CONTINUUM_SITE = 1e-8
_PAPERS_PARTS = 24
_UNTUNED = 2.5  # a sweep of any other rules, over that of the paper's


class _Bulk(NamedTuple):
    """A model's work at a site, over that of the paper's."""

    parts: float
    fields: float
    everywhere: bool


@functools.lru_cache(maxsize=64)
def _bulk(system: System) -> _Bulk:
    parts = sum(len(parts_of(each)) for _, each in system.expressions() if each != 0)
    fields = sum(
        1 + 8 * mentions(each.diffusion, system.local) + len(parts_of(each.change)) // 6
        for each in system.fields
    )
    others = (without(each.initial, ["u", "i", "rho"]) != 0 for each in system.cells)
    return _Bulk(
        max(1.0, parts / _PAPERS_PARTS), fields, bool(system.rules_of(None)) or any(others)
    )


def _tumour_radius(settings: Settings) -> float:
    sizes = [
        math.prod(shape.half_widths) ** (1 / len(shape.half_widths)) * (2 / 3 if shape.mask else 1)
        for shape in settings.shape
    ]
    return math.hypot(*sizes) if sizes else settings.R_u


def _sites_within(radius: float, settings: Settings) -> float:
    grid = grid_of(settings)
    across = min(radius, 2 * settings.L) / settings.dx
    sites = {2: math.pi * across**2, 3: 4 / 3 * math.pi * across**3}.get(grid.axes, 2 * across + 1)
    return min(grid.sites, sites)


def _survival(settings: Settings, rates: Values) -> float:
    """A guess: only a strong virus that covers the whole tumour tends to end a run early."""
    wide = settings.V_0 > 0 and settings.R_v >= _tumour_radius(settings)
    lasting = _bulk(settings.system).everywhere or settings.geometry == "space"
    return 0.2 if wide and rates["beta_tilde"] > 20 * rates["q"] and not lasting else 1.0


def _field_step(sites: float) -> float:
    return sites * _FIELD_SITE * (_UNCACHED if sites > _IN_CACHE else 1)


def _agent_seconds(settings: Settings, rates: Values) -> float:
    grid, dt, bulk = grid_of(settings), settings.dt or 1, _bulk(settings.system)
    pressure = settings.movement == "pressure"
    p, infectivity, motility = rates["p"], rates["beta_tilde"], rates["D_P" if pressure else "D_U"]
    doses = settings.V_0 * settings.R_v + settings.i_0 + len(settings.injection)
    fullness = min(1, 1.2 * rates["q"] / infectivity) if doses and infectivity else 1
    speed = math.sqrt(abs(motility * p * (fullness / 2 if pressure else 4)))
    radius = _tumour_radius(settings) + speed * settings.t_end / 2
    mobility = grid.coupling * motility * (0.03 if pressure else 1)
    events = dt * (mobility + 2 * p * (1 - fullness)) * fullness * rates["K"] * grid.site_size
    sites, most = _sites_within(radius, settings), _CROWD[settings.draws or "fast"]
    step = _STEP + sites * _EVENT * min(abs(events), most)
    sweep = (grid.sites if bulk.everywhere else sites) * _CELL_SITE * bulk.parts
    step += sweep
    if not settings.system.is_papers:
        step += (_UNTUNED - 1) * sweep + _UNTUNED * _field_step(grid.sites) * bulk.fields
    elif doses and bulk.fields:
        reach = 28 * math.sqrt(rates["D_v"] / rates["q_v"]) if rates["q_v"] else math.inf
        step += _field_step(_sites_within(radius + reach, settings))
    return step * settings.t_end / dt * _survival(settings, rates)


def _continuum_seconds(settings: Settings, rates: Values) -> float:
    grid, explicit = grid_of(settings), settings.virus == "explicit"
    motility = rates["D_P" if settings.movement == "pressure" else "D_U"]
    fastest = (grid.coupling * max(motility, rates["D_v"] * explicit) + rates["q_v"]) / 5
    fastest = max(fastest, 1.5 * rates["q_v"] * explicit, 1 if settings.system.is_papers else 2)
    steps = settings.t_end * (1 / settings.dt if settings.dt else math.ceil(fastest))
    return steps * (grid.sites + 30) * _CONTINUUM_SITE * _bulk(settings.system).parts


def seconds(settings: Settings) -> float:
    """Core-seconds for a run, without its fields."""
    model = _agent_seconds if settings.engine == "abm" else _continuum_seconds
    records = settings.t_end / settings.totals_every
    fixed = _SETUP + _SETUP_SITE * grid_of(settings).sites + _RECORD * records
    return fixed + model(settings, first_values(settings))


def field_seconds(values: int) -> float:
    """Core-seconds to store so many densities."""
    return values * _FIELD_VALUE


def stored_bytes(settings: Settings, totals: int, densities: int) -> float:
    """The size of so many totals and densities once compressed."""
    if settings.engine == "pde":
        return 7.0 * totals + 5.0 * densities
    survival = _survival(settings, first_values(settings))
    return (1 + 2.5 * survival) * totals + (0.2 + survival) * densities
