"""What events do to the lattice. They are applied once all are drawn, so all saw the same state."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.abm import lattice as kinds
from viro_hpc.engines.abm import region
from viro_hpc.engines.abm.lattice import INFECTED, LYSE, NORTH, WEST, Events, Lattice, Rates
from viro_hpc.engines.jit import at, inlined, widen
from viro_hpc.engines.lanes import WIDTH


def _effects() -> NDArray[np.int8]:
    """For each action: the change in (cells, uninfected) here, then where the cell ends up."""
    effects = np.zeros((16, 4), np.int8)
    effects[WEST : NORTH + 1] = -1, -1, 1, 1
    effects[INFECTED + WEST : INFECTED + NORTH + 1] = -1, 0, 1, 0
    effects[[kinds.DIVIDE, kinds.DIE, kinds.INFECT, LYSE], :2] = (1, 1), (-1, -1), (0, -1), (-1, 0)
    return effects


_EFFECTS = _effects()


@inlined
def _carry_out(
    lattice: Lattice, rates: Rates, virus: NDArray[Any], code: int, times: int
) -> tuple[int, int, bool]:
    """The change in cells and in uninfected cells, and whether they end up beside a wall."""
    site, action = code >> 4, code & 15
    target = site + lattice.neighbours[action]
    links = lattice.links[at(target)]
    target = target if links else site
    effect = _EFFECTS[action]
    lattice.cells[at(site)] += effect[0] * times
    lattice.uninfected[at(site)] += effect[1] * times
    lattice.cells[at(target)] += effect[2] * times
    lattice.uninfected[at(target)] += effect[3] * times
    if lattice.occupied.levels[at(target) // at(WIDTH)] != region.IN_USE:
        region.use(lattice.occupied, target // WIDTH, lattice.neighbours[NORTH], False)
    if action == LYSE and rates.explicit:
        virus[at(site)] += rates.burst * times
        if lattice.infectious.levels[at(site) // at(WIDTH)] != region.IN_USE:
            region.use(lattice.infectious, site // WIDTH, lattice.neighbours[NORTH], True)
    return (effect[0] + effect[2]) * times, (effect[1] + effect[3]) * times, links < 4


@inlined
def apply(
    lattice: Lattice, rates: Rates, virus: NDArray[Any], work: Events, counts: tuple[int, int]
) -> bool:
    """Carry out so many single and shared events. True if one leaves a cell beside a wall."""
    cells, uninfected, at_wall = 0, 0, False
    for index in range(counts[0]):
        change = _carry_out(lattice, rates, virus, widen(work.queue[at(index)]), widen(1))
        cells, uninfected, at_wall = cells + change[0], uninfected + change[1], at_wall | change[2]
    for index in range(counts[1]):
        code, times = widen(work.shared[index]), widen(work.counts[index])
        change = _carry_out(lattice, rates, virus, code, times)
        cells, uninfected, at_wall = cells + change[0], uninfected + change[1], at_wall | change[2]
    lattice.tally[kinds.CELLS] += cells
    lattice.tally[kinds.UNINFECTED] += uninfected
    return at_wall
