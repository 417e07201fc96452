"""The two passes over the lattice that every step makes, sixteen sites at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.abm import region
from viro_hpc.engines.abm.lattice import CROWDED, EAST, LIKELY, NORTH, TICKS, Lattice, Rates
from viro_hpc.engines.jit import at, inlined, widen
from viro_hpc.engines.lanes import WIDTH, Lanes, bits, convert, larger, load, smaller, store, where

# Single precision errs by less than this in the few operations that make a bound.
_MARGIN = 2.0**-18
# For each byte, the places of its set bits and their number.
_PLACES = np.array(
    [sorted(range(WIDTH), key=lambda place: not byte >> place & 1) for byte in range(256)], np.int8
).ravel()
_SET_BITS = np.array([byte.bit_count() for byte in range(256)], np.uint8)


@inlined
def _move_bound(cells: NDArray[Any], rates: Rates, first: int, across: int, up: int) -> Lanes:
    if not rates.pressure:
        return convert(2 * (rates.move_across + rates.move_up), np.float32)
    here = load(cells, first)
    excess = larger(here - load(cells, first - across), 0)
    excess = excess + larger(here - load(cells, first + across), 0)
    excess = excess + larger(here - load(cells, first - up), 0)
    excess = excess + larger(here - load(cells, first + up), 0)
    return convert(excess, np.float32) * rates.move_across


@inlined
def _list_sites(due: NDArray[np.int32], count: int, first: int, mask: int) -> int:
    """Append the sites of a mask without a branch, which the CPU could not predict."""
    for half in (0, 8):
        byte = mask >> half & 255
        store(due, count, convert(load(_PLACES, byte * WIDTH), np.int32) + (first + half))
        count += _SET_BITS[at(byte)]
    return count


@inlined
def run_clocks(lattice: Lattice, rates: Rates, virus: NDArray[Any], due: NDArray[np.int32]) -> int:
    """Run each clock down by a bound on its site's hazard. List the sites where it is too short."""
    across, up, count = lattice.neighbours[EAST], lattice.neighbours[NORTH], 0
    for index in range(lattice.occupied.size[0]):
        first = lattice.occupied.blocks[at(index)] * WIDTH
        cells, uninfected = load(lattice.cells, first), load(lattice.uninfected, first)
        infected = convert(cells - uninfected, np.float32)
        exposure = convert(load(virus, first), np.float32) if rates.explicit else infected
        room = rates.capacity - convert(cells, np.float32)
        move = _move_bound(lattice.cells, rates, first, across, up)

        growth = (larger(room, 0 - room) + rates.capacity * _MARGIN) * rates.growth
        if_uninfected = move + growth + exposure * rates.infection
        if_infected = move + rates.lysis
        greatest = larger(if_uninfected, if_infected)
        hazard = convert(uninfected, np.float32) * if_uninfected + infected * if_infected
        hazard = hazard * (greatest + (1 + _MARGIN))

        clocks = load(lattice.clocks, first)
        left = clocks - convert(smaller(hazard, CROWDED) * TICKS, np.int32) - 1
        forced = (hazard > CROWDED * (1 - _MARGIN)) | (greatest > LIKELY * (1 - _MARGIN))
        occupied = cells > 0
        waiting = occupied & (left > -1)
        fired = occupied & ((left < 0) | forced)
        store(lattice.clocks, first, where(fired, clocks, where(waiting, left, clocks)))
        count = _list_sites(due, count, first, bits(fired))
    return count


@inlined
def spread_virus(lattice: Lattice, rates: Rates, virus: NDArray[Any], after: NDArray[Any]) -> None:
    """One explicit step of diffusion and clearance. Sites outside the walls hold none."""
    across, up = lattice.neighbours[EAST], lattice.neighbours[NORTH]
    infectious = lattice.infectious
    for index in range(infectious.size[0]):
        block = infectious.blocks[at(index)]
        first = block * WIDTH
        here = load(virus, first)
        links = convert(load(lattice.links, first), virus.dtype)
        around = load(virus, first - across) + load(virus, first + across)
        around = around + (load(virus, first - up) + load(virus, first + up))
        new = here + ((around - links * here) * rates.spread - here * rates.clearance)
        kept = (new > rates.cutoff) & (links > 0)
        store(after, first, where(kept, new, 0))
        if bits(kept) * (infectious.levels[at(block)] - region.IN_USE):
            region.use(infectious, widen(block), up, True)
