"""The finite volumes of a geometry, and the arrays that a continuum run works in."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.engines.lanes import WIDTH
from viro_hpc.engines.layout import Frame, Layout, places_on, zeros
from viro_hpc.engines.pde.program import Program
from viro_hpc.job.grid import ROUND

STAGES = 10
# Places in the clock. The wall time is NaN until a whole cell lies beside a wall, and the pace is
# the number of steps an hour that accuracy last needed.
TIME, WALL_TIME, PACE = range(3)
# Places in a layer's row of notes. The step's start has the row of sums after the stages'.
OUTFLOW, EXPOSURE, AT_WALL, NEGATIVE = range(4)
# While each stage trails the one before by a row, so many rows of it are in use.
_RING = 16


class Mesh(NamedTuple):
    """A face's weight is its area over the site's size, times dx. It is zero at a wall."""

    frame: Frame
    west: Any  # by column
    east: Any
    scale: Any  # by column: 1 / dx^2, and 0 in the padding
    sizes: Any
    places: Any
    wall: Any  # the sites beside a wall
    wall_starts: Any  # where each layer's are among those
    wall_size: Any
    coupling: Any  # the largest sum of a site's weights, over dx^2
    # Where each row starts: in the state, and in the two buffers that the stages take in turn.
    # Rows are counted through the layers, with the empty ones around and between them.
    starts: Any
    staggered: Any


class Memory(NamedTuple):
    densities: Any  # by density: its state in a Layout, and then its two buffers
    saved: Any  # the state at the start of a step that may be taken back
    sums: Any  # by stage, layer and density: the total, in sixteen parts
    notes: Any  # by layer
    totals: Any  # by thread and density: for the expressions that ask
    clock: Any


def _row_starts(layout: Layout, staggered: bool) -> Any:
    frame = layout.frame
    rows = np.arange(
        -1 - (frame.rows + 1) * (frame.layers > 1), (frame.layers + 1) * (frame.rows + 1)
    )
    real = (
        (rows >= 0)
        & (rows % (frame.rows + 1) < frame.rows)
        & (rows < frame.layers * (frame.rows + 1))
    )
    length = _RING if staggered else frame.layers * (frame.rows + 1)
    buffers = [layout.size + (turn * length + rows % length) * frame.stride for turn in range(2)]
    return np.where(real, [frame.first + rows * frame.stride, *buffers], WIDTH)


@lru_cache(maxsize=2)
def mesh_of(layout: Layout, places: tuple[str, ...], with_totals: bool) -> Mesh:
    """A stage that needs the totals of the one before cannot trail it by a row."""
    grid, frame = layout.grid, layout.frame
    west, east, scale, sizes = zeros(np.float64, 4, frame.stride)
    last = frame.columns - 1
    west[1 : last + 1] = east[:last] = 1
    scale[: last + 1], sizes[: last + 1] = 1 / (grid.dx * grid.dx), grid.sizes
    beside_wall = layout.zeros(bool)
    edge = layout.sites(beside_wall)
    for weights, face in ((west, grid.x - grid.dx / 2), (east, grid.x + grid.dx / 2)):
        if grid.geometry == "radial":
            weights[: last + 1] *= face / grid.x
        elif grid.geometry == "spherical":
            weights[: last + 1] *= 4 * np.pi * (face * face) * grid.dx / grid.sizes
    for axis in range(1, grid.axes + 1):
        np.moveaxis(edge, -axis, 0)[[-1] if grid.geometry in ROUND else [0, -1]] = True
    wall, staggered = np.flatnonzero(beside_wall), grid.axes == 2 and not with_totals
    return Mesh(
        *(frame, west, east, scale, sizes),
        places=places_on(layout, places),
        wall=wall,
        wall_starts=wall.searchsorted(frame.first + frame.plane * np.arange(frame.layers + 1)),
        wall_size=float(grid.sizes[-1]),
        coupling=grid.coupling,
        starts=_row_starts(layout, staggered),
        staggered=staggered,
    )


FIRST_CLOCK = (0.0, np.nan, 1.0)


def empty_memory(program: Program, layout: Layout, mesh: Mesh, threads: int) -> Memory:
    size, layers = int(mesh.starts.max()) + layout.frame.stride + WIDTH, layout.frame.layers
    return Memory(
        densities=zeros(np.float64, program.densities, size),
        saved=layout.zeros(np.float64, 0 if program.tuned else program.densities),
        sums=zeros(np.float64, STAGES + 1, layers, program.densities, WIDTH),
        notes=np.zeros((layers, WIDTH)),
        totals=np.zeros((threads, 2 * WIDTH)),
        clock=np.array(FIRST_CLOCK),
    )
