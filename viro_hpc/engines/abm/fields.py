"""The fields of an agent run: one explicit step of diffusion and change, and what cells release."""

import math
import operator
from typing import Any

from viro_hpc.engines.abm.chances import Sites, Step
from viro_hpc.engines.abm.lattice import FAULT, Lattice
from viro_hpc.engines.abm.spans import FIRST, GROWN, LAST, START, STOP
from viro_hpc.engines.lanes import (
    BIT,
    F64,
    WIDTH,
    Value,
    across,
    add_up,
    anywhere,
    convert,
    in_pairs,
    lanes,
    larger,
    smaller,
    where,
)
from viro_hpc.engines.staging import Variable, loop, staged, when

# A field that is meant to empty a site exactly may lose this share more by rounding.
_ROUNDING = 1e-6


def _faces(step: Step, number: int, first: Value, sites: Sites) -> tuple[list[Value], Value]:
    """The share that passes each face, a harmonic mean, and where the diffusion is not valid."""
    spread, kind = step.program.fields[number].spread, step.before[number].kind
    here, faces = convert(sites.work_out(spread), kind), []
    for way, offset in enumerate(step.offsets):
        there = convert(step.block(first + offset).work_out(spread), kind)
        passable = (here * there > 0.0) & (sites.links(way) > 0) & (offset != 0)
        faces.append(where(passable, 2.0 * (here * there) / (here + there), 0.0))
    return faces, ~((here >= 0.0) & (here < math.inf))


def _stepped(step: Step, number: int, first: Value, links: Value) -> tuple[Value, Value]:
    """A block's new densities, and where the step is not valid."""
    field, sites = step.program.fields[number], step.block(first)
    here, wrong = sites.field(number), lanes(0, BIT)
    around = [sites.field(number, way) for way in range(step.program.ways)]
    gain, parts = sites.work_out(field.gain), []
    leaving: Any = 0.0
    if field.varies:
        faces, wrong = _faces(step, number, first, sites)
        parts.append(in_pairs([f * (each - here) for f, each in zip(faces, around, strict=True)]))
        leaving = in_pairs(faces)
    elif field.spread != 0:
        spread = step.uniform.work_out(field.spread)
        parts.append((in_pairs(around) - links * here) * spread)
        leaving = spread * step.uniform.work_out(step.program.faces)
        wrong = ~(spread >= 0.0)
    parts.append(here * gain if field.linear else convert(gain, here.kind))
    new, slope = here + add_up(parts), sites.work_out(field.slope)
    if field.linear and not field.varies:
        return new, wrong | ~((leaving - slope <= 1 + _ROUNDING) & (slope < math.inf))
    wrong |= ((leaving - slope > 1 + _ROUNDING) & (here > 0.0)) | ~(new >= here * -_ROUNDING)
    return new, (wrong | (new == math.inf)) & (links > 0.0)


def spread_fields(step: Step, layer: Value) -> None:
    """Sites outside the walls hold nothing."""
    lattice, frame = step.lattice, step.frame
    for number in range(len(step.program.fields)):
        rows, spans = lattice.spans.rows[number][layer], lattice.spans.columns[number][layer]
        cutoffs, faulty = lattice.cutoffs[number], Variable(False)
        inner_cutoff, last = cutoffs[0], (frame.columns - 1) & -WIDTH
        origin, ways = frame.first + layer * frame.plane, step.program.ways
        inner_layer = (layer > 0) & (layer < frame.layers - 1) if ways > 4 else True

        def advance(site: Value, links: Value, cutoff: Value, number: int = number) -> Value:
            new, wrong = _stepped(step, number, site, links)
            step.after[number].store(site, where(new <= cutoff, 0.0, new))
            return anywhere(wrong)

        for row in loop(rows[START], rows[STOP]):
            start, low, high = origin + row * frame.stride, spans[row][START], spans[row][STOP]
            inner = (row > 0) & (row < frame.rows - 1) & inner_layer
            begin = smaller(larger(low, WIDTH), high)
            end = where(inner, larger(smaller(high, last), begin), begin)
            for column in loop(begin, end, WIDTH):
                faulty.value |= advance(start + column, lanes(ways, cutoffs.kind), inner_cutoff)
            for index in loop(low, high - (end - begin), WIDTH):
                column = where(index < begin, index, index + (end - begin))
                links = lattice.row_links[ways - lattice.links[start + frame.columns // 2]]
                faulty.value |= advance(start + column, links.load(column), cutoffs.load(column))
        with when(faulty.value, likely=False):
            lattice.tally[FAULT] = 1


def release(step: Step, number: int, layer: Any, site: Value, density: Value) -> None:
    """Add to what a site will hold after this step."""
    lattice, frame, after = step.lattice, step.frame, step.after[number]
    after[site] = convert(after[site], F64) + density
    with when(~((density >= 0.0) & (density < math.inf)), likely=False):
        lattice.tally[FAULT] = 1
    with when(step.before[number][site] == 0.0, likely=False):  # it may lie outside the spans
        place = site - (frame.first + layer * frame.plane)
        row, rows = place // frame.stride, lattice.spans.rows[number][layer]
        for span, at in (
            (lattice.spans.columns[number][layer][row], place - row * frame.stride),
            (rows, row),
        ):
            with when((at < span[FIRST]) | (at > span[LAST])):
                span[FIRST], span[LAST] = smaller(at, span[FIRST]), larger(at, span[LAST])
                rows[GROWN] = step.number


@staged(float)
def sum_of_field(lattice: Lattice, number: Any, layer: Any, copy: Any) -> Value:
    """A layer's densities in one copy of a field, in an order that is the same on every CPU."""
    frame, field, sums = lattice.frame, lattice.fields[number][copy], Variable(lanes(0, F64))
    rows, spans = lattice.spans.rows[number][layer], lattice.spans.columns[number][layer]
    for row in loop(smaller(rows[START], rows[FIRST]), larger(rows[STOP], rows[LAST] + 1)):
        start, span = frame.first + layer * frame.plane + row * frame.stride, spans[row]
        low = smaller(span[START], span[FIRST] // WIDTH * WIDTH)
        for column in loop(low, larger(span[STOP], span[LAST] + 1), WIDTH):
            sums.value += convert(field.load(start + column), F64)
    return across(operator.add, sums.value)
