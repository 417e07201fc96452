"""The agent model's time step, and the other entry points into its compiled code."""

import numpy as np

from viro_hpc.engines.abm import draws, effects, region
from viro_hpc.engines.abm.lattice import (
    CELLS,
    EXTINCTION_STEP,
    NORTH,
    STEP,
    UNINFECTED,
    WALL_STEP,
    Events,
    Lattice,
    Rates,
)
from viro_hpc.engines.abm.sweeps import run_clocks, spread_virus
from viro_hpc.engines.jit import at, inlined, kernel
from viro_hpc.engines.lanes import WIDTH, convert, lane, load, store
from viro_hpc.engines.random import exponentials

_PRUNE_EVERY = 128
# Chances that are meant to sum to exactly 1 may pass it by rounding.
CERTAIN = 1 + 1e-12


@inlined
def _virus_total(lattice: Lattice) -> float:
    virus, sums = lattice.virus[lattice.tally[STEP] & 1], convert(0, np.float64)
    for index in range(lattice.infectious.size[0]):
        first = lattice.infectious.blocks[at(index)] * WIDTH
        sums = sums + convert(load(virus, first), np.float64)
    total = 0.0
    for index in range(WIDTH):
        total += lane(sums, index)
    return total


@kernel
def advance(lattice: Lattice, rates: Rates, work: Events, last: int) -> tuple[float, float]:
    """Take steps up to number `last`, or stop before one in which a cell's chances pass 1.

    Gives that sum of chances (else 0), and the sum of the virus densities.
    """
    tally, up = lattice.tally, lattice.neighbours[NORTH]
    while tally[STEP] < last and (tally[CELLS] or lattice.infectious.size[0]):
        step = tally[STEP]
        virus, after = lattice.virus[step & 1], lattice.virus[~step & 1]
        if step % _PRUNE_EVERY == 0:
            region.prune_empty(lattice.occupied, lattice.cells)
            region.prune(lattice.infectious, virus, after, up)
        due = run_clocks(lattice, rates, virus, work.due)
        single, shared, greatest = draws.draw_events(lattice, rates, virus, work, due)
        if greatest > CERTAIN:
            return greatest, 0.0
        spread_virus(lattice, rates, virus, after)
        at_wall = effects.apply(lattice, rates, after, work, (single, shared))
        region.put_in_order(lattice.occupied)
        region.put_in_order(lattice.infectious)
        tally[STEP] = step + 1
        if tally[UNINFECTED] == 0 and tally[EXTINCTION_STEP] < 0:
            tally[EXTINCTION_STEP] = step + 1
        if at_wall and tally[WALL_STEP] < 0:
            tally[WALL_STEP] = step + 1
    tally[STEP] = max(tally[STEP], last)
    return 0.0, _virus_total(lattice)


@kernel
def prepare(lattice: Lattice, wind_clocks: bool) -> None:
    """Fit the regions to fields that were set from outside, and start the clocks if asked."""
    up = lattice.neighbours[NORTH]
    region.cover(lattice.occupied, lattice.cells, up, False)
    region.cover(lattice.infectious, lattice.virus[lattice.tally[STEP] & 1], up, True)
    if wind_clocks:
        for first in range(0, lattice.clocks.size, WIDTH):
            store(lattice.clocks, first, draws.new_clocks(exponentials(lattice.generator)))
