"""From a model to what its agents can do in one step, and with what chance."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from viro_hpc.engines.formulas import CROWD, Formulas
from viro_hpc.job.numerics import Kernels
from viro_hpc.model.algebra import derivative, factored, slope_of
from viro_hpc.model.declaration import Cell, Field, Rule
from viro_hpc.model.expressions import (
    COMPARISONS,
    Expression,
    Operation,
    apply,
    is_a,
    mentions,
    over,
    product_of,
    substitute,
    sum_of,
    times,
    without,
)
from viro_hpc.model.system import System

# The size of a site, its inverse, the number of its faces, and dt / dx^2 along each axis.
SIZE, PER_SITE, FACES = "grid.size", "grid.per_site", "grid.faces"
REACH = ("grid.reach.0", "grid.reach.1", "grid.reach.2")
# Where a field can change: near where it is, also near cells and other fields, or anywhere.
CONTAINED, FED, EVERYWHERE = range(3)
ALL_WAYS = 9  # as the way of `excess` or `rise`: the sum over the neighbours


class Action(NamedTuple):
    """A negative chance of what `divides` is one of death, which is the next action."""

    chance: Expression
    changes: tuple[tuple[int, int], ...]  # kinds, and how many of each it adds
    way: int | None = None  # of a move
    releases: tuple[tuple[int, Expression], ...] = ()  # fields, and the density added to each
    divides: bool = False


class Kind(NamedTuple):
    """The cells of one kind, or with no `number` the arrivals at a site."""

    number: int | None
    first: int  # the code of its first action
    actions: tuple[Action, ...]
    moving: Expression  # the sum of its chances to move
    least_move: Expression  # if this is not negative, none of them is


class FieldStep(NamedTuple):
    """In a step a field gains `gain`, or if `linear` that share of itself."""

    spread: Expression  # the share that goes to one neighbour
    gain: Expression
    slope: Expression  # of the gain, in the field itself
    linear: bool
    varies: bool  # whether the spread differs from site to site
    extent: int


class Tuned(NamedTuple):
    """The chances of the paper's rules, for their hand-tuned bound."""

    pressure: bool
    move: tuple[Expression, ...]  # along each axis; under pressure, for each cell of excess
    capacity: Expression
    growth: Expression  # for each cell that the site is short of capacity
    infection: Expression  # for each unit of virus density, or each infected cell
    lysis: Expression


class Program(NamedTuple):
    """Densities are the cells, as counts, and then the fields. Code 0 is for doing nothing."""

    ways: int
    cells: int
    kinds: tuple[Kind, ...]
    fields: tuple[FieldStep, ...]
    crowd: tuple[int, ...]
    keeps_crowd: bool  # whether the lattice holds the crowd's sum, after the cells
    tumour: tuple[int, ...]
    uninfected: tuple[int, ...]
    places: tuple[str, ...]
    totals: tuple[int, ...]
    faces: Expression
    tuned: Tuned | None
    original: bool
    wide: bool

    @property
    def actions(self) -> list[Action]:
        """By code."""
        return [Action(0.0, ()), *(action for kind in self.kinds for action in kind.actions)]

    @property
    def has_arrivals(self) -> bool:
        return any(kind.number is None for kind in self.kinds)


