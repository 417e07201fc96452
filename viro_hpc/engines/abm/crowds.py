"""The fast draws of crowded blocks: every cell of sixteen sites at once, by binomials."""

import itertools
from typing import Any

from viro_hpc.engines.abm.chances import Sites, Step, any_negative, most_cells
from viro_hpc.engines.abm.fields import release
from viro_hpc.engines.abm.lattice import AT_WALL, CERTAIN, FAULT, Work
from viro_hpc.engines.abm.program import Kind
from viro_hpc.engines.lanes import (
    BIT,
    F64,
    Array,
    Value,
    add_up,
    anywhere,
    bits,
    convert,
    lanes,
    where,
)
from viro_hpc.engines.random import binomials, poissons, uniforms
from viro_hpc.engines.staging import Variable, each_bit, loop, repeat, when

# With no more acting cells on any site, picking an action for each beats a chain of binomials.
_FEW = 30


def _one_by_one(state: Array, acting: Value, chances: list[Value]) -> list[Value]:
    *limits, total = itertools.accumulate(chances)
    below, turn = [Variable(lanes(0, F64)) for _ in limits], Variable(0.0)
    for _ in repeat(lambda: anywhere(acting > turn.value)):
        pick = where(acting > turn.value, uniforms(state) * total, total)
        for count, limit in zip(below, limits, strict=True):
            count.value = where(pick < limit, count.value + 1.0, count.value)
        turn.value += 1.0
    sums: list[Any] = [0.0, *(count.value for count in below), acting]
    return [later - earlier for earlier, later in itertools.pairwise(sums)]


def _by_chain(state: Array, acting: Value, chances: list[Value]) -> list[Value]:
    rests, taken = list(itertools.accumulate(reversed(chances)))[::-1], []
    for chance, rest in zip(chances[:-1], rests, strict=False):
        taken.append(binomials(state, acting, chance / rest))
        acting -= taken[-1]
    return [*taken, acting]


def _draw_kind(step: Step, sites: Sites, kind: Kind, state: Array) -> list[Value]:
    """How many take each action. None moves into a wall."""
    present, chances = sites.present(kind), sites.chances(kind)
    wrong = any_negative(chances)
    for place, action in enumerate(kind.actions):
        allowed = present if action.way is None else present & (sites.links(action.way) > 0)
        chances[place] = where(allowed, abs(chances[place]), 0.0)
    total = add_up(chances)
    fits = total <= (most_cells(step.program) if kind.number is None else CERTAIN)
    taken, acting = [Variable(lanes(0, F64)) for _ in chances], Variable(lanes(0, F64))
    cells = None if kind.number is None else sites[f"density.{kind.number}"]
    with when(faulty := anywhere(present & (wrong | ~fits)), likely=False):
        step.lattice.tally[FAULT] = 1
    with when(anywhere(total > 0.0) & ~faulty):
        acting.value = poissons(state, total) if cells is None else binomials(state, cells, total)
        many = anywhere(acting.value > _FEW)
        for condition, share_out in ((many, _by_chain), (~many, _one_by_one)):
            with when(condition):
                for count, found in zip(
                    taken, share_out(state, acting.value, chances), strict=True
                ):
                    count.value = found
    return [count.value for count in taken]


def draw_blocks(step: Step, work: Work, layer: Value, blocks: Value) -> None:
    """Fill in the flows of a layer's dense blocks, and make their releases."""
    program, state = step.program, step.lattice.generators[layer]
    for index in loop(0, blocks):
        first, flows = work.dense[layer][index], work.flows[layer][index]
        sites, at_wall = step.block(first), lanes(0, BIT)
        net: list[Any] = [lanes(0, F64)] * program.cells
        for kind in program.kinds:
            for action, taken in zip(
                kind.actions, _draw_kind(step, sites, kind, state), strict=True
            ):
                for cell, change in action.changes[: None if action.way is None else 1]:
                    net[cell] += taken * change
                if action.way is not None:
                    flows[kind.number][1 + action.way].store(0, taken)
                if any(cell in program.tumour and change > 0 for cell, change in action.changes):
                    at_wall |= (taken > 0.0) & (sites.links(action.way) < program.ways)
                for field, amount in action.releases:
                    amounts = sites.work_out(amount) * taken
                    for lane in each_bit(bits(taken > 0.0)):
                        release(step, field, layer, first + lane, amounts[lane])
        for cell, change in enumerate(net):
            flows[cell][0].store(0, convert(change, flows.kind))
        with when(anywhere(at_wall), likely=False):
            step.lattice.tally[AT_WALL] = 1
        with when(anywhere(sites.overflowing()), likely=False):
            step.lattice.tally[FAULT] = 1
