"""A step's events, drawn exactly at the sites whose clocks ran out, sixteen at a time.

Each cell of a site has a stretch of hazard, and the stretches lie end to end. A Poisson process
marks that line, and the site's clock is its first mark. A marked cell acts with the chance that
makes its own exact, and the search goes on from the end of its stretch. Arrivals have the last
stretch, in which every mark counts.
"""

import itertools
import math
from typing import Any, NamedTuple

from viro_hpc.engines.abm.chances import Sites, Step, likely
from viro_hpc.engines.abm.clocks import new_clocks
from viro_hpc.engines.abm.fields import release
from viro_hpc.engines.abm.lattice import CROWDED, TICKS, Work
from viro_hpc.engines.abm.program import Kind
from viro_hpc.engines.lanes import (
    BIT,
    F64,
    I8,
    I32,
    I64,
    WIDTH,
    Value,
    add_up,
    bits,
    constant,
    convert,
    floor,
    lanes,
    larger,
    smaller,
    where,
)
from viro_hpc.engines.random import exponentials, uniforms
from viro_hpc.engines.staging import Variable, each_bit, loop, repeat, when
from viro_hpc.model.arithmetic import polynomial

# For each byte, the places of its set bits and their number.
_PLACES = [p for b in range(256) for p in sorted(range(WIDTH), key=lambda p: not b >> p & 1)]
_SET_BITS = [byte.bit_count() for byte in range(256)]
_MARK_SERIES = [(-1) ** power / math.factorial(power + 1) for power in range(16)]


class _Stretches(NamedTuple):
    """Those of one kind of cell at sixteen sites."""

    kind: Kind
    chances: list[Value]
    sums: list[Value]  # of the chances so far
    each: Value
    length: Value


def _queue_first_marks(step: Step, work: Work, layer: Value, due: Value) -> Value:
    queue, marks, tail = work.queue[layer], work.marks[layer], Variable(0)
    for index in loop(0, due):
        entry = work.due[layer][index]
        for half in (0, 8):
            byte = entry >> half & 255
            places = convert(constant("places", _PLACES, I8).load(byte * WIDTH), I32)
            queue.store(tail.value, places + ((entry >> WIDTH) + half))
            tail.value += constant("set_bits", _SET_BITS, I8)[byte]
    queue.store(tail.value, step.frame.first)  # so that lanes past the end are safe to read
    for head in loop(0, tail.value, WIDTH):
        ticks = convert(step.scattered(queue.after(head)).read(step.lattice.clocks), F64)
        marks.store(head, (ticks + uniforms(step.lattice.generators[layer])) * (1 / TICKS))
    return tail.value


def _chance_of_mark(step: Step, x: Value) -> Value:
    """1 - exp(-x), to full precision for the stretch of a cell that is not likely to act."""
    if not step.program.tuned:
        return x * polynomial(_MARK_SERIES, x)
    square = x * x
    high = (1 / 120 - x * (1 / 720)) + square * (1 / 5040)
    return x * ((1.0 - x * 0.5) + square * ((1 / 6 - x * (1 / 24)) + square * high))


def _stretches(step: Step, sites: Sites, kind: Kind) -> _Stretches:
    chances = sites.chances(kind)
    sums = list(itertools.accumulate(chances))
    if kind.number is None:
        return _Stretches(kind, chances, sums, sums[-1], sums[-1])
    each = sums[-1] * (sums[-1] + 1)  # so a cell is marked a little more often than it should act
    length = sites[f"density.{kind.number}"] * each
    if not step.program.tuned:  # a rate need not be finite where there is no cell to have it
        length = where(sites.present(kind), length, 0.0)
    return _Stretches(kind, chances, sums, each, length)


def _action(own: _Stretches, pick: Value) -> Value:
    """The code of the action in whose share of the unit interval `pick` lies, or 0."""
    code = lanes(0, I32)
    for place, limit in reversed(list(enumerate(own.sums))):
        code = where(pick < limit, own.kind.first + place, code)
    return code


