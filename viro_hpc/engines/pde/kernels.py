"""Choosing the continuum's time steps, and the other entry points into its compiled code."""

import math

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.jit import called, inlined, kernel
from viro_hpc.engines.lanes import WIDTH, convert, lane, larger, load
from viro_hpc.engines.pde.scheme import FLOOR, Fields, Mesh, Model, step
from viro_hpc.job.numerics import EULER_STEPS

# Places in the clock. The wall time is NaN until a whole cell lies beside a wall.
TIME, WALL_TIME = range(2)


@called
def _rates(mesh: Mesh, model: Model, fields: Fields) -> tuple[float, float]:
    """How fast (1/h) any site can empty at most, and the steps an hour that accuracy needs."""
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
    clearing = 1.5 * model.q_v if model.explicit else 0.0
    if model.explicit:
        outflow = max(outflow, mesh.coupling * model.D_v + model.q_v)
        spreading = math.sqrt(spreading * model.release)
    reaction = max(infection, spreading) + model.p * fullness + model.q
    # Faster reactions go through more cycles in a run, so each cycle needs more steps.
    return outflow, max(2 * reaction * min(max(1.0, 2.5 * reaction), 4.0), clearing)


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
        outflow, accurate = _rates(mesh, model, fields)
        if model.automatic:
            steps = np.ceil((end - time) * max(outflow / (0.9 * EULER_STEPS), accurate))
            end = time + (end - time) / steps if steps > 1 else end
        if not 0 < (end - time) * (outflow + FLOOR) <= EULER_STEPS * (1 + 1e-6):
            return False, EULER_STEPS / outflow + FLOOR
        if end > until + slack:
            return True, 0.0
        if most_steps == 0:
            break
        step(mesh, model, fields, work, end - time)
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
