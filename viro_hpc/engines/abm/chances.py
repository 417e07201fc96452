"""What a program's expressions see at sixteen sites, and the chances that follow."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from viro_hpc.engines.abm.lattice import (
    IMPOSSIBLE,
    LIKELY,
    LIKELY_TUNED,
    MOST_CELLS,
    MOST_CELLS_WIDE,
    STEP,
    Lattice,
)
from viro_hpc.engines.abm.program import ALL_WAYS, Kind, Program
from viro_hpc.engines.formulas import Moment, Scope
from viro_hpc.engines.lanes import (
    BIT,
    F64,
    WIDTH,
    Array,
    Value,
    add_up,
    convert,
    lanes,
    larger,
    smaller,
    where,
)


def likely(program: Program) -> float:
    return LIKELY_TUNED if program.tuned else LIKELY


def most_cells(program: Program) -> int:
    return MOST_CELLS_WIDE if program.wide else MOST_CELLS


class Step:
    """A step's view of the lattice. Reading all of it first lets LLVM keep that out of loops."""

    def __init__(self, program: Program, lattice: Lattice, moment: Moment) -> None:
        self.program, self.lattice, self.frame = program, lattice, lattice.frame
        totals = {number: lattice.totals[number] for number in program.totals}
        self.moment = moment._replace(totals=totals)
        self.uniform = Scope(self.moment)
        self.number = lattice.tally[STEP]
        self.offsets = lattice.frame.offsets(program.ways)
        fields = [lattice.fields[place] for place in range(len(program.fields))]
        self.before = [field[self.number & 1] for field in fields]
        self.after = [field[~self.number & 1] for field in fields]

    def block(self, first: Any) -> "Sites":
        """Sixteen sites in a row."""
        return Sites(self, lambda array: array.load(first))

    def scattered(self, places: Array) -> "Sites":
        """The sites that sixteen elements name."""
        sites = [places[lane] for lane in range(WIDTH)]
        return Sites(self, lambda array: array.gather(sites))


class Sites(Scope):
    def __init__(self, step: Step, read: Callable[[Array], Value]) -> None:
        super().__init__(step.moment, self._look_up)
        self._step, self._program, self.read = step, step.program, read
        self.count = functools.cache(lambda kind: read(step.lattice.cells[kind]))

    def crowd(self) -> Value:
        return add_up(map(self.count, self._program.crowd))

    def field(self, number: int, way: int | None = None) -> Value:
        field = self._step.before[number]
        return self.read(field if way is None else field.after(self._step.offsets[way]))

    def links(self, way: int | None = None) -> Value:
        return self.read(
            self._step.lattice.links.after(0 if way is None else self._step.offsets[way])
        )

    def excess(self, way: int) -> Value:
        """How many more cells a site has than a neighbour, if it has more."""
        program, here = self._program, self.crowd()
        crowd = self._step.lattice.cells[program.cells]
        ways = range(program.ways) if way == ALL_WAYS else [way]
        held = (smaller(here, self.read(crowd.after(self._step.offsets[each]))) for each in ways)
        return here * len(ways) - add_up(held)

    def _rise(self, field: int, way: int) -> Value:
        if way == ALL_WAYS:
            return add_up(self._rise(field, each) for each in range(self._program.ways))
        there, here = (convert(self.field(field, each), F64) for each in (way, None))
        return larger(there - here, 0.0)

    def _look_up(self, what: str, number: int) -> Value:
        cells = self._program.cells
        if what == "density":
            value = self.count(number) if number < cells else self.field(number - cells)
        elif what == "crowd":
            value = self.crowd()
        elif what == "excess":
            value = self.excess(number)
        elif what == "rise":
            value = self._rise(number // 10 - cells, number % 10)
        else:
            value = self.read(self._step.lattice.places[self._program.places.index(what)])
        return convert(value, F64)

    def present(self, kind: Kind) -> Value:
        """Where a kind's chances count."""
        return self.links() > 0 if kind.number is None else self.count(kind.number) > 0

    def chances(self, kind: Kind) -> list[Value]:
        """For each of a kind's actions. For arrivals they are mean numbers."""
        found: list[Value] = []
        for place, action in enumerate(kind.actions):
            if action.divides:
                net = lanes(self.work_out(action.chance), F64)
                found += [where(net < 0.0, 0.0, net), where(net < 0.0, -net, 0.0)]
            elif place == len(found):
                found.append(lanes(self.work_out(action.chance), F64))
        return found

    def overflowing(self) -> Value:
        """Where the next step might count past the range of numbers."""
        counts = functools.reduce(operator.or_, map(self.count, range(self._program.cells)))
        return counts >= most_cells(self._program)


def any_negative(chances: Iterable[Value]) -> Value:
    """Those that are the same at every site are looked at apart, so that loops leave them out."""
    groups: dict[bool, Value] = {}
    for chance in chances:
        groups[chance.many] = smaller(chance, groups.get(chance.many, chance))
    return functools.reduce(
        operator.or_, (each < IMPOSSIBLE for each in groups.values()), lanes(0, BIT)
    )
