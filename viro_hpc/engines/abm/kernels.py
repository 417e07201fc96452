"""The agent model's time step, and the entry point into its compiled code."""

import math
from typing import Any, NamedTuple

from numba.extending import overload

from viro_hpc.engines.abm import spans
from viro_hpc.engines.abm.chances import Step
from viro_hpc.engines.abm.clocks import run_clocks, wind_clocks
from viro_hpc.engines.abm.crowds import draw_blocks
from viro_hpc.engines.abm.draws import draw_events
from viro_hpc.engines.abm.effects import apply_events, list_leavers
from viro_hpc.engines.abm.fields import release, spread_fields, sum_of_field
from viro_hpc.engines.abm.lattice import (
    AT_WALL,
    COUNTS,
    DENSE,
    EMPTY,
    EXTINCTION_STEP,
    FAULT,
    GAINS,
    LOAD,
    SHARED,
    SINGLE,
    STEP,
    WALL_STEP,
    Lattice,
    Work,
)
from viro_hpc.engines.abm.occupied import prune, put_in_order
from viro_hpc.engines.abm.original import draw_crowds
from viro_hpc.engines.abm.program import EVERYWHERE, Program
from viro_hpc.engines.formulas import Moment
from viro_hpc.engines.jit import OPTIONS
from viro_hpc.engines.lanes import F64, Value, add_up, convert, floor, larger, where
from viro_hpc.engines.staging import Variable, loop, program_in, repeat, staged, when
from viro_hpc.engines.threads import Crew, arrives_last, exchange, meet
from viro_hpc.engines.threads import release as release_threads

_PRUNE_EVERY = 128
_IDLE_LOAD = 50  # of a layer with no cell
# What `advance` is to do before its steps: nothing, fit the lists to densities that were set from
# outside, or also start the clocks.
AS_IT_IS, REFIT, START = range(3)


class Goal(NamedTuple):
    steps: Any  # the numbers of the steps after which to record
    totals: Any  # by those, and by density
    most_steps: Any
    task: Any


@staged(int)
def _draw(program: Program, lattice: Lattice, work: Work, moment: Moment, layer: Any) -> Any:
    """One layer's step of the fields, and its events. Gives the batches left to `draw_crowds`."""
    step, sizes = Step(program, lattice, moment), work.sizes[layer]
    spans.aim(program, lattice, layer)
    spread_fields(step, layer)
    if not program.kinds:
        return 0
    due, dense = run_clocks(step, work, layer)
    marks, batches = draw_events(step, work, layer, due)
    sizes[SINGLE], sizes[DENSE], sizes[SHARED] = marks, dense, 0
    sizes[LOAD] = lattice.occupied.size[layer][0] + 2 * marks + 40 * dense
    if program.ways > 4:
        list_leavers(step, work, layer, marks)
    if not program.original:
        draw_blocks(step, work, layer, dense)
    return batches


@staged()
def _release_shared(program: Program, lattice: Lattice, work: Work, moment: Moment) -> None:
    step = Step(program, lattice, moment)
    for index in loop(0, work.sizes[0][SHARED]):
        site, code, times = (work.crowds.events[index][part] for part in range(3))
        for own, action in enumerate(program.actions if program.original else ()):
            for field, amount in action.releases:
                with when(code == own):
                    release(step, field, 0, site, step.uniform.work_out(amount) * times)


@staged()
def _apply(program: Program, lattice: Lattice, work: Work, moment: Moment, layer: Any) -> None:
    step = Step(program, lattice, moment)
    if program.kinds:
        apply_events(step, work, layer)
        put_in_order(lattice.occupied, layer)
    for number in (each - program.cells for each in program.totals if each >= program.cells):
        work.sums[layer][number] = sum_of_field(lattice, number, layer, ~step.number & 1)


@staged()
def _conclude(program: Program, lattice: Lattice, work: Work, size: Any, steps: Any) -> None:
    """Add up the layers after so many more steps: one, or none at a start."""
    tally, layers = lattice.tally, lattice.frame.layers
    tally[STEP] += steps
    held, sums = Variable(False), [Variable(0.0) for _ in program.fields]
    for layer in loop(0, layers):
        for kind in range(program.cells):
            tally[COUNTS + kind] += work.sizes[layer][GAINS + kind] * steps
        for number, each in enumerate(sums):
            held.value |= lattice.spans.rows[number][layer][spans.LAST] >= 0
            each.value += work.sums[layer][number]
    counts = [tally[COUNTS + kind] for kind in range(program.cells)]
    for number in range(program.cells + len(sums)):
        cell = number < program.cells
        lattice.totals[number] = (
            counts[number] if cell else sums[number - program.cells].value * size
        )
    lasting = program.has_arrivals or any(each.extent == EVERYWHERE for each in program.fields)
    tally[EMPTY] = 0 if lasting else (add_up(counts) == 0) & ~held.value
    gone = where(tally[EXTINCTION_STEP] < 0, tally[STEP], tally[EXTINCTION_STEP])
    tally[EXTINCTION_STEP] = where(add_up(counts[n] for n in program.uninfected) == 0, gone, -1)
    with when((tally[AT_WALL] != 0) & (tally[WALL_STEP] < 0)):
        tally[WALL_STEP] = tally[STEP]


