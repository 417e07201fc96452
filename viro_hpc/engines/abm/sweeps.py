"""The two passes over the lattice that every step makes, sixteen sites at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.abm import region
from viro_hpc.engines.abm.lattice import (
    CROWDED,
    LIKELY,
    LONGEST_CLOCK,
    NORTH,
    TICKS,
    Lattice,
    Rates,
)
from viro_hpc.engines.jit import at, inlined, widen
from viro_hpc.engines.lanes import (
    WIDTH,
    Lanes,
    beside,
    bits,
    convert,
    larger,
    load,
    smaller,
    store,
    where,
)

# Single precision errs by less than this in the few operations that make a bound.
_MARGIN = 2.0**-18
# Ticks for each unit of chance: enough for the stretch of any cell that is not LIKELY to act.
_SCALE = TICKS * (1 + LIKELY + _MARGIN)


@inlined
def _excess(cells: NDArray[Any], first: int, up: int) -> Lanes:
    """The sum over its neighbours of how many more cells a site has."""
    here, (west, east) = load(cells, first), beside(cells, first)
    across = smaller(here, west) + smaller(here, east)
    upright = smaller(here, load(cells, first - up)) + smaller(here, load(cells, first + up))
    return convert((here << 2) - (across + upright), np.float32)


@inlined
def run_clocks(lattice: Lattice, rates: Rates, virus: NDArray[Any], due: NDArray[np.int64]) -> int:
    """Run each clock down by a bound on its site's hazard. List the blocks where one is too short.

    A site that needs binomial draws is always due, so that its clock says nothing about it.
    """
    up, count = lattice.neighbours[NORTH], 0
    per_room, per_exposure = rates.growth * _SCALE, rates.infection * _SCALE
    # For any cell: its moves if undirected, the rounding of its growth, and that of the ticks.
    least = 0.0 if rates.pressure else 2 * (rates.move_across + rates.move_up) * _SCALE
    least += rates.capacity * _MARGIN * per_room + 1
    likely = (LIKELY * (1 - _MARGIN) - rates.lysis) * _SCALE
    for index in range(lattice.occupied.size[0]):
        first = lattice.occupied.blocks[at(index)] * WIDTH
        cells, uninfected = load(lattice.cells, first), load(lattice.uninfected, first)
        infected = convert(cells - uninfected, np.float32)
        exposure = convert(load(virus, first), np.float32) if rates.explicit else infected
        room = rates.capacity - convert(cells, np.float32)
        move = convert(least, np.float32)
        if rates.pressure:
            move = move + _excess(lattice.cells, first, up) * (rates.move_across * _SCALE)
        each = move + larger(room, 0 - room) * per_room + exposure * per_exposure
        hazard = convert(uninfected, np.float32) * each + infected * (move + rates.lysis * _SCALE)

        forced = (hazard > CROWDED * TICKS) | ((each > likely) & (cells > 0))
        ticks = where(forced, LONGEST_CLOCK + 1, convert(hazard, np.int32))
        clocks = load(lattice.clocks, first)
        fired = clocks < ticks
        store(lattice.clocks, first, where(fired, clocks, clocks - ticks))
        due[at(count)] = first << WIDTH | bits(fired)
        count += bits(fired) > 0  # a branch here could not be predicted
    return count


@inlined
def _diffused(virus: NDArray[Any], rates: Rates, first: int, up: int, links: Lanes) -> Lanes:
    here, (west, east) = load(virus, first), beside(virus, first)
    around = (west + east) + (load(virus, first - up) + load(virus, first + up))
    return here + ((around - links * here) * rates.spread - here * rates.clearance)


@inlined
def spread_virus(lattice: Lattice, rates: Rates, virus: NDArray[Any], after: NDArray[Any]) -> None:
    """One explicit step of diffusion and clearance. Sites outside the walls hold none."""
    up, infectious = lattice.neighbours[NORTH], lattice.infectious
    for index in range(infectious.size[0]):
        block = infectious.blocks[at(index)]
        first, level = block * WIDTH, infectious.levels[at(block)]
        if level * lattice.inner[at(block)] == region.IN_USE:  # the same sums with less to check
            new = _diffused(virus, rates, first, up, convert(4, virus.dtype))
            store(after, first, where(new > rates.cutoff, new, 0))
            continue
        links = convert(load(lattice.links, first), virus.dtype)
        new = _diffused(virus, rates, first, up, links)
        kept = (new > rates.cutoff) & (links > 0)
        store(after, first, where(kept, new, 0))
        if level != region.IN_USE and bits(kept):
            region.use(infectious, widen(block), up, True)
