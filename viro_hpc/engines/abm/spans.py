"""The part of each row that a field's sweep has to visit.

Nothing travels more than a site in a step. So every few steps the spans in use are measured, and
the sweeps are set to reach that many sites further. Outside them both copies of a field are zero.
Results do not depend on the spans, and a checkpoint need not hold them.
"""

from typing import Any

from viro_hpc.engines.abm.lattice import STEP, Lattice
from viro_hpc.engines.abm.program import EVERYWHERE, FED, Program
from viro_hpc.engines.lanes import (
    WIDTH,
    Array,
    Value,
    bits,
    highest_bit,
    larger,
    lowest_bit,
    smaller,
    where,
)
from viro_hpc.engines.layout import Frame
from viro_hpc.engines.staging import Variable, loop, repeat, when

MARGIN = 4
FIRST, LAST, START, STOP, GROWN = range(5)
FAR = 2**30  # an empty span starts at FAR and ends at -FAR


def _widen(span: Array, first: Any, last: Any, at: int = FIRST) -> None:
    span[at], span[at + 1] = smaller(first, span[at]), larger(last, span[at + 1])


def _trim(copies: Array, origin: Value, span: Array) -> None:
    def held(column: Variable) -> Value:
        site = origin + column.value
        return bits((copies[0].load(site) != 0.0) | (copies[1].load(site) != 0.0))

    start = Variable(smaller(span[START], span[FIRST] & -WIDTH))
    end = Variable(larger(span[STOP] - WIDTH, span[LAST] & -WIDTH))
    span[FIRST], span[LAST] = FAR, -FAR
    with when(start.value <= end.value):
        for _ in repeat(lambda: (start.value < end.value) & (held(start) == 0)):
            start.value += WIDTH
        with when(held(start) != 0):
            for _ in repeat(lambda: held(end) == 0):
                end.value -= WIDTH
            span[FIRST] = start.value + lowest_bit(held(start))
            span[LAST] = end.value + highest_bit(held(end))


def measure(program: Program, lattice: Lattice, layer: Value) -> None:
    """Find what each field of a layer covers, together with whatever feeds it."""
    frame, spans, occupied = lattice.frame, lattice.spans, lattice.occupied
    origin, count = frame.first + layer * frame.plane, len(program.fields)
    every = [(spans.rows[number][layer], spans.columns[number][layer]) for number in range(count)]
    for number, (rows, columns) in enumerate(every):
        low, high = smaller(rows[START], rows[FIRST]), larger(rows[STOP], rows[LAST] + 1)
        rows[FIRST], rows[LAST], rows[GROWN] = FAR, -FAR, lattice.tally[STEP]
        for row in loop(low, high):
            if program.fields[number].extent == EVERYWHERE:
                _widen(columns[row], 0, frame.columns - 1)
            else:
                _trim(lattice.fields[number], origin + row * frame.stride, columns[row])
            with when(columns[row][LAST] >= 0):
                _widen(rows, row, row)
    for field, (rows, columns) in zip(program.fields, every, strict=True):
        if field.extent != FED:
            continue
        for index in loop(0, occupied.size[layer][0]):
            place = occupied.blocks[layer][index] * WIDTH - origin
            column = place - (row := place // frame.stride) * frame.stride
            _widen(columns[row], column, column + WIDTH - 1)
            _widen(rows, row, row)
        for other in loop(0, count):
            used, given = spans.rows[other][layer], spans.columns[other][layer]
            for row in loop(used[FIRST], used[LAST] + 1):
                _widen(columns[row], given[row][FIRST], given[row][LAST])
                _widen(rows, row, row)


def _aim(
    frame: Frame, rows: Array, columns: Array, layer: Value, near: tuple[Value, Value]
) -> None:
    """START and STOP first gather the layers around, and then the rows around."""
    own, first, last = columns[layer], Variable(FAR), Variable(-FAR)
    for row in loop(rows[layer][START], rows[layer][STOP]):
        own[row][START], own[row][STOP] = FAR, -FAR
    for other in loop(*near):
        used = rows[other][FIRST], rows[other][LAST]
        first.value, last.value = smaller(first.value, used[0]), larger(last.value, used[1])
        for row in loop(used[0], used[1] + 1):
            _widen(own[row], columns[other][row][FIRST], columns[other][row][LAST], START)
    low, high = larger(first.value - MARGIN, 0), smaller(last.value + MARGIN + 1, frame.rows)
    for turn in loop(0, 3):
        reach = where(turn == 1, 2, 1)  # these sum to MARGIN, and leave no gap
        for row in loop(low, high - reach):
            _widen(own[row], own[row + reach][START], own[row + reach][STOP], START)
        for back in loop(1, high - low - reach + 1):
            below = own[high - back - reach]
            _widen(own[high - back], below[START], below[STOP], START)
    for row in loop(low, high):
        own[row][START] = larger(own[row][START] - MARGIN, 0) & -WIDTH
        own[row][STOP] = (smaller(own[row][STOP] + MARGIN, frame.columns - 1) & -WIDTH) + WIDTH
    rows[layer][START], rows[layer][STOP] = low, high


def aim(program: Program, lattice: Lattice, layer: Value) -> None:
    """Set a layer's sweeps, if what is in use near it was measured or grew in the last step."""
    frame, spans = lattice.frame, lattice.spans
    near = larger(layer - MARGIN, 0), smaller(layer + MARGIN + 1, frame.layers)
    for number in loop(0, len(program.fields)):
        stale = Variable(False)
        for other in loop(*near):
            stale.value |= spans.rows[number][other][GROWN] >= lattice.tally[STEP] - 1
        with when(stale.value):
            _aim(frame, spans.rows[number], spans.columns[number], layer, near)
