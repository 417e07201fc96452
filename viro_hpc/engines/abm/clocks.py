"""The pass over the occupied blocks that runs their clocks down."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from viro_hpc.engines.abm.chances import Sites, Step, any_negative
from viro_hpc.engines.abm.lattice import (
    CROWDED,
    CROWDED_BLOCK,
    LIKELY,
    LIKELY_TUNED,
    LONGEST_CLOCK,
    TICKS,
    Lattice,
    Work,
)
from viro_hpc.engines.abm.program import ALL_WAYS, Tuned
from viro_hpc.engines.lanes import (
    F32,
    F64,
    I32,
    WIDTH,
    Value,
    add_up,
    anywhere,
    at_most,
    bits,
    convert,
    lanes,
    larger,
    narrowed,
    smaller,
    where,
)
from viro_hpc.engines.random import exponentials
from viro_hpc.engines.staging import Variable, doubles_in_a_register, loop, staged, when

# Single precision errs by less than this in the few operations that make the tuned bound.
_MARGIN = 2.0**-18
# Ticks for each unit of chance: enough for the stretch of any cell that is not likely to act.
_SCALE = TICKS * (1 + LIKELY_TUNED + _MARGIN)

# Gives, in ticks, at least each site's hazard, and where a clock will not do for another reason.
Bound = Callable[[Sites], tuple[Value, Value]]


def new_clocks(hazard: Value) -> Value:
    """Whole ticks of exponential waiting times."""
    return convert(smaller(larger(hazard * TICKS, 0), LONGEST_CLOCK), I32)


@staged()
def wind_clocks(lattice: Lattice, layer: Any, start: Any, stop: Any) -> None:
    for first in loop(start, stop, WIDTH):
        lattice.clocks.store(first, new_clocks(exponentials(lattice.generators[layer])))


def _tuned_bound(step: Step, tuned: Tuned) -> Bound:
    """The paper's rules in single precision. Its arithmetic is part of format 1."""
    moves = [step.uniform.work_out(each) for each in tuned.move]
    capacity, growth, infection, lysis = map(step.uniform.work_out, tuned[2:])
    per_room, per_exposure = growth * _SCALE, infection * _SCALE
    # For any cell: its moves if undirected, the rounding of its growth, and that of the ticks.
    least = capacity * _MARGIN * per_room + 1
    least = least if tuned.pressure else 2 * add_up(moves) * _SCALE + least
    likely = (LIKELY_TUNED * (1 - _MARGIN) - lysis) * _SCALE

    def bound(sites: Sites) -> tuple[Value, Value]:
        cells, uninfected, infected = sites.crowd(), *(convert(sites.count(n), F32) for n in (0, 1))
        exposure = convert(sites.field(0), F32) if step.program.fields else infected
        move = lanes(least, F32)
        if tuned.pressure:
            move += convert(sites.excess(ALL_WAYS), F32) * (moves[0] * _SCALE)
        each = move + abs(capacity - convert(cells, F32)) * per_room + exposure * per_exposure
        return uninfected * each + infected * (move + lysis * _SCALE), each > likely

    return bound


def _declared_bound(step: Step) -> Bound:
    """Any rules, by the arithmetic of the draws themselves. Only the sums are in another order."""

    def bound(sites: Sites) -> tuple[Value, Value]:
        hazard, unfit = lanes(0, F64), sites.overflowing()
        for place, kind in enumerate(step.program.kinds):
            rules = [each for each in kind.actions if each.way is None and each.chance != 0]
            rates = [sites.work_out(each.chance) for each in rules]
            signed = [rate for rate, each in zip(rates, rules, strict=True) if not each.divides]
            sizes = [
                abs(rate) if each.divides else rate for rate, each in zip(rates, rules, strict=True)
            ]
            if kind.moving != 0:
                sizes.append(sites.work_out(kind.moving))
                signed.append(sites.work_out(kind.least_move))
            chance, present = add_up(sorted(sizes, key=lambda each: each.many)), sites.present(kind)
            if kind.number is None:
                own, wrong = chance, any_negative(signed)
            else:
                own = sites[f"density.{kind.number}"] * (chance * (chance + 1))
                wrong = any_negative(signed) | (chance > LIKELY)
            own = where(present, own, 0.0)
            hazard, unfit = hazard + own if place else own, unfit | (present & wrong)
        # Any hazard gets a tick more than its whole ticks, which covers the order of the sums.
        return where(hazard == 0.0, 0.0, hazard * TICKS + 1.001), unfit

    return bound


def run_clocks(step: Step, work: Work, layer: Value) -> tuple[Value, Value]:
    """Run each clock down by a bound on its site's hazard. Counts the due and the dense blocks.

    A clock says nothing about a site that needs binomial draws: with the original draws such a site
    is always due, and with the fast ones its whole block is dense and keeps its clocks.
    """
    program, lattice = step.program, step.lattice
    bound = _tuned_bound(step, program.tuned) if program.tuned else _declared_bound(step)
    blocks, due, dense = lattice.occupied.blocks[layer], work.due[layer], work.dense[layer]
    due_count, dense_count = Variable(0), Variable(0)
    width = 2 * doubles_in_a_register()  # masks that span registers are slow to combine
    limit = (CROWDED if program.original else CROWDED_BLOCK) * TICKS

    def run_down(first: Value, ticks: list[Value]) -> None:
        fired = []
        for place, each in zip(range(0, WIDTH, width), ticks, strict=True):
            clocks = lattice.clocks.load(first + place)
            lattice.clocks.store(first + place, at_most(clocks - each, clocks))
            fired.append(bits(clocks - each < 0) << place)
        due[due_count.value] = first << WIDTH | (mask := functools.reduce(operator.or_, fired))
        due_count.value += mask != 0  # a branch here could not be predicted

    for index in loop(0, lattice.occupied.size[layer][0]):
        first = blocks[index] * WIDTH
        with narrowed(width):
            parts = [step.block(first + place) for place in range(0, WIDTH, width)]
            bounds = [*map(bound, parts)]
            unfit = [~(hazard <= limit) | each for hazard, each in bounds]
            ticks = [convert(hazard, I32) for hazard, _ in bounds]
            with when(~(special := anywhere(functools.reduce(operator.or_, unfit))), likely=True):
                run_down(first, ticks)
            with when(special, likely=False):
                if program.original:
                    always = (
                        each & (part.crowd() > 0) for each, part in zip(unfit, parts, strict=True)
                    )
                    pairs = zip(always, ticks, strict=True)
                    run_down(first, [where(each, LONGEST_CLOCK + 1, own) for each, own in pairs])
                else:
                    dense[dense_count.value] = first
                    dense_count.value += 1
    return due_count.value, dense_count.value