def _follow(
    step: Step, line: list[_Stretches], mark: Value, crowded: Value, layer: Value
) -> tuple[Value, Value, Value]:
    """The marked cell's action, the next mark, and the line's end."""
    generator, ends = (
        step.lattice.generators[layer],
        list(itertools.accumulate(s.length for s in line)),
    )
    end = where(crowded, 0.0, ends[-1])

    def marked(values: list[Any]) -> Value:
        chosen = values[-1]
        for limit, value in zip(ends[-2::-1], values[-2::-1], strict=True):
            chosen = where(mark < limit, value, chosen)
        return chosen

    hit, start, each = mark < end, marked([0.0, *ends[:-1]]), marked([own.each for own in line])
    share, past = _chance_of_mark(step, each), start + (floor((mark - start) / each) + 1) * each
    if line[-1].kind.number is None:
        arrival = mark >= start if len(line) == 1 else mark >= ends[-2]
        share, past = where(arrival, each, share), where(arrival, mark, past)
    pick = uniforms(generator) * share
    action = where(hit, marked([_action(own, pick) for own in line]), 0)
    # A mark past the end fell in the slack of the sweep's bound. That clock is drawn afresh.
    return action, where(hit, past, end) + exponentials(generator), end


def _crowded(step: Step, sites: Sites, line: list[_Stretches]) -> Value:
    """Where the original draws are binomial."""
    if not step.program.original:
        return lanes(0, BIT)
    expected = add_up(sites[f"density.{own.kind.number}"] * own.sums[-1] for own in line)
    return (expected > CROWDED) | (larger(*(own.sums[-1] for own in line)) > likely(step.program))


def _set_aside(
    work: Work, batch: Value, sites: Sites, line: list[_Stretches], places: Value
) -> None:
    """Keep what the binomial draws of a batch need. They make no move into a wall."""
    work.crowds.sites.store(batch * WIDTH, places)
    for own in line:
        work.crowds.cells[batch][own.kind.number].store(
            0, convert(sites.count(own.kind.number), I64)
        )
        for code, (action, chance) in enumerate(
            zip(own.kind.actions, own.chances, strict=True), own.kind.first
        ):
            open_way = chance if action.way is None else chance * (sites.links(action.way) > 0)
            work.crowds.chances[batch][code].store(0, open_way)


def draw_events(step: Step, work: Work, layer: Value, due: Value) -> tuple[Value, Value]:
    """Gives the number of marks, and that of the batches with crowded sites."""
    program, queue, marks = step.program, work.queue[layer], work.marks[layer]
    head, tail, batches = (
        Variable(0),
        Variable(_queue_first_marks(step, work, layer, due)),
        Variable(0),
    )
    for _ in repeat(lambda: head.value < tail.value):
        count, places = smaller(tail.value - head.value, WIDTH), queue.load(head.value)
        live, sites = (1 << count) - 1, step.scattered(queue.after(head.value))
        line = [_stretches(step, sites, kind) for kind in program.kinds]
        crowded = _crowded(step, sites, line)
        action, following, end = _follow(step, line, marks.load(head.value), crowded, layer)
        work.actions[layer].store(head.value, action)
        clocks = new_clocks(following - end)
        for lane in range(WIDTH):  # lanes past the end have the clock of a site outside
            step.lattice.clocks[where(count > lane, queue[head.value + lane], 0)] = clocks[lane]
        if program.original:
            with when(bits(crowded) & live != 0, likely=False):
                crowded &= lanes(range(WIDTH), I32) < count
                _set_aside(work, batches.value, sites, line, where(crowded, places, -1))
                batches.value += 1
        for code, each in enumerate(program.actions):
            for field, amount in each.releases:
                amounts = sites.work_out(amount)
                for bit in each_bit(bits(action == code) & live):
                    site = queue[head.value + bit]
                    release(step, field, layer, site, amounts[bit] if amounts.many else amounts)
        for bit in each_bit(bits(following < end) & live):
            queue[tail.value], marks[tail.value] = queue[head.value + bit], following[bit]
            tail.value += 1
        queue.store(tail.value, step.frame.first)
        head.value += count
    return tail.value, batches.value
