"""What leaves some finite volumes and what arrives in them, for any equation.

A cell's flux is that of its random walk, with the coefficients of the site that it leaves. So a
drift is first-order upwind. A field's face takes the harmonic mean of its two sites.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any

from viro_hpc.engines.formulas import Moment, Scope
from viro_hpc.engines.lanes import (
    F64,
    Value,
    add_up,
    convert,
    in_pairs,
    larger,
    narrowed,
    shifted,
    where,
)
from viro_hpc.engines.pde.mesh import Memory, Mesh
from viro_hpc.engines.pde.program import Equation, Program
from viro_hpc.engines.staging import Variable, doubles_in_a_register, loop
from viro_hpc.model.expressions import Expression


class Row:
    """One row of the state, or of a stage's buffer, together with the rows around it."""

    def __init__(
        self, program: Program, mesh: Mesh, memory: Memory, moment: Moment, at: tuple[Any, Any, Any]
    ) -> None:
        """`at` is the buffer (0 for the state), the layer and the row."""
        (buffer, layer, row), frame = at, mesh.frame
        self.program, self.mesh, self.memory = program, mesh, memory
        self.moment = moment._replace(totals={each: moment.totals[each] for each in program.totals})
        self._number = (layer + (program.ways > 4)) * (frame.rows + 1) + row + 1
        others = [-1, 1, -(frame.rows + 1), frame.rows + 1][: program.ways - 2]
        self.starts, self.sources = (
            [self.start(each) + step for step in (0, -1, 1)] + [self.start(each, o) for o in others]
            for each in (0, buffer)
        )
        opens = [row > 0, row < frame.rows - 1, layer > 0, layer < frame.layers - 1]
        self.opens = opens[: program.ways - 2]
        self.inner_scale = mesh.scale[0]

    def start(self, buffer: Any, rows: Any = 0) -> Value:
        start: Value = self.mesh.starts[buffer][self._number + rows]
        return start

    def blocks(self) -> Iterator["Block"]:
        """The kernel's loops over the row, a register at a time.

        Away from the walls the weights fold away. A load that crosses a cache line costs two, as
        every unaligned one of 512 bits does, so those come from shifting the aligned ones.
        """
        width, frame = doubles_in_a_register(), self.mesh.frame
        inner, last = functools.reduce(operator.and_, self.opens), (frame.columns - 1) & -width
        start, stop = where(inner, width, 0), where(inner, larger(last, width), 0)
        densities = {
            each.number: self.memory.densities[each.number] for each in self.program.equations
        }
        with narrowed(width):
            window = {
                number: [
                    Variable(values.load(self.sources[0] + start + step)) for step in (-width, 0)
                ]
                for number, values in densities.items()
                if width == 8
            }
            for column in loop(start, stop, width):
                block = Block(self, column, inner=True)
                for number, (before, here) in window.items():
                    name, after = (
                        f"density.{number}",
                        densities[number].load(self.sources[0] + column + width),
                    )
                    block.here[name] = here.value
                    block.around[0][name] = shifted(before.value, here.value, width - 1)
                    block.around[1][name] = shifted(here.value, after, 1)
                    before.value, here.value = here.value, after
                yield block
            for index in loop(0, last + width - (stop - start), width):
                yield Block(self, where(index < start, index, index + (stop - start)), inner=False)


