"""The agent model's time step, and the other entry points into its compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.abm import events, region
from viro_hpc.engines.abm.lattice import (
    CELLS,
    CROWDED,
    EXTINCTION_STEP,
    INFECTED,
    LIKELY,
    NORTH,
    STEP,
    UNINFECTED,
    WALL_STEP,
    Events,
    Lattice,
    Rates,
)
from viro_hpc.engines.abm.sweeps import run_clocks, spread_virus
from viro_hpc.engines.jit import at, inlined, kernel, widen
from viro_hpc.engines.lanes import WIDTH, convert, lane, load
from viro_hpc.engines.random import exponential

_PRUNE_EVERY = 128
# Chances that are meant to sum to exactly 1 may pass it by rounding.
CERTAIN = 1 + 1e-12


@inlined
def _draw_events(
    lattice: Lattice, rates: Rates, virus: NDArray[Any], work: Events
) -> tuple[int, float]:
    """The number of this step's events, and the largest sum of a cell's chances past LIKELY."""
    count, greatest = 0, 0.0
    for index in range(run_clocks(lattice, rates, virus, work.due)):
        site = widen(work.due[at(index)])
        chances = events.chances_at(lattice, rates, virus, site)
        if_uninfected, if_infected = events.chance_of_acting(chances)
        uninfected = widen(lattice.uninfected[at(site)])
        infected = lattice.cells[at(site)] - uninfected
        expected = uninfected * if_uninfected + infected * if_infected
        if (expected <= CROWDED) & (max(if_uninfected, if_infected) <= LIKELY):
            count = events.draw_from_clock(lattice, chances, site, work, count)
            continue
        chances = events.without_walls(lattice, chances, site)
        if_uninfected, if_infected = events.chance_of_acting(chances)
        greatest = max(greatest, if_uninfected * (uninfected > 0), if_infected * (infected > 0))
        for cells, code in ((uninfected, 16 * site), (infected, 16 * site + INFECTED)):
            count = events.draw_multinomial(lattice.generator, chances, cells, code, work, count)
    return count, greatest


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
        count, greatest = _draw_events(lattice, rates, virus, work)
        if greatest > CERTAIN:
            return greatest, 0.0
        spread_virus(lattice, rates, virus, after)
        at_wall = events.apply(lattice, rates, after, work, count)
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
        for site in range(lattice.links.size):
            if lattice.links[site]:
                lattice.clocks[site] = events.new_clock(exponential(lattice.generator))
