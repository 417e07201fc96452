"""What events do to the cells. They are applied once all are drawn, so all saw the same state."""

import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.abm.chances import Step
from viro_hpc.engines.abm.lattice import (
    AT_WALL,
    DENSE,
    GAINS,
    RISING,
    SHARED,
    SINGLE,
    SINKING,
    Work,
)
from viro_hpc.engines.abm.program import Program
from viro_hpc.engines.lanes import I64, WIDTH, Value, across, anywhere, convert, lanes, where
from viro_hpc.engines.layout import Layout
from viro_hpc.engines.staging import Variable, loop, when

# Places in an action's row of effects: the way to its target, its layers up, whether it brings a
# tumour cell there, and the crowd's change at the site and at the target. Then come each kind's
# gain, and pairs of a kind's start and its change: the first at the target, the rest at the site.
_OFFSET, _CLIMB, _TUMOUR, _CROWD_HERE, _CROWD_THERE, _GAINS = range(6)
_BELOW, _ABOVE = 4, 5


def _pairs(program: Program) -> int:
    return max(len(action.changes) for action in program.actions)


def table_of_effects(program: Program, layout: Layout) -> NDArray[np.int32]:
    actions, start = program.actions, _GAINS + program.cells
    table = np.zeros((len(actions), start + 2 * _pairs(program)), np.int32)
    for row, action in zip(table, actions, strict=True):
        if action.way is not None:
            row[_OFFSET] = layout.frame.offsets(program.ways)[action.way]
            row[_CLIMB] = {_BELOW: -1, _ABOVE: 1}.get(action.way, 0)
        for place, (kind, change) in enumerate(reversed(action.changes)):
            row[start + 2 * place : start + 2 * place + 2] = kind * layout.size, change
            row[_GAINS + kind] += change
            row[_CROWD_HERE if place else _CROWD_THERE] += change * (kind in program.crowd)
            row[_TUMOUR] |= kind in program.tumour and change > 0
    return table