class _Translator:
    def __init__(self, system: System, ways: int) -> None:
        self.formulas = formulas = Formulas(system, system.densities)
        self._system, self._ways = system, ways
        self._counts = {CROWD, *(formulas.own[cell.name] for cell in system.cells)}

    def _counted(self, part: Expression) -> tuple[Expression, Expression]:
        """A factor with counts in place of densities, and what it must still be divided by."""
        local = self.formulas.local
        if not isinstance(part, Operation):
            return part, 1.0
        if part.name in COMPARISONS:  # as typed, so that rho >= K holds on a full site
            return substitute(part, {name: times(name, PER_SITE) for name in self._counts}), 1.0
        if part.name in ("+", "-") and not mentions(part.operands[0], local):
            # a - n / b is (a b - n) / b, which has no rounding error to cancel.
            first, last = part.operands
            count, divisor = last.operands if is_a(last, "/") else (last, 1.0)  # type: ignore[union-attr]
            if count in self._counts and not mentions(divisor, local):
                whole = times(divisor, SIZE)
                return apply(part.name, times(first, whole), count), whole
        return Operation(part.name, tuple(map(self._folded, part.operands))), 1.0

    def _folded(self, expression: Expression, scale: Expression = 1.0) -> Expression:
        """A multiple of an expression, in counts, with its constant factors gathered."""
        local = self.formulas.local
        if scale == 1 and not mentions(expression, local):
            return expression
        term = factored(_with_sizes(expression, self._counts), local, scale)
        coefficient = term.coefficient
        parts: list[list[Expression]] = [[], []]
        for below, factors in enumerate((term.above, term.below)):
            for factor in factors:
                counted, divisor = self._counted(factor)
                coefficient = (times if below else over)(coefficient, divisor)
                parts[below].append(counted)
        return times(over(product_of(parts[0]), product_of(parts[1])), coefficient)

    def scaled(self, expression: Expression, scale: Expression) -> Expression:
        return self._folded(self.formulas.renamed(expression), scale)

    def per_excess(self, cell: Cell, axis: int) -> Expression:
        return over(self.scaled(cell.movement.pressure, REACH[axis]), times("K", SIZE))

    def _slopes(self, cell: Cell, axis: int, way: int) -> list[tuple[str, Expression]]:
        """Each difference that drives a cell along a way, and the chance for each unit of it."""
        slopes = [(f"excess.{way}", self.per_excess(cell, axis))]
        for name, pull in cell.movement.towards:
            rise = f"rise.{10 * self.formulas.number[name] + way}"
            slopes.append((rise, self.scaled(pull, REACH[axis])))
        return [each for each in slopes if each[1] != 0]

    def _moves(self, cell: Cell) -> tuple[list[Action], Expression, Expression]:
        own, lifted = self.formulas.number[cell.name], self.formulas.lifted
        moves, slopes = [], self._slopes(cell, 0, ALL_WAYS)
        for way in range(self._ways if slopes or cell.movement.motility != 0 else 0):
            driven = (times(*each) for each in self._slopes(cell, way // 2, way))
            chance = sum_of([self.scaled(cell.movement.motility, REACH[way // 2]), *driven])
            moves.append(Action(lifted(chance), ((own, -1), (own, 1)), way))
        idle = self.scaled(cell.movement.motility, REACH[0])
        moving = sum_of([times(idle, FACES), *(times(*each) for each in slopes)])
        least = sum_of([idle, *(times(name, apply("min", each, 0.0)) for name, each in slopes)])
        return moves, lifted(moving), lifted(least)

    def _actions(self, rule: Rule) -> list[Action]:
        number, lifted = self.formulas.number, self.formulas.lifted
        chance = lifted(self.scaled(rule.rate, "dt" if rule.cell else times("dt", SIZE)))
        changes = tuple((number[name], count) for name, count in rule.changes.items())
        releases = tuple(
            (number[name] - len(self._system.cells), lifted(over(self.scaled(amount, 1.0), SIZE)))
            for name, amount in rule.releases
        )
        death = [Action(0.0, ((changes[0][0], -1),))] if rule.divides else []
        return [Action(chance, changes, None, releases, rule.divides), *death]

    def kinds(self) -> tuple[Kind, ...]:
        kinds, first = [], 1
        for cell in (*self._system.cells, None):
            actions, moving, least = self._moves(cell) if cell else ([], 0.0, 0.0)
            for rule in self._system.rules_of(cell.name if cell else None):
                actions += self._actions(rule)
            if actions:
                number = self.formulas.number[cell.name] if cell else None
                kinds.append(Kind(number, first, tuple(actions), moving, least))
                first += len(actions)
        return tuple(kinds)

    def field(self, field: Field) -> FieldStep:
        system, lifted = self._system, self.formulas.lifted
        share = slope_of(field.change, field.name)
        contained = without(field.change, [field.name]) == 0
        linear = contained and share is not None and not mentions(share, system.local)
        fed = without(field.change, [*system.densities, "rho"]) == 0
        slope = lifted(self.scaled(derivative(field.change, field.name), "dt"))
        return FieldStep(
            spread=lifted(self.scaled(field.diffusion, REACH[0])),
            gain=slope if linear else lifted(self.scaled(field.change, "dt")),
            slope=slope,
            linear=linear,
            varies=mentions(field.diffusion, system.local),
            extent=CONTAINED if contained else FED if fed else EVERYWHERE,
        )

    def tuned(self) -> Tuned:
        system, cell, lifted = self._system, self._system.cells[0], self.formulas.lifted
        pressure, capacity = cell.movement.pressure != 0, times("K", SIZE)
        moves = (
            self.per_excess(cell, axis) if pressure else self.scaled(cell.movement.motility, reach)
            for axis, reach in enumerate(REACH[: self._ways // 2])
        )
        infection = over("beta", "K") if system.fields else over("beta_tilde", capacity)
        rates = capacity, over(times("dt", "p"), capacity), times("dt", infection), times("dt", "q")
        return Tuned(pressure, tuple(map(lifted, moves)), *map(lifted, rates))


def _with_sizes(product: Expression, counts: set[str]) -> Expression:
    """A product with each factor that is a cell's density as its count over the site's size."""
    if isinstance(product, Operation) and product.name in ("*", "/", "negative"):
        return Operation(
            product.name, tuple(_with_sizes(each, counts) for each in product.operands)
        )
    return over(product, SIZE) if product in counts else product


@functools.lru_cache(maxsize=64)
def program_for(
    kernels: Kernels,
) -> tuple[Program, Callable[[Mapping[str, float]], tuple[float, ...]]]:
    """The program, and what works out its constants."""
    system, ways = kernels.system, 6 if kernels.space else 4
    translator = _Translator(system, ways)

    def numbers(test: Callable[[Cell], bool]) -> tuple[int, ...]:
        return tuple(place for place, cell in enumerate(system.cells) if test(cell))

    program = Program(
        ways=ways,
        cells=len(system.cells),
        kinds=translator.kinds(),
        fields=tuple(map(translator.field, system.fields)),
        crowd=numbers(lambda cell: cell.crowds),
        keeps_crowd=any(cell.movement.pressure != 0 for cell in system.cells),
        tumour=numbers(lambda cell: cell.in_tumour),
        uninfected=numbers(lambda cell: cell.kind == "uninfected"),
        places=translator.formulas.places,
        totals=translator.formulas.totals,
        faces=translator.formulas.lifted(FACES),
        tuned=translator.tuned() if system.is_papers else None,
        original=kernels.draws == "original",
        wide=kernels.wide,
    )
    return program, translator.formulas.evaluator()
