"""One finite-volume kernel for every continuum model and geometry.

Time steps are Ketcheson's SSPRK(10,4): fourth order, and made only of Euler steps a sixth as long
and of averages, so densities stay non-negative whenever those Euler steps keep them so.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.jit import called, inlined, kernel
from viro_hpc.engines.lanes import WIDTH, Lanes, convert, lane, larger, load, store, where
from viro_hpc.job.numerics import EULER_STEPS

Fields = NDArray[np.float64]  # uninfected, infected and virus, each flat in one Layout

# Smaller densities become zero, as their products would be subnormal and very slow.
FLOOR = 1e-120
# Places in the clock. The wall time is NaN until a whole cell lies beside a wall.
TIME, WALL_TIME = range(2)


class Mesh(NamedTuple):
    """Face weights (1/mm^2) are face area over volume and spacing, and zero at a wall."""

    first: int
    stride: int
    up: int
    west: NDArray[np.float64]  # by column
    east: NDArray[np.float64]
    south: NDArray[np.float64]  # by row
    north: NDArray[np.float64]
    sizes: NDArray[np.float64]  # by column
    wall: NDArray[np.int64]  # the sites beside a wall
    wall_size: float
    coupling: float  # the largest sum of a site's weights


class Model(NamedTuple):
    pressure: bool
    explicit: bool
    p: float
    q: float
    D: float
    K: float
    infection: float  # beta / K, or beta_tilde / K if quasi-steady
    release: float  # alpha q
    q_v: float
    D_v: float
    window: float  # steps never cross a multiple of this (h)
    automatic: bool  # whether a window is divided into as many steps as the state needs


class Faces(NamedTuple):
    west: Lanes
    east: Lanes
    south: Lanes
    north: Lanes


@inlined
def _around(field: NDArray[np.float64], site: int, up: int) -> Faces:
    return Faces(
        load(field, site - 1), load(field, site + 1), load(field, site - up), load(field, site + up)
    )


@inlined
def _laplacian(here: Lanes, around: Faces, weights: Faces) -> Lanes:
    across = (around.west - here) * weights.west + (around.east - here) * weights.east
    return across + ((around.south - here) * weights.south + (around.north - here) * weights.north)


@inlined
def _carried(here: Lanes, there: Lanes, push: Lanes) -> Lanes:
    """Inflow through one face: the pressure difference times the density upwind."""
    return push * where(push > 0, there, here)


@inlined
def _drift(here: Lanes, around: Faces, push: Faces) -> Lanes:
    across = _carried(here, around.west, push.west) + _carried(here, around.east, push.east)
    up = _carried(here, around.south, push.south) + _carried(here, around.north, push.north)
    return across + up


@inlined
def _push(total: Lanes, u: Faces, i: Faces, weights: Faces) -> Faces:
    return Faces(
        (u.west + i.west - total) * weights.west,
        (u.east + i.east - total) * weights.east,
        (u.south + i.south - total) * weights.south,
        (u.north + i.north - total) * weights.north,
    )


@inlined
def _keep(field: NDArray[np.float64], site: int, density: Lanes) -> None:
    store(field, site, where(density < FLOOR, 0, density))


@called
def _euler(mesh: Mesh, model: Model, old: Fields, new: Fields, h: float) -> None:
    motility = h * model.D / (model.K if model.pressure else 1.0)
    for row in range(mesh.south.size):
        south, north = convert(mesh.south[row], np.float64), convert(mesh.north[row], np.float64)
        for column in range(0, mesh.stride, WIDTH):
            site = mesh.first + row * mesh.stride + column
            weights = Faces(load(mesh.west, column), load(mesh.east, column), south, north)
            u, i, v = load(old[0], site), load(old[1], site), load(old[2], site)
            near_u, near_i = _around(old[0], site, mesh.up), _around(old[1], site, mesh.up)
            if model.pressure:
                push = _push(u + i, near_u, near_i, weights)
                moved_u, moved_i = _drift(u, near_u, push), _drift(i, near_i, push)
            else:
                moved_u, moved_i = _laplacian(u, near_u, weights), _laplacian(i, near_i, weights)
            infected = u * (v if model.explicit else i) * (h * model.infection)
            grown = u * (model.K - (u + i)) * (h * model.p / model.K)
            _keep(new[0], site, u + (moved_u * motility + (grown - infected)))
            _keep(new[1], site, i + (moved_i * motility + (infected - i * (h * model.q))))
            if model.explicit:
                moved = _laplacian(v, _around(old[2], site, mesh.up), weights) * (h * model.D_v)
                _keep(new[2], site, v + (moved + (i * (h * model.release) - v * (h * model.q_v))))


@called
def _step(mesh: Mesh, model: Model, fields: Fields, work: Fields, h: float) -> None:
    a, b = work[0], work[1]
    _euler(mesh, model, fields, a, h / EULER_STEPS)
    for _ in range(2):
        _euler(mesh, model, a, b, h / EULER_STEPS)
        _euler(mesh, model, b, a, h / EULER_STEPS)
    for site in range(0, fields.size, WIDTH):
        start, reached = load(fields, site), load(a, site)
        store(fields, site, start * (1 / 25) + reached * (9 / 25))
        store(a, site, start * (3 / 5) + reached * (2 / 5))
    for _ in range(2):
        _euler(mesh, model, a, b, h / EULER_STEPS)
        _euler(mesh, model, b, a, h / EULER_STEPS)
    _euler(mesh, model, a, b, h / EULER_STEPS)
    for site in range(0, fields.size, WIDTH):
        store(fields, site, load(fields, site) + load(b, site) * (3 / 5))


@called
def _rates(mesh: Mesh, model: Model, fields: Fields) -> tuple[float, float]:
    """Bounds (1/h) on how fast any site can empty, and on how fast reactions change it."""
    crowd = exposure = convert(0, np.float64)
    for site in range(0, fields.shape[1], WIDTH):
        crowd = larger(crowd, load(fields[0], site) + load(fields[1], site))
        exposure = larger(exposure, load(fields[2 if model.explicit else 1], site))
    cells = infection = 0.0
    for index in range(WIDTH):
        cells = max(cells, lane(crowd, index))
        infection = max(infection, lane(exposure, index) * model.infection)
    fullness = max(1.0, cells / model.K)
    outflow = mesh.coupling * model.D * (fullness if model.pressure else 1.0)
    outflow += max(infection + model.p * fullness, model.q)
    spreading = model.infection * cells
    if model.explicit:
        outflow = max(outflow, mesh.coupling * model.D_v + model.q_v)
        spreading = math.sqrt(spreading * model.release)
    return outflow, max(infection, spreading) + model.p * fullness + model.q


@inlined
def _at_wall(mesh: Mesh, fields: Fields) -> bool:
    cells = 0.0
    for site in mesh.wall:
        cells += fields[0, site] + fields[1, site]
    return cells * mesh.wall_size >= 1.0


@kernel
def advance(
    mesh: Mesh,
    model: Model,
    fields: Fields,
    work: Fields,
    clock: NDArray[np.float64],
    goal: tuple[float, float, int],
) -> tuple[bool, float]:
    """Take whole steps towards `until`; `goal` is (until, time of the next event, most steps).

    Gives whether no whole step is left, and the stable step if the given one is too long (else 0).
    """
    until, next_event, most_steps = goal
    for _ in range(most_steps + 1):
        time = clock[TIME]
        slack = 1e-9 * model.window + 1e-14 * time
        if math.isnan(clock[WALL_TIME]) and _at_wall(mesh, fields):
            clock[WALL_TIME] = time
        if time >= until - slack:
            return True, 0.0
        end = (np.floor((time + 2 * slack) / model.window) + 1.0) * model.window
        end = next_event if next_event < end - slack else end
        outflow, reaction = _rates(mesh, model, fields)
        if model.automatic:
            steps = np.ceil((end - time) * max(outflow / (0.9 * EULER_STEPS), reaction))
            end = time + (end - time) / steps if steps > 1 else end
        if not 0 < (end - time) * (outflow + FLOOR) <= EULER_STEPS * (1 + 1e-6):
            return False, EULER_STEPS / outflow + FLOOR
        if end > until + slack:
            return True, 0.0
        if most_steps == 0:
            break
        _step(mesh, model, fields, work, end - time)
        clock[TIME], most_steps = end, most_steps - 1
    return False, 0.0


@kernel
def totals(mesh: Mesh, fields: Fields, out: NDArray[np.float64]) -> None:
    """Integrate each field over the domain, in an order that is the same on every CPU."""
    for kind in range(3):
        sums = convert(0, np.float64)
        for row in range(mesh.south.size):
            for column in range(0, mesh.stride, WIDTH):
                site = mesh.first + row * mesh.stride + column
                sums = sums + load(fields[kind], site) * load(mesh.sizes, column)
        out[kind] = 0.0
        for index in range(WIDTH):
            out[kind] += lane(sums, index)
