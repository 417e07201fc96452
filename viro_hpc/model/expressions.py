"""An expression as a tree, and the walk over it that every use of it shares."""

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar, Union

T = TypeVar("T")

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
FUNCTIONS = ("min", "max", "abs", "exp", "log", "sqrt")
POSITION = ("x", "y", "z", "r")


class Operation(NamedTuple):
    """One of + - * / ^, "negative", a comparison or a function.

    The engines also use "if": its second operand where the first is positive, and else 0.
    """

    name: str
    operands: tuple["Expression", ...]


# A leaf is a number or a name. The total of a density is the name "total(NAME)".
Expression = Union[float, str, Operation]  # noqa: UP007


def total_of(name: str) -> str:
    return f"total({name})"


def apply(name: str, *operands: Expression) -> Operation:
    return Operation(name, operands)


def negative(a: Expression) -> Expression:
    if isinstance(a, float):
        return 0.0 - a
    return a.operands[0] if is_a(a, "negative") else apply("negative", a)  # type: ignore[union-attr]


def plus(a: Expression, b: Expression) -> Expression:
    if a == 0 or b == 0:
        return b if a == 0 else a
    if isinstance(b, Operation) and b.name == "negative":
        return apply("-", a, b.operands[0])
    return apply("+", a, b)


def minus(a: Expression, b: Expression) -> Expression:
    return plus(a, negative(b))


def times(a: Expression, b: Expression) -> Expression:
    if a == 0 or b == 0:
        return 0.0
    for one, other in ((a, b), (b, a)):
        if one in (1, -1):
            return other if one == 1 else negative(other)
    if is_a(a, "negative"):
        return negative(times(negative(a), b))
    return negative(times(a, negative(b))) if is_a(b, "negative") else apply("*", a, b)


def over(a: Expression, b: Expression) -> Expression:
    if a == 0 or b == 1:
        return a
    return negative(over(negative(a), b)) if is_a(a, "negative") else apply("/", a, b)


def sum_of(terms: Iterable[Expression]) -> Expression:
    return functools.reduce(plus, [0.0, *terms])


def product_of(factors: Iterable[Expression]) -> Expression:
    return functools.reduce(times, [1.0, *factors])


def is_a(expression: Expression, *names: str) -> bool:
    return isinstance(expression, Operation) and expression.name in names


def parts_of(expression: Expression) -> list[Expression]:
    """The expression and everything in it."""
    found = [expression]
    for part in found:
        if isinstance(part, Operation):
            found += part.operands
    return found


@functools.lru_cache(maxsize=4096)
def names_in(expression: Expression) -> frozenset[str]:
    return frozenset(part for part in parts_of(expression) if isinstance(part, str))


def mentions(expression: Expression, names: Collection[str]) -> bool:
    return not names_in(expression).isdisjoint(names)


class Renderer(Generic[T]):
    """Turns a tree into something else, from its leaves up."""

    def render(self, expression: Expression) -> T:
        if isinstance(expression, Operation):
            return self.operation(expression, [self.render(each) for each in expression.operands])
        return self.name(expression) if isinstance(expression, str) else self.number(expression)

    def number(self, value: float) -> T:
        raise NotImplementedError

    def name(self, name: str) -> T:
        raise NotImplementedError

    def operation(self, operation: Operation, operands: list[T]) -> T:
        raise NotImplementedError


class _Substitution(Renderer[Expression]):
    def __init__(self, replacements: Mapping[str, Expression]) -> None:
        self._replacements = replacements

    def number(self, value: float) -> Expression:
        return value

    def name(self, name: str) -> Expression:
        return self._replacements.get(name, name)

    def operation(self, operation: Operation, operands: list[Expression]) -> Expression:
        first, last = operands[0], operands[-1]
        if 0 in operands:
            if simpler := {"+": plus, "-": minus, "*": times, "/": over}.get(operation.name):
                return simpler(first, last)
            if first == last == 0 and operation.name in ("negative", "abs", "sqrt", "min", "max"):
                return 0.0
            if first == 0 and operation.name == "^" and isinstance(last, float) and last > 0:
                return 0.0
        return Operation(operation.name, tuple(operands))


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    """The expression with names replaced. What a zero wipes out is left out."""
    return _Substitution(replacements).render(expression)


def without(expression: Expression, names: Iterable[str]) -> Expression:
    """What is left of an expression where these names are 0."""
    return substitute(expression, dict.fromkeys(names, 0.0))
