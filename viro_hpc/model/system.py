"""A model in the form that a job's `movement` and `virus` pick, and its parameters' values."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.model import algebra, names
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.declaration import Cell, Field, Model, Movement, Rule
from viro_hpc.model.expressions import (
    COMPARISONS,
    POSITION,
    Expression,
    Operation,
    apply,
    mentions,
    names_in,
    negative,
    over,
    parts_of,
    substitute,
    sum_of,
    times,
    total_of,
    without,
)
from viro_hpc.model.printing import text_of
from viro_hpc.model.tables import default_model

Values = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class System:
    """What the engines and the theory work from.

    A quasi-steady virus is not among the fields: `steady` stands in every expression for it.
    """

    model: Model
    cells: tuple[Cell, ...]
    fields: tuple[Field, ...]
    rules: tuple[Rule, ...]
    steady: Expression | None = None

    @cached_property
    def is_papers(self) -> bool:
        return self.model.biology == default_model().biology

    @property
    def populations(self) -> list[Cell | Field]:
        return [*self.cells, *self.fields]

    @cached_property
    def densities(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.populations)

    @cached_property
    def crowd(self) -> tuple[str, ...]:
        """The cells that rho sums."""
        return tuple(cell.name for cell in self.cells if cell.crowds)

    @cached_property
    def local(self) -> frozenset[str]:
        """The names whose value differs from place to place."""
        return frozenset([*self.densities, "rho", *POSITION])

    @cached_property
    def varying(self) -> frozenset[str]:
        """All names but those of settings."""
        return self.local | {"t", *map(total_of, self.densities)}

    def rules_of(self, cell: str | None) -> list[Rule]:
        return [rule for rule in self.rules if rule.cell == cell]

    def expressions(self) -> Iterator[tuple[str, Expression]]:
        """Every expression that a step works out, with the words that name it in a message."""
        for rule in self.rules:
            yield f"the rate of the rule {rule.name}", rule.rate
            for name, amount in rule.releases:
                yield f"the amount of {name} that the rule {rule.name} releases", amount
        for cell in self.cells:
            yield f"the motility of {cell.name}", cell.movement.motility
            yield f"the motility of {cell.name} under pressure", cell.movement.pressure
            for name, pull in cell.movement.towards:
                yield f"the pull of {name} on {cell.name}", pull
        for field in self.fields:
            yield f"the diffusion of {field.name}", field.diffusion
            yield f"the change of {field.name}", field.change

    @cached_property
    def names(self) -> frozenset[str]:
        """All that the steps use."""
        return frozenset().union(*(names_in(each) for _, each in self.expressions()))

    @cached_property
    def switch_times(self) -> list[Expression]:
        """When each comparison of t with settings turns."""
        found = []
        for part in (part for _, each in self.expressions() for part in parts_of(each)):
            if isinstance(part, Operation) and part.name in COMPARISONS:
                gap = apply("-", *part.operands)
                slope = algebra.slope_of(gap, "t")
                if slope and not mentions(gap, self.varying - {"t"}):
                    found.append(over(without(gap, ["t"]), negative(slope)))
        return found

    def expanded(self, expression: Expression) -> Expression:
        """An expression with rho written as its sum."""
        return substitute(expression, {"rho": sum_of(self.crowd)})

    def reactions(self, name: str) -> list[Expression]:
        """The terms of a density's rate of change (per mm^d and hour), but for transport."""
        terms = [field.change for field in self.fields if field.name == name]
        for rule in self.rules:
            terms.append(times(float(rule.changes.get(name, 0)), events(rule, rule.rate)))
            if amount := dict(rule.releases).get(name):
                terms.append(times(amount, events(rule, rate_of_release(rule))))
        return [term for term in terms if term != 0]

    def reported(self, totals: Mapping[str, Any]) -> list[Any]:
        """The totals of a result, from those of each density."""
        sums = dict(totals)
        for cell in self.cells[2:]:
            if cell.in_tumour:
                standard = "u" if cell.kind == "uninfected" else "i"
                sums[standard] = sums[standard] + totals[cell.name]
        return [sums[name] for name in self.model.densities]

    @cached_property
    def steady_total(self) -> Expression | None:
        """The total of a quasi-steady virus, if it follows from other totals."""
        if self.steady is None:
            return None
        terms = algebra.terms_of(self.expanded(self.steady), self.local)
        if all(len(t.above) == 1 and t.above[0] in self.densities and not t.below for t in terms):
            return sum_of(times(total_of(str(term.above[0])), term.coefficient) for term in terms)
        return None

    def decay(self, field: Field, values: Values) -> float:
        """How fast (1/h) a field fades where there is little of it and nothing else."""
        return float(evaluate(self.decays[field.name], values))

    @cached_property
    def decays(self) -> dict[str, Expression]:
        slopes = {each.name: algebra.derivative(each.change, each.name) for each in self.fields}
        return {name: negative(without(slope, self.varying)) for name, slope in slopes.items()}


