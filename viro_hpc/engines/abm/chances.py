"""The paper's probabilities for the cells of a site, and binomial draws from them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.abm.lattice import DIE, DIVIDE, EAST, INFECTED, NORTH, Events, Lattice, Rates
from viro_hpc.engines.jit import called, inlined, widen
from viro_hpc.engines.lanes import Lanes, convert, gather, lane, larger
from viro_hpc.engines.random import binomial


class Sites(NamedTuple):
    """Sixteen sites: their cells, and the chance of each action for one of those."""

    uninfected: Lanes
    infected: Lanes
    west: Lanes
    east: Lanes
    south: Lanes
    north: Lanes
    growth: Lanes  # negative where it means death
    infection: Lanes
    lysis: Lanes


@inlined
def _excess(cells: NDArray[Any], here: Lanes, there: Lanes) -> Lanes:
    return convert(larger(here - gather(cells, there), 0), np.float64)


@inlined
def look_at(lattice: Lattice, rates: Rates, virus: NDArray[Any], sites: Lanes) -> Sites:
    """A move into a wall counts here. It is undone when it is applied."""
    cells, uninfected = gather(lattice.cells, sites), gather(lattice.uninfected, sites)
    infected = convert(cells - uninfected, np.float64)
    west = east = convert(rates.move_across, np.float64)
    south = north = convert(rates.move_up, np.float64)
    if rates.pressure:
        across, up = lattice.neighbours[EAST], lattice.neighbours[NORTH]
        west = west * _excess(lattice.cells, cells, sites - across)
        east = east * _excess(lattice.cells, cells, sites + across)
        south = south * _excess(lattice.cells, cells, sites - up)
        north = north * _excess(lattice.cells, cells, sites + up)
    exposure = convert(gather(virus, sites), np.float64) if rates.explicit else infected
    growth = (rates.capacity - convert(cells, np.float64)) * rates.growth
    infection, lysis = exposure * rates.infection, convert(rates.lysis, np.float64)
    return Sites(
        convert(uninfected, np.float64),
        infected,
        west,
        east,
        south,
        north,
        growth,
        infection,
        lysis,
    )


@inlined
def chance_of_acting(sites: Sites) -> tuple[Lanes, Lanes]:
    """For an uninfected cell, and for an infected one."""
    move = sites.west + sites.east + sites.south + sites.north
    return move + larger(sites.growth, 0 - sites.growth) + sites.infection, move + sites.lysis


@called
def _share_out(
    generator: Any, cells: int, chances: tuple[float, ...], code: int, work: Events, count: int
) -> tuple[int, float]:
    """A multinomial draw as a chain of binomials. `code` is that of the first action."""
    acting, total = cells, 0.0
    for action in range(len(chances)):
        rest = 0.0
        for later in range(action, len(chances)):
            rest += abs(chances[later])
        if action == 0:
            acting, total = binomial(generator, cells, rest), rest
        taken = binomial(generator, acting, abs(chances[action]) / rest) if acting else 0
        if taken:
            dies = action == DIVIDE and chances[action] < 0
            work.shared[count], work.counts[count] = code + (DIE if dies else action), taken
            acting, count = acting - taken, count + 1
    return count, total if cells else 0.0


@inlined
def draw_multinomials(
    lattice: Lattice, sites: Sites, place: int, site: int, work: Events, count: int
) -> tuple[int, float]:
    """Add the events of the site in one lane. Also gives the greatest sum of a cell's chances."""
    links, offsets, generator = lattice.links, lattice.neighbours, lattice.generator
    moves = (
        lane(sites.west, place) * (links[site + offsets[0]] > 0),
        lane(sites.east, place) * (links[site + offsets[1]] > 0),
        lane(sites.south, place) * (links[site + offsets[2]] > 0),
        lane(sites.north, place) * (links[site + offsets[3]] > 0),
    )
    cells = widen(lattice.uninfected[site])
    chances = (*moves, lane(sites.growth, place), lane(sites.infection, place))
    count, first = _share_out(generator, cells, chances, 16 * site, work, count)
    cells, chances = lattice.cells[site] - cells, (*moves, 0.0, lane(sites.lysis, place))
    count, second = _share_out(generator, cells, chances, 16 * site + INFECTED, work, count)
    return count, max(first, second)
