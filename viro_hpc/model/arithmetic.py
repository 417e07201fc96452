"""The value of an expression, with the same bits on every CPU.

Only + - * /, square roots and bit operations are used: maths libraries differ in their last bits.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from viro_hpc.model.expressions import Expression, Operation, Renderer

Function = Callable[[Mapping[str, Any]], Any]

LN2_HIGH = 0.6931471803691238  # its last 21 bits are zero, so whole multiples are exact
LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which then fills the last bits
_ONE = 1023 << 52  # the bits of 1.0
_MOST_FACTORS = 64
_EXP_SERIES = [1 / math.factorial(power) for power in range(14)]
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARE |= {"==": operator.eq, "!=": operator.ne}


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """Estrin's scheme, whose products do not wait for each other. The constant comes first."""
    pairs = [coefficients[place : place + 2] for place in range(0, len(coefficients), 2)]
    joined = [pair[0] + x * pair[1] if len(pair) == 2 else pair[0] for pair in pairs]
    return joined[0] if len(joined) == 1 else polynomial(joined, x * x)


def log_ratio(z: Any) -> Any:
    """log((1 + z) / (1 - z)) for |z| < 0.18."""
    square = z * z
    fourth = square * square
    low = (1 / 3 + square * (1 / 5)) + fourth * (1 / 7 + square * (1 / 9))
    high = (1 / 11 + square * (1 / 13)) + fourth * (
        (1 / 15 + square * (1 / 17)) + fourth * (1 / 19)
    )
    return (z + z * square * (low + fourth * fourth * high)) * 2.0


class Arithmetic(Renderer[Function]):
    """Renders a function of named values: numbers or NumPy arrays.

    For other kinds of value, a subclass replaces the first five methods.
    """

    def where(self, condition: Any, chosen: Any, other: Any) -> Any:
        return np.where(condition, chosen, other)[()]

    def sqrt(self, x: Any) -> Any:
        return np.sqrt(x)

    def divide(self, a: Any, b: Any) -> Any:
        try:
            return a / b
        except ZeroDivisionError:
            return np.divide(a, b)

    def bits_of(self, x: Any) -> Any:
        return np.asarray(x, np.float64).view(np.int64)

    def from_bits(self, bits: Any) -> Any:
        return np.asarray(bits).view(np.float64)[()]

    def exp(self, x: Any) -> Any:
        rounded = x * 1.4426950408889634 + _ROUNDER
        twos = rounded - _ROUNDER
        series = polynomial(_EXP_SERIES, (x - twos * LN2_HIGH) - twos * LN2_LOW)
        value = series * self.from_bits((self.bits_of(rounded) + 1023) << 52)
        return self.where(x < -708.0, 0.0, self.where(x > 709.0, math.inf, value))

    def log(self, x: Any) -> Any:
        tiny = x < 1e-300
        bits = self.bits_of(self.where(tiny, x * 2.0**200, x))
        fraction = self.from_bits((bits & (2**52 - 1)) | _ONE)
        twos = self.from_bits((bits >> 52) | (1075 << 52)) - (2.0**52 + 1023)
        large = fraction > math.sqrt(2)
        fraction = self.where(large, fraction * 0.5, fraction)
        twos = twos + self.where(large, 1.0, 0.0) - self.where(tiny, 200.0, 0.0)
        value = twos * LN2_HIGH + (log_ratio((fraction - 1.0) / (fraction + 1.0)) + twos * LN2_LOW)
        beyond = self.where(x == 0.0, -math.inf, self.where(x < 0.0, math.nan, x))
        return self.where((x > 0.0) & (x < math.inf), value, beyond)

    def power(self, base: Any, exponent: Any) -> Any:
        """A negative base needs a whole exponent."""
        size, half = self.exp(exponent * self.log(abs(base))), exponent * 0.5
        odd = self.where((exponent + _ROUNDER) - _ROUNDER == exponent, -size, math.nan)
        signed = self.where((half + _ROUNDER) - _ROUNDER == half, size, odd)
        return self.where(exponent == 0.0, 1.0, self.where(base < 0.0, signed, size))

    def whole_power(self, base: Any, exponent: int) -> Any:
        if exponent < 0:
            return self.divide(1.0, self.whole_power(base, -exponent))
        if exponent == 1:
            return base
        root = self.whole_power(base, exponent // 2)
        return root * root * base if exponent % 2 else root * root

    def smaller(self, a: Any, b: Any) -> Any:
        """Unlike a plain choice, this hides no NaN."""
        return self.where((b < a) | (b != b), b, a)

    def larger(self, a: Any, b: Any) -> Any:
        return self.where((b > a) | (b != b), b, a)

    def number(self, value: float) -> Function:
        return lambda values: value

    def name(self, name: str) -> Function:
        return operator.itemgetter(name)

    def _operator(self, name: str) -> Callable[..., Any]:
        if compare := _COMPARE.get(name):
            return lambda a, b: self.where(compare(a, b), 1.0, 0.0)
        operators: dict[str, Callable[..., Any]] = {
            **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": self.divide},
            **{"^": self.power, "negative": operator.neg, "min": self.smaller, "max": self.larger},
            "if": lambda amount, value: self.where(amount > 0.0, value, 0.0),
            **{"abs": abs, "exp": self.exp, "log": self.log, "sqrt": self.sqrt},
        }
        return operators[name]

    def operation(self, operation: Operation, operands: list[Function]) -> Function:
        first, last = operands[0], operands[-1]
        if count := whole_exponent(operation):
            return lambda values: self.whole_power(first(values), count)
        act = self._operator(operation.name)
        if len(operands) == 1:
            return lambda values: act(first(values))
        return lambda values: act(first(values), last(values))


def whole_exponent(operation: Operation) -> int:
    """The exponent of a power that is worked out by multiplying, and else 0."""
    exponent = operation.operands[-1]
    if operation.name == "^" and isinstance(exponent, float) and abs(exponent) <= _MOST_FACTORS:
        return int(exponent) if exponent.is_integer() else 0
    return 0


function_of = functools.lru_cache(maxsize=4096)(Arithmetic().render)


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """An expression's value. What is undefined comes out as NaN or infinity, with no warning."""
    with np.errstate(all="ignore"):
        return function_of(expression)(values)
