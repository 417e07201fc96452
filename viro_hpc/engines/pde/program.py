"""From a model to one Euler step of its continuum limit."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from viro_hpc.engines.formulas import STEP, Formulas
from viro_hpc.job.numerics import Kernels
from viro_hpc.model.algebra import Term, derivative, is_polynomial, terms_of
from viro_hpc.model.declaration import Cell, Field, Rule
from viro_hpc.model.expressions import (
    Expression,
    apply,
    negative,
    over,
    sum_of,
    times,
    without,
)
from viro_hpc.model.system import System, rate_of_release


class Transport(NamedTuple):
    """Coefficients (mm^2/h) times the length of the Euler step."""

    diffusion: Expression
    pressure: Expression = 0.0  # for each unit of rho
    towards: tuple[tuple[int, Expression], ...] = ()


class Equation(NamedTuple):
    """An Euler step gives density * (kept - what leaves + own) + gains + what arrives."""

    number: int
    is_cell: bool
    transport: Transport
    kept: Expression  # the same at every site
    own: Expression
    gains: tuple[Expression, ...]
    loss: Expression  # at least the share that reactions take, which limits the step
    signed: tuple[Expression, ...]  # what may not be negative where the density is positive


class Tuned(NamedTuple):
    """The paper's parameters, for their hand-tuned choice of step."""

    p: Expression
    q: Expression
    motility: Expression
    capacity: Expression
    infection: Expression
    release: Expression
    clearance: Expression
    diffusion: Expression


class Program(NamedTuple):
    """Densities are numbered as in the results. A quasi-steady virus has no equation."""

    ways: int
    densities: int
    equations: tuple[Equation, ...]
    arrivals: tuple[Expression, ...]  # what may not be negative anywhere
    crowd: tuple[int, ...]
    tumour: tuple[int, ...]
    places: tuple[str, ...]
    totals: tuple[int, ...]
    tuned: Tuned | None


class _Translator:
    def __init__(self, system: System) -> None:
        self.formulas, self._system = Formulas(system, system.model.densities), system

    def _terms(self, expression: Expression) -> list[Term]:
        return terms_of(self.formulas.renamed(expression), self.formulas.local, STEP)

    def scaled(self, expression: Expression) -> Expression:
        return self.formulas.lifted(times(STEP, self.formulas.renamed(expression)))

    def _of_cells(self, cell: str | None, value: Expression) -> Expression:
        """A rate need not be finite where there is no cell to have it."""
        if cell is None or is_polynomial(value, self.formulas.local):
            return value
        return apply("if", self.formulas.own[cell], value)

    def _flows(self, rule: Rule, rate: Expression) -> list[Expression]:
        own = (self.formulas.own[rule.cell],) if rule.cell else ()
        terms = (term._replace(above=own + term.above) for term in self._terms(rate))
        return [self._of_cells(rule.cell, term.whole()) for term in terms]

    def _equation(
        self, name: str, transport: Transport, shares: list[Term], gains: list[Expression]
    ) -> Equation:
        lifted, is_cell = self.formulas.lifted, self._system.model.is_cell(name)
        uniform = [term.coefficient for term in shares if not (term.above or term.below)]
        own = sum_of(term.whole() for term in shares if term.above or term.below)
        return Equation(
            *(self.formulas.number[name], is_cell, transport),
            kept=lifted(sum_of([1.0, *uniform])),
            own=lifted(self._of_cells(name if is_cell else None, own)),
            gains=tuple(map(lifted, gains)),
            loss=0.0,
            signed=(),
        )

    def cell(self, cell: Cell) -> Equation:
        system, shares, gains = self._system, [], []
        for rule in (each for each in system.rules if cell.name in each.changes):
            rate = times(float(rule.changes[cell.name]), rule.rate)
            if [rule.cell] == list(rule.changes):
                shares += self._terms(rate)
            else:
                gains += self._flows(rule, rate)
        moves, rules = cell.movement, system.rules_of(cell.name)
        pulls = tuple((self.formulas.number[name], self.scaled(c)) for name, c in moves.towards)
        pressure = over(times(STEP, self.formulas.renamed(moves.pressure)), "K")
        transport = Transport(self.scaled(moves.motility), self.formulas.lifted(pressure), pulls)
        losses: list[Expression] = [
            apply("max", negative(rule.rate), 0.0) for rule in rules if rule.divides
        ]
        losses += [rule.rate for rule in rules if rule.changes.get(cell.name, 0) < 0]
        # A motility that rises with the density spreads it faster than the motility itself says.
        slope = derivative(system.expanded(moves.motility), cell.name)
        losses.append(
            times(times("grid.coupling", cell.name), apply("abs", slope) if slope else 0.0)
        )
        return self._equation(cell.name, transport, shares, gains)._replace(
            loss=self.scaled(sum_of(losses)), signed=self.signed(cell.name)
        )

    def signed(self, cell: str | None) -> tuple[Expression, ...]:
        rules = self._system.rules_of(cell)
        amounts = [apply("if", rule.rate, each) for rule in rules for _, each in rule.releases]
        rates = [apply("abs", rule.rate) if rule.divides else rule.rate for rule in rules]
        return tuple(map(self.scaled, [*rates, *amounts]))

    def field(self, field: Field) -> Equation:
        own, shares, gains = self.formulas.own[field.name], [], []
        for term in self._terms(field.change):
            if term.above[:1] == (own,):
                shares.append(term._replace(above=term.above[1:]))
            else:
                gains.append(term.whole())
        for rule in self._system.rules:
            if amount := dict(rule.releases).get(field.name):
                gains += self._flows(rule, times(amount, rate_of_release(rule)))
        transport = Transport(self.scaled(field.diffusion))
        loss = apply("max", negative(derivative(field.change, field.name)), 0.0)
        if without(field.change, [field.name]) == 0 and not is_polynomial(
            field.change, [field.name]
        ):
            # A loss that saturates takes a greater share than its slope says.
            loss = apply("max", loss, over(negative(field.change), field.name))
        return self._equation(field.name, transport, shares, gains)._replace(loss=self.scaled(loss))

    def tuned(self) -> Tuned:
        explicit, moves = bool(self._system.fields), self._system.cells[0].movement
        infection = over("beta" if explicit else "beta_tilde", "K")
        given = "p", "q", moves.motility or moves.pressure, "K", infection, times("alpha", "q")
        return Tuned(*map(self.formulas.lifted, (*given, "q_v", "D_v")))


@functools.lru_cache(maxsize=64)
def program_for(
    kernels: Kernels,
) -> tuple[Program, Callable[[Mapping[str, float]], tuple[float, ...]]]:
    """The program, and what works out its constants."""
    system = kernels.system
    translator = _Translator(system)
    number = translator.formulas.number
    program = Program(
        ways=6 if kernels.space else 4,
        densities=len(number),
        equations=(*map(translator.cell, system.cells), *map(translator.field, system.fields)),
        arrivals=translator.signed(None),
        crowd=tuple(number[name] for name in system.crowd),
        tumour=tuple(number[cell.name] for cell in system.cells if cell.in_tumour),
        places=translator.formulas.places,
        totals=translator.formulas.totals,
        tuned=translator.tuned() if system.is_papers else None,
    )
    return program, translator.formulas.evaluator()
