"""How long a step the state allows."""

import math
import operator
from typing import Any

from viro_hpc.engines.formulas import Moment, Scope
from viro_hpc.engines.lanes import (
    F64,
    WIDTH,
    Value,
    across,
    add_up,
    anywhere,
    lanes,
    larger,
    smaller,
    sqrt,
    where,
)
from viro_hpc.engines.pde.fluxes import Block, Row
from viro_hpc.engines.pde.mesh import AT_WALL, EXPOSURE, OUTFLOW, STAGES, Memory, Mesh
from viro_hpc.engines.pde.program import Program
from viro_hpc.engines.pde.scheme import total_after
from viro_hpc.engines.staging import Variable, loop, staged, when
from viro_hpc.job.faults import ROUNDING


def _or_infinite(rate: Any, signed: list[Value]) -> Value:
    valid = rate < math.inf
    for each in signed:
        valid &= (each >= -ROUNDING) & (each < math.inf)
    return where(valid, rate, math.inf)


def _outflow(program: Program, block: Block) -> Value:
    """How fast (1/h) any density of a site can empty. Infinite where a value is not allowed."""
    here = block.here
    fastest = _or_infinite(lanes(0, F64), [here.work_out(each) for each in program.arrivals])
    for equation in program.equations:
        share, hops = block.hops(equation)
        present, loss = here[f"density.{equation.number}"] > 0.0, here.work_out(equation.loss)
        if equation.is_cell:
            rate = _or_infinite(share + loss, [*hops, *map(here.work_out, equation.signed)])
            rate = where(present, rate, 0.0)
        else:
            change = add_up(map(here.work_out, (equation.kept, equation.own, *equation.gains)))
            rate = _or_infinite(share + where(present, loss, 0.0), [*hops, abs(change)])
        fastest = larger(rate, fastest)
    return fastest if block.inner else where(block.scale > 0.0, fastest, 0.0)


@staged()
def add_up_layer(program: Program, mesh: Mesh, memory: Memory, layer: Any) -> None:
    """Integrate each density over a layer, in an order that is the same on every CPU.

    For the paper's rules, also note the densest crowd and exposure.
    """
    frame, totals = mesh.frame, [Variable(lanes(0, F64)) for _ in program.equations]
    crowd, exposure = Variable(lanes(0, F64)), Variable(lanes(0, F64))
    for row in loop(0, frame.rows):
        start = frame.first + layer * frame.plane + row * frame.stride
        for column in loop(0, frame.stride, WIDTH):
            values = [
                memory.densities[each.number].load(start + column) for each in program.equations
            ]
            for total, density in zip(totals, values, strict=True):
                total.value += density * mesh.sizes.load(column)
            crowd.value = larger(crowd.value, values[0] + values[1])
            exposure.value = larger(exposure.value, values[-1])
    for equation, total in zip(program.equations, totals, strict=True):
        memory.sums[STAGES][layer][equation.number].store(0, total.value)
    for place, most in ((OUTFLOW, crowd), (EXPOSURE, exposure)) if program.tuned else ():
        memory.notes[layer][place] = across(larger, most.value)


@staged()
def record(program: Program, mesh: Mesh, memory: Memory, totals: Any) -> None:
    for place, equation in enumerate(program.equations):
        totals[place] = total_after(mesh, memory, STAGES, equation.number)


@staged()
def count_at_wall(program: Program, mesh: Mesh, memory: Memory, layer: Any) -> None:
    cells = Variable(0.0)
    for index in loop(mesh.wall_starts[layer], mesh.wall_starts[layer + 1]):
        cells.value += add_up(memory.densities[each][mesh.wall[index]] for each in program.tumour)
    memory.notes[layer][AT_WALL] = cells.value * mesh.wall_size


@staged()
def survey(program: Program, mesh: Mesh, memory: Memory, moment: Moment, layer: Any) -> None:
    """Note a layer's fastest outflow, unless the rules are the paper's."""
    if program.tuned:
        return
    fastest = Variable(0.0)
    for number in loop(0, mesh.frame.rows):
        for block in Row(program, mesh, memory, moment, (0, layer, number)).blocks():
            rates = _outflow(program, block)
            with when(anywhere(rates > fastest.value), likely=False):
                fastest.value = across(larger, rates)
    memory.notes[layer][OUTFLOW] = fastest.value


def _over_layers(mesh: Mesh, memory: Memory, place: int, combine: Any) -> Value:
    result = Variable(0.0)
    for layer in loop(0, mesh.frame.layers):
        result.value = combine(memory.notes[layer][place], result.value)
    return result.value


@staged(float)
def noted(mesh: Mesh, memory: Memory, place: Any) -> Value:
    """The sum of one note over the layers."""
    return _over_layers(mesh, memory, place, operator.add)


@staged(float, float)
def rates(program: Program, mesh: Mesh, memory: Memory, moment: Moment, pace: Any) -> Any:
    """How fast (1/h) any site can empty at most, and the steps an hour that accuracy needs.

    For the paper's rules both are hand-tuned, and part of format 1.
    """
    densest = _over_layers(mesh, memory, OUTFLOW, larger)
    if not program.tuned:
        return densest, pace
    p, q, motility, capacity, infection, release, q_v, diffusion = map(
        Scope(moment).work_out, program.tuned
    )
    fullness, spreading = larger(densest / capacity, 1.0), infection * densest
    infection *= _over_layers(mesh, memory, EXPOSURE, larger)
    outflow = (
        mesh.coupling * motility * (fullness if program.equations[0].transport.pressure else 1.0)
    )
    outflow += larger(infection + p * fullness, q)
    clearing: Any = 0.0
    if len(program.equations) == 3:
        outflow, clearing = larger(outflow, mesh.coupling * diffusion + q_v), 1.5 * q_v
        spreading = sqrt(spreading * release)
    reaction = larger(infection, spreading) + p * fullness + q
    # Faster reactions go through more cycles in a run, so each cycle needs more steps.
    return outflow, larger(2 * reaction * smaller(larger(2.5 * reaction, 1.0), 4.0), clearing)
