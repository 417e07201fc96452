"""One time step for every continuum model and geometry.

It is Ketcheson's SSPRK(10,4): fourth order, and made only of Euler steps a sixth as long and of
averages, so densities stay non-negative whenever those Euler steps keep them so.
"""

import operator
from typing import Any

from viro_hpc.engines.formulas import Moment
from viro_hpc.engines.lanes import (
    F64,
    WIDTH,
    Value,
    across,
    anywhere,
    constant,
    lanes,
    larger,
    where,
)
from viro_hpc.engines.pde.fluxes import Row
from viro_hpc.engines.pde.mesh import NEGATIVE, STAGES, Memory, Mesh
from viro_hpc.engines.pde.program import Program
from viro_hpc.engines.staging import Variable, loop, staged, when
from viro_hpc.job.numerics import EULER_STEPS

# Smaller densities become zero, as their products would be subnormal and very slow.
FLOOR = 1e-100
_HALF = 4  # the stage after which the step's start is mixed in
# When each stage is, in sixths of the step. The ends lie just inside, so that a switch such as
# t > 100 belongs wholly to one step.
_SIXTHS = [1e-7, 1, 2, 3, 4, 2, 3, 4, 5, 6 - 1e-7]
# Weights of third order for the same stages, each of which has the weight 1/10 in the step.
_THIRD_ORDER = [0, 2 / 9, 0, 0, 5 / 18, 1 / 3, 0, 0, 0, 1 / 6]
_LEAST_TOTAL = 1e-60


def _store(row: Row, target: Value, column: Value, new: list[Value], at: Any) -> None:
    """Keep an Euler step. The fifth is mixed with the step's start, and the tenth ends the step."""
    (stage, layer, _), own, reached = at, row.starts[0] + column, target + column
    arrays = [row.memory.densities[equation.number] for equation in row.program.equations]
    with when((stage != _HALF) & (stage != STAGES - 1), likely=True):
        for densities, values in zip(arrays, new, strict=True):
            densities.store(reached, values)
    with when(stage == _HALF):
        for densities, values in zip(arrays, new, strict=True):
            kept = densities.load(own)
            densities.store(own, kept * (1 / 25) + values * (9 / 25))
            densities.store(reached, kept * (3 / 5) + values * (2 / 5))
    with when(stage == STAGES - 1):
        for densities, values in zip(arrays, new, strict=True):
            density = (kept := densities.load(own)) + values * (3 / 5)
            densities.store(own, where(density < FLOOR, 0.0, density))
            if not row.program.tuned:
                with when(anywhere(~(density >= abs(kept) * -1e-9 - _LEAST_TOTAL)), likely=False):
                    row.memory.notes[layer][NEGATIVE] = 1.0


@staged()
def euler(program: Program, mesh: Mesh, memory: Memory, moment: Moment, at: Any) -> None:
    """One row of one stage. `at` is the stage, the layer and the row; `moment` is of the step."""
    stage, layer, number = at
    step = moment.step / EULER_STEPS
    time = moment.time + constant("sixths", _SIXTHS, F64)[stage] * step
    source = where(stage == 0, 0, 2 - (stage & 1))
    row = Row(program, mesh, memory, moment._replace(time=time, step=step), (source, layer, number))
    target, sums = row.start(1 + (stage & 1)), memory.sums[stage][layer]
    summed = [] if program.tuned else [sums[each.number] for each in program.equations]
    with when(number == 0):
        for total in summed:
            total.store(0, 0.0)
    for block in row.blocks():
        new = [block.stepped(equation) for equation in program.equations]
        _store(row, target, block.column, new, at)
        for total, densities in zip(summed, new, strict=False):
            place = block.column & (WIDTH - 1)
            total.store(place, total.load(place) + densities * mesh.sizes.load(block.column))


def total_after(mesh: Mesh, memory: Memory, stage: Any, number: int) -> Value:
    """A density's total after a stage's Euler step, or for the stage `STAGES` at the start."""
    total = Variable(lanes(0, F64))
    for layer in loop(0, mesh.frame.layers):
        total.value += memory.sums[stage][layer][number].load(0)
    return across(operator.add, total.value)


def _total_before(mesh: Mesh, memory: Memory, stage: Value, number: int) -> Value:
    start = total_after(mesh, memory, STAGES, number)
    before = total_after(mesh, memory, where(stage == 0, STAGES, stage - 1), number)
    return where(stage == _HALF + 1, start * (3 / 5) + before * (2 / 5), before)


@staged()
def add_up_totals(program: Program, mesh: Mesh, memory: Memory, stage: Any, totals: Any) -> None:
    """The totals that a stage's expressions ask for."""
    for number in program.totals:
        totals[number] = _total_before(mesh, memory, stage, number)


@staged(float)
def error_of_step(program: Program, mesh: Mesh, memory: Memory) -> Value:
    """The largest share by which a third-order step would have given another total."""
    worst = Variable(0.0)
    for equation in () if program.tuned else program.equations:
        gap, size = Variable(0.0), Variable(_LEAST_TOTAL)
        for stage in loop(0, STAGES):
            after = total_after(mesh, memory, stage, equation.number)
            change = after - _total_before(mesh, memory, stage, equation.number)
            gap.value += (constant("third_order", _THIRD_ORDER, F64)[stage] - 0.1) * change
            size.value = larger(after, size.value)
        share = abs(gap.value) * EULER_STEPS / size.value
        worst.value = where(share <= worst.value, worst.value, where(share == share, share, 1.0))
    return worst.value
