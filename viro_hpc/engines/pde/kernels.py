"""Taking the continuum's time steps: the entry point into its compiled code."""

import math
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.engines.formulas import Moment
from viro_hpc.engines.lanes import WIDTH
from viro_hpc.engines.pde import pace
from viro_hpc.engines.pde.mesh import AT_WALL, NEGATIVE, PACE, STAGES, TIME, WALL_TIME, Memory, Mesh
from viro_hpc.engines.pde.program import Program
from viro_hpc.engines.pde.scheme import FLOOR, add_up_totals, error_of_step, euler
from viro_hpc.engines.staging import loop, staged
from viro_hpc.engines.threads import Crew, meet
from viro_hpc.job.numerics import EULER_STEPS

# A step is taken again, shorter, if a total is this uncertain, unless it is as short as can be.
_TOLERANCE, _SHORTEST = 1e-5, 1e-5
_BAND = 4  # rows that a stage takes before the next has its turn


class Goal(NamedTuple):
    times: Any  # when to record (h)
    totals: Any  # by those, and by equation
    next_event: float
    most_steps: int
    window: float  # steps never cross a multiple of this (h)
    automatic: bool  # whether a window is divided into as many steps as the state needs


@staged(bool)
def _is_checked(program: Program) -> bool:
    """Whether a step is judged after it is taken."""
    return not program.tuned


@staged()
def _keep(program: Program, mesh: Mesh, memory: Memory, layer: Any, back: Any) -> None:
    """Save a layer's state, or put it `back`."""
    start = mesh.frame.first + layer * mesh.frame.plane
    for equation in () if program.tuned else program.equations:
        pair = memory.densities[equation.number], memory.saved[equation.number]
        for wanted, (source, copy) in ((~back, pair), (back, pair[::-1])):
            for site in loop(start, start + mesh.frame.rows * mesh.frame.stride * wanted, WIDTH):
                copy.store(site, source.load(site))


def advance(
    program: Any, values: Any, mesh: Mesh, memory: Memory, goal: Goal, crew: Crew
) -> tuple[int, float]:
    """Take whole steps through some times, but none that would pass one.

    Gives how many were reached, and a step that might do if none can be taken: else 0, or -1 if
    the next time lies within the next step. Every thread makes the same choices from the same
    sums, and takes its own share of the layers.
    """
    layers, rows, totals = mesh.frame.layers, mesh.frame.rows, memory.totals[crew.thread]
    own = range(layers * crew.thread // crew.threads, layers * (crew.thread + 1) // crew.threads)
    time, wall_time, needed = memory.clock[TIME], memory.clock[WALL_TIME], memory.clock[PACE]
    checked = _is_checked(program)
    steps_left, reached, stable = goal.most_steps, 0, 0.0
    while meet(crew) and reached < goal.times.size:
        slack = 1e-9 * goal.window + 1e-14 * time
        for layer in own:
            pace.add_up_layer(program, mesh, memory, layer)
            if math.isnan(wall_time):
                pace.count_at_wall(program, mesh, memory, layer)
        meet(crew)
        if math.isnan(wall_time) and pace.noted(mesh, memory, AT_WALL) >= 1.0:
            wall_time = time
        while reached < goal.times.size and time >= goal.times[reached] - slack:
            if crew.thread == 0:
                pace.record(program, mesh, memory, goal.totals[reached])
            reached += 1
        if reached == goal.times.size or steps_left == 0:
            break
        add_up_totals(program, mesh, memory, 0, totals)
        moment = Moment(values, time + slack, 1.0, totals)
        for layer in own:
            pace.survey(program, mesh, memory, moment, layer)
            memory.notes[layer, NEGATIVE] = 0.0
        meet(crew)
        outflow, accurate = pace.rates(program, mesh, memory, moment, needed)
        end = (np.floor((time + 2 * slack) / goal.window) + 1.0) * goal.window
        end = goal.next_event if goal.next_event < end - slack else end
        if goal.automatic:
            steps = np.ceil((end - time) * max(outflow / (0.9 * EULER_STEPS), accurate))
            end = time + (end - time) / steps if steps > 1 else end
        if not 0 < (end - time) * (outflow + FLOOR) <= EULER_STEPS * (1 + 1e-6):
            stable = max(FLOOR, EULER_STEPS / outflow) if outflow > 0 else FLOOR
            break
        if end > goal.times[reached] + slack:
            stable = -1.0
            break
        for layer in own:
            _keep(program, mesh, memory, layer, False)

        # Staggered, each stage trails the one before by a row, so that its input is in cache.
        moment, band = Moment(values, time, end - time, totals), _BAND if mesh.staggered else rows
        for lead in range(0, rows + (STAGES - 1) * mesh.staggered, band):
            for stage in range(STAGES):
                first = lead - stage * mesh.staggered
                if not mesh.staggered:
                    meet(crew)
                    add_up_totals(program, mesh, memory, stage, totals)
                for layer in own:
                    for row in range(max(0, first), min(rows, first + band)):
                        euler(program, mesh, memory, moment, (stage, layer, row))

        steps_left -= 1
        if checked:
            meet(crew)
            negative, length = pace.noted(mesh, memory, NEGATIVE) > 0, end - time
            error = error_of_step(program, mesh, memory) / _TOLERANCE
            retry = goal.automatic and length > _SHORTEST
            change = min(max(1.25 * math.sqrt(math.sqrt(error)), 0.5), 4.0)
            if negative or (retry and error > 1):
                for layer in own:
                    _keep(program, mesh, memory, layer, True)
                if not retry:
                    stable = length
                    break
                needed = max(change, 2.0) / length
                continue
            # A step that an event cut short says little about the next.
            needed = min(max(change / length, 1.0), max(needed * change, 1.0), 2 / _SHORTEST)
        time = end
    if crew.thread == 0:
        memory.clock[TIME], memory.clock[WALL_TIME], memory.clock[PACE] = time, wall_time, needed
    return reached, stable
