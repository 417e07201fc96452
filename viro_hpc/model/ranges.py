"""Bounds on an expression, from bounds on its names."""

import itertools
import math
from collections.abc import Mapping

from viro_hpc.model.arithmetic import evaluate, whole_exponent
from viro_hpc.model.expressions import COMPARISONS, Expression, Operation, Renderer

Range = tuple[float, float]
_ANYTHING = -math.inf, math.inf


class _Ranges(Renderer[Range]):
    def __init__(self, names: Mapping[str, Range]) -> None:
        self._names = names

    def number(self, value: float) -> Range:
        return value, value

    def name(self, name: str) -> Range:
        return self._names[name]

    def operation(self, operation: Operation, operands: list[Range]) -> Range:
        """Every operation is monotone in each operand, on either side of 0."""
        if operation.name in COMPARISONS:
            return 0.0, 1.0
        low, (least, most) = operands[0][0], operands[-1]
        if operation.name == "/" and least <= 0 <= most:
            return _ANYTHING
        if operation.name == "^" and low < 0 and whole_exponent(operation) <= 0:
            return _ANYTHING
        ends = [{*each, 0.0} if each[0] < 0 < each[1] else set(each) for each in operands]
        general = Operation(operation.name, ("a", "b")[: len(operands)])
        corners = (dict(zip("ab", corner, strict=False)) for corner in itertools.product(*ends))
        values = [float(evaluate(general, corner)) for corner in corners]
        return _ANYTHING if any(map(math.isnan, values)) else (min(values), max(values))


def range_of(expression: Expression, names: Mapping[str, Range]) -> Range:
    """Bounds that hold, but may be far apart."""
    return _Ranges(names).render(expression)
