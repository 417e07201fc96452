"""One finite-volume time step for every continuum model and geometry.

It is Ketcheson's SSPRK(10,4): fourth order, and made only of Euler steps a sixth as long and of
averages, so densities stay non-negative whenever those Euler steps keep them so.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.jit import called, inlined
from viro_hpc.engines.lanes import WIDTH, Lanes, beside, convert, load, store, where
from viro_hpc.job.numerics import EULER_STEPS

Fields = NDArray[np.float64]  # uninfected, infected and virus, each flat in one Layout

# Smaller densities become zero, as their products would be subnormal and very slow.
FLOOR = 1e-100
_STAGES = 10


class Mesh(NamedTuple):
    """A face's weight is its area relative to the site's, and zero at a wall."""

    first: int
    stride: int
    inner_stop: int  # in the plane, blocks from the second up to this column touch no side wall
    west: NDArray[np.float64]  # by column
    east: NDArray[np.float64]
    south: NDArray[np.float64]  # by row
    north: NDArray[np.float64]
    scale: NDArray[np.float64]  # by column: 1 / dx^2, and 0 in the padding
    sizes: NDArray[np.float64]
    wall: NDArray[np.int64]  # the sites beside a wall
    wall_size: float
    coupling: float  # the largest sum of a site's weights, over dx^2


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


class Part(NamedTuple):
    """The columns from `start` to `stop` of one row, in one Euler step."""

    old: Fields
    new: Fields
    first: int
    south: float
    north: float
    scale: float
    h: float
    start: int
    stop: int


class Case(NamedTuple):
    pressure: bool
    explicit: bool
    inner: bool  # no site of the block lies beside a wall


class Faces(NamedTuple):
    west: Lanes
    east: Lanes
    south: Lanes
    north: Lanes


@inlined
def _around(field: NDArray[np.float64], site: int, up: int) -> Faces:
    west, east = beside(field, site)
    return Faces(west, east, load(field, site - up), load(field, site + up))


@inlined
def _inflow(near: Faces, weights: Faces) -> Lanes:
    """The weighted sum of the neighbours. Rows beyond a wall are zero, and need no weight."""
    return (near.west * weights.west + near.east * weights.east) + (near.south + near.north)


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
def _geometry(mesh: Mesh, part: Part, column: int, inner: bool) -> tuple[Faces, Lanes, Lanes]:
    """The weights, their sum, and the scale. Away from the walls the compiler folds them away."""
    if inner:
        one = convert(1, np.float64)
        return Faces(one, one, one, one), one * 4, one * part.scale
    south, north = convert(part.south, np.float64), convert(part.north, np.float64)
    weights = Faces(load(mesh.west, column), load(mesh.east, column), south, north)
    return weights, (weights.west + weights.east) + (south + north), load(mesh.scale, column)


@inlined
def _cells(mesh: Mesh, model: Model, part: Part, column: int, case: Case) -> None:
    """What stays at each site of a block, plus what arrives."""
    old, new, h, site = part.old, part.new, part.h, part.first + column
    weights, faces, scale = _geometry(mesh, part, column, case.inner)
    u, i = load(old[0], site), load(old[1], site)
    near_u, near_i = _around(old[0], site, mesh.stride), _around(old[1], site, mesh.stride)
    if case.pressure:
        push, moving = _push(u + i, near_u, near_i, weights), scale * (h * model.D / model.K)
        moved_u, moved_i = _drift(u, near_u, push), _drift(i, near_i, push)
        leaving = convert(0, np.float64)
    else:
        moved_u, moved_i = _inflow(near_u, weights), _inflow(near_i, weights)
        moving = scale * (h * model.D)
        leaving = faces * moving
    infected = u * (load(old[2], site) if case.explicit else i) * (h * model.infection)
    staying = (1 + h * model.p - leaving) - (u + i) * (h * model.p / model.K)
    store(new[0], site, (u * staying - infected) + moved_u * moving)
    store(new[1], site, (i * (1 - h * model.q - leaving) + infected) + moved_i * moving)


@inlined
def _virus(mesh: Mesh, model: Model, part: Part, column: int, case: Case) -> Lanes:
    old, h, site = part.old, part.h, part.first + column
    weights, faces, scale = _geometry(mesh, part, column, case.inner)
    moving = scale * (h * model.D_v)
    staying = load(old[2], site) * (1 - h * model.q_v - faces * moving)
    arriving = _inflow(_around(old[2], site, mesh.stride), weights) * moving
    return staying + load(old[1], site) * (h * model.release) + arriving


@inlined
def _sweep(mesh: Mesh, model: Model, part: Part, case: Case) -> None:
    for column in range(part.start, part.stop, WIDTH):
        virus = _virus(mesh, model, part, column, case)
        _cells(mesh, model, part, column, case)
        if case.explicit:
            store(part.new[2], part.first + column, virus)


@inlined
def _update(mesh: Mesh, model: Model, part: Part, inner: bool) -> None:
    # With constant flags, the compiler gives each case a loop that has no branch in it.
    if model.pressure and model.explicit:
        _sweep(mesh, model, part, Case(True, True, inner))
    elif model.pressure:
        _sweep(mesh, model, part, Case(True, False, inner))
    elif model.explicit:
        _sweep(mesh, model, part, Case(False, True, inner))
    else:
        _sweep(mesh, model, part, Case(False, False, inner))


@inlined
def _euler(mesh: Mesh, model: Model, old: Fields, new: Fields, row: int, h: float) -> None:
    """One row of one Euler step."""
    south, north = mesh.south[row], mesh.north[row]
    common = old, new, mesh.first + row * mesh.stride, south, north, mesh.scale[0], h
    start, stop = (WIDTH, mesh.inner_stop) if south and north else (0, 0)
    _update(mesh, model, Part(*common, start, stop), True)
    for ends in ((0, start), (stop, mesh.stride)):
        _update(mesh, model, Part(*common, *ends), False)


@inlined
def _average(mesh: Mesh, fields: Fields, reached: Fields, row: int, last: bool) -> None:
    """Combine a row of the step's start with its fifth Euler step, or finish it with its tenth."""
    for kind in range(3):
        first = kind * fields.shape[1] + mesh.first + row * mesh.stride
        for site in range(first, first + mesh.stride, WIDTH):
            kept, new = load(fields, site), load(reached, site)
            if last:
                density = kept + new * (3 / 5)
                store(fields, site, where(density < FLOOR, 0, density))
            else:
                store(fields, site, kept * (1 / 25) + new * (9 / 25))
                store(reached, site, kept * (3 / 5) + new * (2 / 5))


@called
def step(mesh: Mesh, model: Model, fields: Fields, work: Fields, h: float) -> None:
    """Advance by h hours. Each stage trails the one before by a row, so its input is in cache."""
    rows = mesh.south.size
    for lead in range(rows + _STAGES - 1):
        for stage in range(max(0, lead - rows + 1), min(_STAGES, lead + 1)):
            old, new = work[~stage & 1] if stage else fields, work[stage & 1]
            row = lead - stage
            _euler(mesh, model, old, new, row, h / EULER_STEPS)
            if stage % 5 == 4:
                _average(mesh, fields, new, row, stage == _STAGES - 1)
