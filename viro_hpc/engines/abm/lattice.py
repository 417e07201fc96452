"""The records that the agent kernels work on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.abm.region import Region

# What a cell can do. An infected cell's action is INFECTED plus the same place in this order.
WEST, EAST, SOUTH, NORTH, DIVIDE, INFECT, NOTHING, DIE = range(8)
INFECTED = 8
LYSE = INFECTED + INFECT

# Clocks count hazard in whole ticks, so that running them down makes no rounding error.
TICKS = 2.0**26
LONGEST_CLOCK = 2**31 - 2
# Past this hazard at a site, or this chance for one cell, binomial draws replace the clock.
CROWDED = 12.0
LIKELY = 1 / 32

# Places in Lattice.tally. The steps are -1 until the thing has happened.
STEP, CELLS, UNINFECTED, EXTINCTION_STEP, WALL_STEP = range(5)


class Rates(NamedTuple):
    """Chances in one step, for one cell."""

    pressure: bool
    explicit: bool
    move_across: float  # to one neighbour; under pressure, for each cell that it has fewer
    move_up: float
    capacity: float  # cells on a full site
    growth: float  # for each cell that the site is short of capacity
    infection: float  # for each unit of virus density, or each infected cell if quasi-steady
    lysis: float
    spread: float  # share of a site's virus that goes to one neighbour
    clearance: float
    burst: float  # virus density from one lysed cell
    cutoff: float  # virus densities up to this become zero


class Lattice(NamedTuple):
    """The state of a run. All fields are flat, in one Layout."""

    cells: NDArray[Any]
    uninfected: NDArray[Any]
    virus: NDArray[Any]  # two fields: even steps read the first and write the second
    clocks: NDArray[np.int32]
    links: NDArray[np.int8]  # how many of a site's four neighbours are real sites; 0 outside
    inner: NDArray[np.int8]  # for each block: 1 if all its sites have four links, else 0
    neighbours: NDArray[np.int64]  # for each action, the offset to where the cell ends up
    occupied: Region
    infectious: Region
    generator: NDArray[np.uint64]
    tally: NDArray[np.int64]


class Events(NamedTuple):
    """Room for one step's work. An event's code is 16 * site + action."""

    due: NDArray[np.int64]  # 2^16 * first site + mask, for blocks in which a clock ran out
    queue: NDArray[np.int32]  # a site with a mark to look at, and afterwards that mark's event
    marks: NDArray[np.float64]
    shared: NDArray[np.int32]  # events that several cells of a site may share
    counts: NDArray[Any]
