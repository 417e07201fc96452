"""A step's events, drawn exactly at the sites whose clocks ran out, sixteen at a time.

Each cell of a site has a stretch of hazard, and the stretches lie end to end. A Poisson process
marks that line, and the site's clock is its first mark. A marked cell acts with the chance that
makes its own exact, and the search goes on from the end of its stretch.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from viro_hpc.engines.abm import lattice as kinds
from viro_hpc.engines.abm.chances import Sites, chance_of_acting, draw_multinomials, look_at
from viro_hpc.engines.abm.lattice import CROWDED, LIKELY, TICKS, Events, Lattice, Rates
from viro_hpc.engines.jit import at, inlined, widen
from viro_hpc.engines.lanes import (
    WIDTH,
    Lanes,
    bits,
    convert,
    gather,
    lane,
    larger,
    load,
    smaller,
    store,
    where,
)
from viro_hpc.engines.random import Generator, exponentials, uniforms

_LANES = np.arange(WIDTH, dtype=np.int32)
# For each byte, the places of its set bits and their number.
_PLACES = np.array(
    [sorted(range(WIDTH), key=lambda place: not byte >> place & 1) for byte in range(256)], np.int8
).ravel()
_SET_BITS = np.array([byte.bit_count() for byte in range(256)], np.uint8)


@inlined
def new_clocks(hazard: Lanes) -> Lanes:
    """Whole ticks of exponential waiting times."""
    return convert(smaller(larger(hazard * TICKS, 0), kinds.LONGEST_CLOCK), np.int32)


@inlined
def _queued_sites(work: Events, head: int, tail: int) -> Lanes:
    """Lanes past the end of the queue repeat its first site, so that they are safe to read."""
    return where(load(_LANES, 0) < tail - head, load(work.queue, head), work.queue[at(head)])


@inlined
def _queue_first_marks(lattice: Lattice, work: Events, due: int) -> int:
    tail = 0
    for index in range(due):
        first, mask = work.due[at(index)] >> WIDTH, work.due[at(index)]
        for half in (0, 8):
            byte = mask >> half & 255
            store(work.queue, tail, convert(load(_PLACES, byte * WIDTH), np.int32) + (first + half))
            tail += _SET_BITS[at(byte)]
    for head in range(0, tail, WIDTH):
        ticks = convert(gather(lattice.clocks, _queued_sites(work, head, tail)), np.float64)
        store(work.marks, head, (ticks + uniforms(lattice.generator)) * (1 / TICKS))
    return tail


@inlined
def _chance_of_mark(x: Lanes) -> Lanes:
    """1 - exp(-x), to full precision for the stretch of a cell that is not LIKELY to act."""
    square = x * x
    high = (1 / 120 - x * (1 / 720)) + square * (1 / 5040)
    return x * ((1.0 - x * 0.5) + square * ((1 / 6 - x * (1 / 24)) + square * high))


@inlined
def _actions(sites: Sites, healthy: Lanes, pick: Lanes) -> Lanes:
    """The action in whose share of the unit interval `pick` lies."""
    east = sites.west + sites.east
    south = east + sites.south
    north = south + sites.north
    grown = where(healthy, north + larger(sites.growth, 0 - sites.growth), north)
    last = grown + where(healthy, sites.infection, sites.lysis)
    action = where(pick < last, kinds.INFECT, convert(kinds.NOTHING, np.int32))
    action = where(pick < grown, kinds.DIVIDE, action)
    action = where((pick < grown) & (sites.growth < 0), kinds.DIE, action)
    action = where(pick < south, kinds.SOUTH, where(pick < north, kinds.NORTH, action))
    action = where(pick < sites.west, kinds.WEST, where(pick < east, kinds.EAST, action))
    return where(healthy, action, action + kinds.INFECTED)


@inlined
def _follow(generator: Generator, sites: Sites, mark: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The marked cell's action, the next mark, the line's end, and where binomials are needed."""
    if_uninfected, if_infected = chance_of_acting(sites)
    expected = sites.uninfected * if_uninfected + sites.infected * if_infected
    crowded = (expected > CROWDED) | (larger(if_uninfected, if_infected) > LIKELY)
    # With these stretches, a cell is marked a little more often than it should act.
    each_uninfected, each_infected = (
        if_uninfected * (if_uninfected + 1),
        if_infected * (if_infected + 1),
    )
    boundary = sites.uninfected * each_uninfected
    end = where(crowded, 0, boundary + sites.infected * each_infected)

    hit, healthy = mark < end, mark < boundary
    start, each = where(healthy, 0, boundary), where(healthy, each_uninfected, each_infected)
    action = _actions(sites, healthy, uniforms(generator) * _chance_of_mark(each))
    passed = convert(convert(where(hit, (mark - start) / each, 0), np.int64), np.float64) + 1
    # A mark past the end fell in the slack of the sweep's bound. That clock is drawn afresh.
    following = where(hit, start + passed * each, end) + exponentials(generator)
    return where(hit, action, kinds.NOTHING), following, end, crowded


@inlined
def draw_events(
    lattice: Lattice, rates: Rates, virus: NDArray[Any], work: Events, due: int
) -> tuple[int, int, float]:
    """How many single and shared events there are, and the greatest sum of chances past LIKELY."""
    head, tail, shared, greatest = 0, _queue_first_marks(lattice, work, due), 0, 0.0
    while head < tail:
        count, indices = min(WIDTH, tail - head), _queued_sites(work, head, tail)
        sites = look_at(lattice, rates, virus, indices)
        action, following, end, crowded = _follow(lattice.generator, sites, load(work.marks, head))
        store(work.queue, head, indices * 16 + action)
        clocks = new_clocks(following - end)
        for place in range(WIDTH):
            if place < count:
                lattice.clocks[at(lane(indices, place))] = lane(clocks, place)
        live = (1 << count) - 1
        again, crowds = bits(following < end) & live, bits(crowded) & live
        while again:
            place, again = trailing_zeros(again), again & (again - 1)
            work.queue[at(tail)], work.marks[at(tail)] = (
                lane(indices, place),
                lane(following, place),
            )
            tail += 1
        while crowds:
            place, crowds = trailing_zeros(crowds), crowds & (crowds - 1)
            site = widen(lane(indices, place))
            shared, chance = draw_multinomials(lattice, sites, place, site, work, shared)
            greatest = max(greatest, chance)
        head += count
    return tail, shared, greatest