class Block:
    """Some sites of a row. `here` and `around` give the values at them and at their neighbours."""

    def __init__(self, row: Row, column: Value, inner: bool) -> None:
        self._row, self.column, self.inner = row, column, inner
        mesh = row.mesh
        self.here, *self.around = map(self._scope, row.sources, row.starts)
        self.weights: list[Any] = [1.0] * row.program.ways
        self.scale = row.inner_scale
        if not inner:
            sides = [mesh.west.load(column), mesh.east.load(column)]
            self.weights = sides + [convert(each, F64) for each in row.opens]
            self.scale = mesh.scale.load(column)

    def _scope(self, source: Value, in_state: Value) -> Scope:
        row, program = self._row, self._row.program

        def look_up(what: str, number: int) -> Value:
            if what == "density":
                return row.memory.densities[number].load(source + self.column)
            if what == "crowd":
                return add_up(scope[f"density.{each}"] for each in program.crowd)
            return row.mesh.places[program.places.index(what)].load(in_state + self.column)

        scope = Scope(row.moment, look_up)
        return scope

    def _carrying(self, name: str, coefficient: Expression) -> tuple[list[Value], Any]:
        """A density times a coefficient, here and around, and what is left to multiply by."""
        scopes = [self.here, *self.around]
        if not (common := self.here.work_out(coefficient)).many:
            return [scope[name] for scope in scopes], self.scale * common
        products = ((scope[name], scope.work_out(coefficient)) for scope in scopes)
        return [where(density > 0.0, density * each, 0.0) for density, each in products], self.scale

    def _rises(self, name: str) -> list[Value]:
        pairs = zip(self.around, self.weights, strict=True)
        return [(there[name] - self.here[name]) * weight for there, weight in pairs]

    def _faces(self, diffusion: Expression) -> list[Value]:
        here, faces = self.here.work_out(diffusion), []
        for scope, weight in zip(self.around, self.weights, strict=True):
            there = scope.work_out(diffusion)
            mean = 2.0 * (here * there) / (here + there) * weight
            faces.append(where((here * there * weight > 0.0), mean, 0.0))
        return faces

    def _drifts(self, equation: Equation) -> list[tuple[list[Value], Expression]]:
        """For each drift: how hard each neighbour pushes cells this way, and the coefficient."""
        transport = equation.transport
        drifts = [(self._rises("crowd.0"), transport.pressure)] if transport.pressure != 0 else []
        for field, pull in transport.towards:
            drifts.append(([-rise for rise in self._rises(f"density.{field}")], pull))
        return drifts

    def _diffusing(self, equation: Equation) -> tuple[Any, list[Value]]:
        """The share that diffuses out, and what diffuses in."""
        name, diffusion = f"density.{equation.number}", equation.transport.diffusion
        if diffusion == 0:
            return 0.0, []
        if (coefficient := self.here.work_out(diffusion)).many and not equation.is_cell:
            faces = self._faces(diffusion)
            inflow = [face * there[name] for face, there in zip(faces, self.around, strict=True)]
            return in_pairs(faces) * self.scale, [in_pairs(inflow) * self.scale]
        (_, west, east, *others), moving = self._carrying(name, diffusion)
        # Rows beyond a wall are empty, and need no weight.
        inflow = [west * self.weights[0], east * self.weights[1], *others]
        share = in_pairs(self.weights) * (self.scale * coefficient)
        share = where(self.here[name] > 0.0, share, 0.0) if coefficient.many else share
        return share, [in_pairs(inflow) * moving]

    def stepped(self, equation: Equation) -> Value:
        """The densities after one Euler step."""
        name, here = f"density.{equation.number}", self.here
        leaving, arriving = self._diffusing(equation)
        for pushes, coefficient in self._drifts(equation):
            (own, *around), moving = self._carrying(name, coefficient)
            pairs = zip(pushes, around, strict=True)
            carried = [push * where(push > 0.0, there, own) for push, there in pairs]
            arriving.append(in_pairs(carried) * moving)
        staying = here.work_out(equation.kept) - leaving
        staying = staying + here.work_out(equation.own) if equation.own != 0 else staying
        new: Value = add_up([here[name] * staying, *map(here.work_out, equation.gains), *arriving])
        return new if self.inner or self._row.program.tuned else where(self.scale > 0.0, new, 0.0)

    def hops(self, equation: Equation) -> tuple[Value, list[Value]]:
        """A bound on the share that transport takes, and what in it may not be negative."""
        here, transport = self.here, equation.transport
        share, hops = self._diffusing(equation)[0], [here.work_out(transport.diffusion)]
        for pushes, coefficient in self._drifts(equation):
            pull = here.work_out(coefficient)
            out = [larger(-push, 0.0) * pull for push in pushes]
            hops = [hops[min(way, len(hops) - 1)] + each for way, each in enumerate(out)]
            share = share + abs(add_up(out)) * self.scale
        if transport.pressure != 0:  # it evens rho out like a diffusion, whatever the slope
            share += here.work_out(transport.pressure) * here["crowd.0"] * self._row.mesh.coupling
        return share, hops
