"""What the cells of one site do in one step, drawn exactly, and its effect on the lattice."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.abm import region
from viro_hpc.engines.abm.lattice import (
    CELLS,
    DIE,
    DIVIDE,
    EAST,
    INFECT,
    INFECTED,
    LONGEST_CLOCK,
    LYSE,
    NORTH,
    SOUTH,
    TICKS,
    UNINFECTED,
    WEST,
    Events,
    Lattice,
    Rates,
)
from viro_hpc.engines.jit import at, called, inlined
from viro_hpc.engines.lanes import WIDTH
from viro_hpc.engines.random import Generator, binomial, exponential, uniform


def _effects() -> NDArray[np.int8]:
    """For each action: the change in (cells, uninfected) here, then where the cell ends up."""
    effects = np.zeros((16, 4), np.int8)
    effects[WEST : NORTH + 1] = -1, -1, 1, 1
    effects[INFECTED + WEST : INFECTED + NORTH + 1] = -1, 0, 1, 0
    effects[[DIVIDE, DIE, INFECT, LYSE], :2] = (1, 1), (-1, -1), (0, -1), (-1, 0)
    return effects


_EFFECTS = _effects()


class Chances(NamedTuple):
    """Of each action, for one cell of a site. Growth is negative where it means death."""

    west: float
    east: float
    south: float
    north: float
    growth: float
    infection: float
    lysis: float


@inlined
def chances_at(lattice: Lattice, rates: Rates, virus: NDArray[Any], site: int) -> Chances:
    """The paper's probabilities. A move into a wall counts here, and is undone in `apply`."""
    cells, here = lattice.cells, lattice.cells[at(site)]
    west = east = rates.move_across
    south = north = rates.move_up
    if rates.pressure:
        across, up = lattice.neighbours[EAST], lattice.neighbours[NORTH]
        west *= max(here - cells[at(site - across)], 0)
        east *= max(here - cells[at(site + across)], 0)
        south *= max(here - cells[at(site - up)], 0)
        north *= max(here - cells[at(site + up)], 0)
    exposure = virus[at(site)] if rates.explicit else here - lattice.uninfected[at(site)]
    growth = rates.growth * (rates.capacity - here)
    return Chances(west, east, south, north, growth, rates.infection * exposure, rates.lysis)


@inlined
def chance_of_acting(chances: Chances) -> tuple[float, float]:
    """For an uninfected cell, and for an infected one."""
    move = chances.west + chances.east + chances.south + chances.north
    return move + abs(chances.growth) + chances.infection, move + chances.lysis


@inlined
def stretch(chance: float) -> float:
    """The hazard given to a cell: enough that it is marked with more than this chance."""
    return chance * (1.0 + chance)


@inlined
def _chance_of_mark(x: float) -> float:
    """1 - exp(-x), to full precision for the stretch of a cell that is not LIKELY to act."""
    square = x * x
    high = (1 / 120 - x * (1 / 720)) + square * (1 / 5040)
    return x * ((1.0 - 0.5 * x) + square * ((1 / 6 - x * (1 / 24)) + square * high))


@inlined
def _action(chances: Chances, infected: bool, pick: float) -> int:
    """The action in whose share of the unit interval `pick` lies."""
    east = chances.west + chances.east
    south = east + chances.south
    north = south + chances.north
    grown = north + abs(chances.growth) * (not infected)
    last = grown + (chances.lysis if infected else chances.infection)
    action = (pick >= chances.west) + (pick >= east) + (pick >= south) + (pick >= north)
    action += (pick >= grown) + (pick >= last)
    return (
        action + (DIE - DIVIDE) * ((action == DIVIDE) & (chances.growth < 0)) + INFECTED * infected
    )


@inlined
def new_clock(hazard: float) -> np.int32:
    """Whole ticks of an exponential waiting time."""
    return np.int32(min(hazard * TICKS, LONGEST_CLOCK))