class _Layer:
    """Changes to one layer's cells, and the tally of them."""

    def __init__(self, step: Step, layer: Value) -> None:
        self._program, self._lattice, self._layer, self._step = (
            step.program,
            step.lattice,
            layer,
            step,
        )
        self._cells = step.lattice.cells.after(0)
        self._crowd = step.lattice.cells[step.program.cells]
        self.gains = [Variable(0) for _ in range(step.program.cells)]
        self.at_wall = Variable(0)

    def _occupy(self, block: Value, needed: Any = True) -> None:
        occupied = self._lattice.occupied
        with when(occupied.unlisted[block] != 0, likely=False), when(convert(needed, I64) != 0):
            size = occupied.size[self._layer]
            occupied.unlisted[block], occupied.blocks[self._layer][size[0]] = 0, block
            size[0] += 1

    def _arrive(self, effect: Any, target: Value, times: Any) -> None:
        start = _GAINS + self._program.cells
        self._cells[effect[start] + target] += effect[start + 1] * times
        if self._program.keeps_crowd:
            self._crowd[target] += effect[_CROWD_THERE] * times
        self._occupy(target // WIDTH)

    def carry_out(self, site: Value, code: Value, times: Any) -> None:
        """A move into a wall is undone. One into another layer is left for that to complete."""
        program, effect = self._program, self._lattice.effects[code]
        links = self._lattice.links[site + effect[_OFFSET]]
        stays, arriving = links == 0, times
        self.at_wall.value |= effect[_TUMOUR] & (links < program.ways)
        if program.ways > _BELOW:
            leaves = (effect[_CLIMB] != 0) & ~stays
            stays, arriving = stays | leaves, where(leaves, 0, times)
        for kind, gain in enumerate(self.gains):
            gain.value += effect[_GAINS + kind] * times
        for pair in range(1, _pairs(program)):
            place = _GAINS + program.cells + 2 * pair
            self._cells[effect[place] + site] += effect[place + 1] * times
        if program.keeps_crowd:
            self._crowd[site] += effect[_CROWD_HERE] * times
        self._arrive(effect, where(stays, site, site + effect[_OFFSET]), arriving)

    def receive(self, site: Value, code: Value) -> None:
        effect = self._lattice.effects[code]
        self._arrive(effect, site + effect[_OFFSET], 1)

    def _add(self, first: Value, changes: dict[int, Value]) -> None:
        crowd = [change for kind, change in changes.items() if kind in self._program.crowd]
        if self._program.keeps_crowd and crowd:
            changes = changes | {self._program.cells: sum(crowd[1:], crowd[0])}
        for kind, change in changes.items():
            cells = self._lattice.cells[kind]
            cells.store(first, cells.load(first) + change)

    def _move(self, first: Value, flows: Any, way: int) -> None:
        movers = (kind.number for kind in self._program.kinds if kind.moving != 0)
        if moved := {kind: flows[kind][1 + way].load(0) for kind in movers if kind is not None}:
            target, some = first + self._step.offsets[way], sum(moved.values()) > 0
            self._add(target, moved)  # type: ignore[arg-type]
            edge = {0: 0, 1: WIDTH - 1}.get(way)
            needed = anywhere(some) if edge is None else some[edge]  # type: ignore[arg-type,index]
            self._occupy((target + (edge or 0)) // WIDTH, needed)

    def carry_out_blocks(self, work: Work, layer: Value, ways: range) -> None:
        """The flows of a layer's dense blocks along some ways. With ways in the layer, all else."""
        gains = [Variable(lanes(0, I64)) for _ in self.gains] if 0 in ways else []
        count = work.sizes[layer][DENSE]
        with when(count > 0):
            for index in loop(0, count):
                first, flows = work.dense[layer][index], work.flows[layer][index]
                self._add(first, {kind: flows[kind][0].load(0) for kind in range(len(gains))})
                for kind, gain in enumerate(gains):
                    moves = any(
                        own.number == kind and own.moving != 0 for own in self._program.kinds
                    )
                    parts = (
                        flows[kind][part].load(0) for part in range(1 + self._program.ways * moves)
                    )
                    gain.value += convert(sum(parts), I64)
                for way in ways:
                    self._move(first, flows, way)
            for total, gain in zip(self.gains, gains, strict=False):
                total.value += across(operator.add, gain.value)


def list_leavers(step: Step, work: Work, layer: Value, marks: Value) -> None:
    """Note which events send a cell to another layer, so that its thread need not search."""
    counts = Variable(0), Variable(0)
    for index in loop(0, marks):
        climb = step.lattice.effects[work.actions[layer][index]][_CLIMB]
        for side, count in enumerate(counts):
            work.leaving[layer][side][count.value] = index
            count.value += climb == 2 * side - 1
    work.sizes[layer][SINKING], work.sizes[layer][RISING] = (count.value for count in counts)


def apply_events(step: Step, work: Work, layer: Value) -> None:
    """All that happens to one layer's cells, those that come from other layers included."""
    program, own, sizes = step.program, _Layer(step, layer), work.sizes[layer]
    queue, actions = work.queue[layer], work.actions[layer]
    for index in loop(0, sizes[SINGLE]):
        own.carry_out(queue[index], actions[index], 1)
    if program.original:
        for index in loop(0, sizes[SHARED]):
            own.carry_out(*(work.crowds.events[index][part] for part in range(3)))
    else:
        own.carry_out_blocks(work, layer, range(_BELOW))
    for side, way in enumerate(range(_BELOW, program.ways)):
        source = layer + (1 - 2 * side)
        with when((source >= 0) & (source < step.frame.layers)):
            for place in loop(0, work.sizes[source][SINKING + side]):
                index = work.leaving[source][side][place]
                own.receive(work.queue[source][index], work.actions[source][index])
            own.carry_out_blocks(work, source, range(way, way + 1))
    for kind, gain in enumerate(own.gains):
        sizes[GAINS + kind] = gain.value
    with when(own.at_wall.value != 0, likely=False):
        step.lattice.tally[AT_WALL] = 1