def events(rule: Rule, rate: Expression) -> Expression:
    """A rule's events per mm^d and hour."""
    return times(rate, rule.cell or 1.0)


def rate_of_release(rule: Rule) -> Expression:
    """A cell that dies of a negative rate of division releases nothing."""
    return apply("max", rule.rate, 0.0) if rule.divides else rule.rate


def _replaced(system: System, new: Mapping[str, Expression], steady: Expression | None) -> System:
    def pairs(given: tuple[tuple[str, Expression], ...]) -> tuple[tuple[str, Expression], ...]:
        return tuple((name, substitute(each, new)) for name, each in given if name not in new)

    def moved(old: Movement) -> Movement:
        motility, pressure = substitute(old.motility, new), substitute(old.pressure, new)
        return Movement(motility, pressure, pairs(old.towards))

    cells = [cell._replace(movement=moved(cell.movement)) for cell in system.cells]
    fields = [
        each._replace(
            diffusion=substitute(each.diffusion, new), change=substitute(each.change, new)
        )
        for each in system.fields
        if each.name not in new
    ]
    rules = [
        rule._replace(rate=substitute(rule.rate, new), releases=pairs(rule.releases))
        for rule in system.rules
    ]
    acting = (rule for rule in rules if rule.rate != 0 and (rule.changes or rule.releases))
    return System(system.model, tuple(cells), tuple(fields), tuple(acting), steady)


def _with_steady_virus(system: System) -> System:
    def refuse(reason: str) -> InputError:
        return InputError(
            f'virus = "quasi-steady" does not suit this model: {reason}. Use virus = "explicit".'
        )

    balance = sum_of(system.reactions("v"))
    slope = algebra.slope_of(balance, "v")
    if slope is None or slope == 0 or mentions(balance, [total_of("v")]):
        raise refuse(f"{text_of(balance)[:80]} must fall in proportion to v")
    if followers := [cell.name for cell in system.cells if "v" in dict(cell.movement.towards)]:
        raise refuse(f"{followers[0]} moves towards free virus")
    steady = over(without(balance, ["v"]), negative(slope))
    steady = algebra.factored(steady, system.local).whole()
    total = _replaced(system, {"v": steady}, steady).steady_total
    if total is None and total_of("v") in system.names:
        raise refuse("total(v) does not follow from the other totals")
    system = _replaced(system, {"v": steady, total_of("v"): total or 0.0}, steady)
    if not system.is_papers:
        return system
    # The same rate, in a form that still holds where alpha or q is 0 and beta_tilde is given.
    direct = over(times("beta_tilde", "i"), "K")
    rules = [
        each._replace(rate=direct) if each.name == "infection" else each for each in system.rules
    ]
    return System(system.model, system.cells, system.fields, tuple(rules), steady)


@functools.lru_cache(maxsize=64)
def system_of(model: Model, movement: str, virus: str) -> System:
    biology = model.biology
    usual = dict(biology.movements)[movement]
    cells = tuple(
        cell._replace(movement=usual._replace(towards=cell.movement.towards))
        if cell.moves_as_set
        else cell
        for cell in biology.cells
    )
    system = System(model, cells, biology.fields, biology.rules)
    system = _replaced(system, {total_of("rho"): sum_of(map(total_of, system.crowd))}, None)
    return system if virus == "explicit" else _with_steady_virus(system)


def values_of(system: System, settings: Mapping[str, Any]) -> dict[str, float]:
    """The numbers that expressions can use. A given beta_tilde decides beta."""
    values = {key: settings.get(key) for key in (*system.model.parameters, *names.SETTINGS)}
    given: dict[str, Any] = {key: value for key, value in values.items() if value is not None}
    q_v, release, steady = given["q_v"], given["alpha"] * given["q"], system.steady is not None
    if q_v == 0 and steady and system.is_papers:
        raise InputError("q_v = 0 leaves the virus no quasi-steady state. Make q_v positive.")
    if "beta_tilde" not in given:
        given["beta_tilde"] = given["beta"] * release / q_v if q_v else math.inf
    elif release and q_v:
        given["beta"] = given["beta_tilde"] * q_v / release
    elif not (steady and system.is_papers):
        raise InputError("beta_tilde needs alpha, q and q_v above 0. Set beta instead.")
    return given