@staged()
def _record(program: Program, lattice: Lattice, goal: Goal, place: Any) -> None:
    tally = lattice.tally
    tally[STEP] = larger(tally[STEP], goal.steps[place])  # with nothing left, no step is taken
    for number in range(program.cells + len(program.fields)):
        goal.totals[place][number] = lattice.totals[number]
        tally[FAULT] |= ~(lattice.totals[number] < math.inf)


@staged(bool)
def _claim(work: Work, crew: Any, layer: Any, step: Any) -> Value:
    mine = Variable(True)
    with when(crew.threads > 1):
        mine.value = exchange(work.claims[layer], 0, step) != step
    return mine.value


@staged()
def _share_out(work: Work, layers: Any, threads: Any) -> None:
    """Give each pair of threads a run of layers, and so about its share of the last step's work."""
    total, done, pair = Variable(0), Variable(0), Variable(0)
    for layer in loop(0, layers):
        total.value += work.sizes[layer][LOAD] + _IDLE_LOAD
    for layer in loop(0, layers):
        for _ in repeat(lambda: done.value * threads >= 2 * pair.value * total.value):
            work.shares[pair.value] = layer
            pair.value += 1
        done.value += work.sizes[layer][LOAD] + _IDLE_LOAD
    for rest in loop(pair.value, work.shares.shape[0]):
        work.shares[rest] = layers


@staged()
def _refit(program: Program, lattice: Lattice, layer: Any, task: Any) -> None:
    frame, step = lattice.frame, lattice.tally[STEP]
    if not program.has_arrivals:
        with when((task != AS_IT_IS) | (step & (_PRUNE_EVERY - 1) == 0)):
            prune(lattice.occupied, lattice.cells, layer)
    spans.measure(program, lattice, layer)
    with when(task == START):
        start, stacked = frame.first + layer * frame.plane, frame.layers > 1
        stop = where(stacked, start + frame.plane, lattice.clocks.shape[0])
        wind_clocks(lattice, layer, where(stacked, start, 0), stop)


def _draw_crowds(program: Any, state: Any, crowds: Any, batches: int) -> tuple[int, bool]:
    """The original draws of crowded sites, which only the programs that have them compile."""
    raise NotImplementedError


@overload(_draw_crowds, jit_options=OPTIONS)
def _if_original(program, state, crowds, batches):  # type: ignore[no-untyped-def]
    if program_in(program).original:
        return lambda program, state, crowds, batches: draw_crowds(state, crowds, batches)
    return lambda program, state, crowds, batches: (0, False)


def advance(program: Any, values: Any, lattice: Lattice, work: Work, goal: Goal, crew: Crew) -> int:
    """Take steps, but none that has a fault. Gives how many of the goal's were reached.

    `values` are the program's constants, and then dt and the size of a site. The two threads of a
    pair start at the two ends of their layers, and go on until they meet.
    """
    tally, layers, reached, steps_left = lattice.tally, lattice.frame.layers, 0, goal.most_steps
    direction = 1 - 2 * (crew.thread & 1)
    for layer in range(crew.thread, layers if goal.task != AS_IT_IS else 0, crew.threads):
        _refit(program, lattice, layer, goal.task)
    while reached < goal.steps.size:
        step = tally[STEP]
        recording = step >= goal.steps[reached] or tally[EMPTY] != 0
        if recording:
            for layer in range(crew.thread, layers, crew.threads):
                for number in range(lattice.fields.shape[0]):
                    work.sums[layer, number] = sum_of_field(lattice, number, layer, step & 1)
        elif steps_left == 0:
            break
        else:
            low, high = work.shares[crew.thread // 2], work.shares[crew.thread // 2 + 1]
            moment = Moment(values, _time(step, values[-2]), values[-2], 0)
            start = end = low if direction > 0 else high - 1
            while low <= end < high and _claim(work, crew, end, step):
                batches = _draw(program, lattice, work, moment, end)
                if batches:
                    shared, too_likely = _draw_crowds(
                        program, lattice.generators[0], work.crowds, batches
                    )
                    work.sizes[0, SHARED], tally[FAULT] = shared, tally[FAULT] | too_likely
                    _release_shared(program, lattice, work, moment)
                end += direction
            if not meet(crew) or tally[FAULT]:
                break
            for layer in range(start, end, direction):
                _apply(program, lattice, work, moment, layer)
                if step % spans.MARGIN == 0:
                    _refit(program, lattice, layer, AS_IT_IS)
            steps_left -= 1
        if arrives_last(crew):
            _conclude(program, lattice, work, values[-1], 0 if recording else 1)
            if recording:
                _record(program, lattice, goal, reached)
            if crew.threads > 2 or goal.task != AS_IT_IS:
                _share_out(work, layers, crew.threads)
            release_threads(crew)
        reached += recording
    return reached


@staged(float)
def _time(step: Any, dt: Any) -> Value:
    """The start of a step (h), rounded so that t >= 0.3 holds from the step that is meant."""
    return floor(convert(step, F64) * dt * 1e9 + 0.5) / 1e9