@inlined
def draw_from_clock(lattice: Lattice, chances: Chances, site: int, out: Events, count: int) -> int:
    """Lay the cells' stretches end to end and follow a Poisson process along them.

    The clock is the first mark. Each marked cell acts with the chance that makes its own exact.
    """
    generator = lattice.generator
    if_uninfected, if_infected = chance_of_acting(chances)
    each_uninfected, each_infected = stretch(if_uninfected), stretch(if_infected)
    uninfected = lattice.uninfected[at(site)]
    boundary = uninfected * each_uninfected
    end = boundary + (lattice.cells[at(site)] - uninfected) * each_infected
    mark = (lattice.clocks[at(site)] + uniform(generator)) * (1 / TICKS)
    if mark >= end:  # only the sweep's bound was reached, which says too much about this clock
        mark = end + exponential(generator)
    while mark < end:
        infected = mark >= boundary
        start, each = boundary * infected, each_infected if infected else each_uninfected
        action = _action(chances, infected, uniform(generator) * _chance_of_mark(each))
        out.codes[at(count)], out.counts[at(count)] = 16 * site + action, 1
        count += 1
        passed = np.floor((mark - start) / each) + 1.0
        mark = start + passed * each + exponential(generator)
    lattice.clocks[at(site)] = new_clock(mark - end)
    return count


@inlined
def without_walls(lattice: Lattice, chances: Chances, site: int) -> Chances:
    """The chances with no moves into a wall."""
    links, offset = lattice.links, lattice.neighbours
    return Chances(
        chances.west * (links[site + offset[WEST]] > 0),
        chances.east * (links[site + offset[EAST]] > 0),
        chances.south * (links[site + offset[SOUTH]] > 0),
        chances.north * (links[site + offset[NORTH]] > 0),
        chances.growth,
        chances.infection,
        chances.lysis,
    )


@called
def draw_multinomial(
    generator: Generator, chances: Chances, cells: int, code: int, out: Events, count: int
) -> int:
    """Share out the actions of cells of one kind. `code` is that of their first action."""
    infected = (code & INFECTED) > 0
    growth, last = (0.0, chances.lysis) if infected else (abs(chances.growth), chances.infection)
    shares = (chances.west, chances.east, chances.south, chances.north, growth, last)
    acting = binomial(generator, cells, chance_of_acting(chances)[1 if infected else 0])
    for action in range(len(shares)):
        rest = 0.0
        for later in range(action, len(shares)):
            rest += shares[later]
        taken = binomial(generator, acting, shares[action] / rest) if acting else 0
        if taken:
            dies = action == DIVIDE and chances.growth < 0
            out.codes[count], out.counts[count] = code + (DIE if dies else action), taken
            acting, count = acting - taken, count + 1
    return count


@inlined
def apply(lattice: Lattice, rates: Rates, virus: NDArray[Any], events: Events, count: int) -> bool:
    """Carry out a step's events. True if one of them leaves a cell beside a wall."""
    up, fewest_links, cells, uninfected = lattice.neighbours[NORTH], 4, 0, 0
    for index in range(count):
        code, times = events.codes[at(index)], events.counts[at(index)]
        site, action = code >> 4, code & 15
        target = site + lattice.neighbours[action]
        links = lattice.links[at(target)]
        fewest_links = min(fewest_links, links)
        target = target if links else site
        effect = _EFFECTS[action]
        lattice.cells[at(site)] += effect[0] * times
        lattice.uninfected[at(site)] += effect[1] * times
        lattice.cells[at(target)] += effect[2] * times
        lattice.uninfected[at(target)] += effect[3] * times
        cells += (effect[0] + effect[2]) * times
        uninfected += (effect[1] + effect[3]) * times
        if lattice.occupied.levels[at(target) // at(WIDTH)] != region.IN_USE:
            region.use(lattice.occupied, target // WIDTH, up, False)
        if action == LYSE and rates.explicit:
            virus[at(site)] += rates.burst * times
            if lattice.infectious.levels[at(site) // at(WIDTH)] != region.IN_USE:
                region.use(lattice.infectious, site // WIDTH, up, True)
    lattice.tally[CELLS] += cells
    lattice.tally[UNINFECTED] += uninfected
    return fewest_links < 4
