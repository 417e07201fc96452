"""Derivatives of expressions, and their factors and terms."""

from collections.abc import Collection
from typing import NamedTuple

from viro_hpc.model.arithmetic import whole_exponent
from viro_hpc.model.expressions import (
    COMPARISONS,
    Expression,
    Operation,
    Renderer,
    apply,
    is_a,
    mentions,
    minus,
    negative,
    over,
    parts_of,
    plus,
    product_of,
    times,
)


class _Derivative(Renderer[Expression]):
    def __init__(self, variable: str) -> None:
        self._variable = variable

    def number(self, value: float) -> Expression:
        return 0.0

    def name(self, name: str) -> Expression:
        return float(name == self._variable)

    def operation(self, operation: Operation, operands: list[Expression]) -> Expression:
        a, b, da, db = operation.operands[0], operation.operands[-1], operands[0], operands[-1]
        if da == db == 0 or operation.name in COMPARISONS:
            return 0.0
        match operation.name:
            case "+" | "-":
                return plus(da, db) if operation.name == "+" else minus(da, db)
            case "*":
                return plus(times(da, b), times(a, db))
            case "/":
                return over(minus(da, times(operation, db)), b)
            case "^":
                lowered = apply("^", a, b - 1 if isinstance(b, float) else minus(b, 1.0))
                by_base = times(times(b, a if b == 2 else lowered), da)
                return plus(by_base, times(times(operation, apply("log", a)), db))
            case "min" | "max":
                first = apply("<=" if operation.name == "min" else ">=", a, b)
                return plus(times(first, da), times(minus(1.0, first), db))
        slopes = {
            "negative": -1.0,
            "abs": minus(apply(">=", a, 0.0), apply("<", a, 0.0)),
            "exp": operation,
            "log": over(1.0, a),
            "sqrt": over(0.5, operation),
        }
        return times(slopes[operation.name], da)


def derivative(expression: Expression, variable: str) -> Expression:
    """A comparison counts as constant."""
    return _Derivative(variable).render(expression)


def is_polynomial(expression: Expression, variables: Collection[str]) -> bool:
    def allowed(part: Operation) -> bool:
        if part.name == "/":
            return not mentions(part.operands[1], variables)
        return part.name in ("+", "-", "*", "negative") or whole_exponent(part) > 0

    return all(
        allowed(part)
        for part in parts_of(expression)
        if isinstance(part, Operation) and mentions(part, variables)
    )


def slope_of(expression: Expression, variable: str) -> Expression | None:
    """The coefficient of a variable, if the expression is linear in it."""
    slope = derivative(expression, variable)
    linear = is_polynomial(expression, [variable]) and not mentions(slope, [variable])
    return slope if linear else None


class Term(NamedTuple):
    """A coefficient that holds no variable, times some factors and over others that do."""

    coefficient: Expression
    above: tuple[Expression, ...] = ()
    below: tuple[Expression, ...] = ()

    def whole(self) -> Expression:
        return times(over(product_of(self.above), product_of(self.below)), self.coefficient)


def factored(expression: Expression, variables: Collection[str], scale: Expression = 1.0) -> Term:
    """A multiple of a product, with all that holds no variable gathered into one coefficient.

    The order in which that is multiplied out decides the last bits of every run.
    """
    constant: tuple[list[Expression], list[Expression]] = [], []
    varying: tuple[list[Expression], list[Expression]] = [], []

    def gather(part: Expression, below: bool) -> None:
        if not mentions(part, variables):
            constant[below].append(part)
        elif isinstance(part, Operation) and part.name in ("*", "/"):
            gather(part.operands[0], below)
            gather(part.operands[1], below != (part.name == "/"))
        elif is_a(part, "negative"):
            constant[0].append(-1.0)
            gather(negative(part), below)
        else:
            varying[below].append(part)

    gather(expression, False)
    above, below = map(product_of, constant)
    bare = above in (1, -1)
    coefficient = over(times(scale, above), below) if bare else times(scale, over(above, below))
    return Term(coefficient, tuple(varying[0]), tuple(varying[1]))


def terms_of(
    expression: Expression, variables: Collection[str], scale: Expression = 1.0
) -> list[Term]:
    """The terms that sum to a multiple of an expression. Products of sums stay whole."""
    term = factored(expression, variables, scale)
    inner = term.above[0] if len(term.above) == 1 and not term.below else None
    if not (isinstance(inner, Operation) and inner.name in ("+", "-")):
        return [term] if term.coefficient != 0 else []
    second = term.coefficient if inner.name == "+" else negative(term.coefficient)
    return [
        *terms_of(inner.operands[0], variables, term.coefficient),
        *terms_of(inner.operands[1], variables, second),
    ]
