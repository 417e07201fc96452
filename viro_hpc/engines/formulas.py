"""A model's expressions as the kernels have them: no name of the user's, and no value.

What follows from the settings alone is worked out in Python and handed to the kernel as `value.N`.
So models that differ only in names and numbers share their compiled code.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.engines import lanes
from viro_hpc.engines.lanes import F64, I64, Value
from viro_hpc.model.arithmetic import Arithmetic, function_of, whole_exponent
from viro_hpc.model.expressions import (
    POSITION,
    Expression,
    Operation,
    names_in,
    substitute,
    total_of,
)
from viro_hpc.model.system import System

# Names with a dot are the engines' own. Those that start with "grid." are constant in a run.
CROWD, STEP = "crowd.0", "step.0"


class Formulas:
    """Translates the expressions of one system. Densities are numbered as `order` lists them."""

    def __init__(self, system: System, order: Sequence[str]) -> None:
        self.number = {name: place for place, name in enumerate(order)}
        self.own = {name: f"density.{place}" for name, place in self.number.items()}
        self._renamed: dict[str, Expression] = {"rho": CROWD, **self.own}
        self._renamed |= {total_of(name): f"total.{place}" for name, place in self.number.items()}
        self.local = frozenset([*self.own.values(), CROWD, *POSITION])
        self.places = tuple(name for name in POSITION if name in system.names)
        self.totals = tuple(self.number[n] for n in order if total_of(n) in system.names)
        self._constants: dict[Expression, str] = {}

    def renamed(self, expression: Expression) -> Expression:
        return substitute(expression, self._renamed)

    def lifted(self, expression: Expression) -> Expression:
        """An expression with each part that is constant in a run replaced by a `value.N`."""
        if expression in (0, 1):
            return expression
        if not any(map(_varies, names_in(expression))):
            return self._constants.setdefault(expression, f"value.{len(self._constants)}")
        if not isinstance(expression, Operation):
            return expression
        kept = expression.operands[1:] if whole_exponent(expression) else ()
        lifted = map(self.lifted, expression.operands[: len(expression.operands) - len(kept)])
        return Operation(expression.name, (*lifted, *kept))

    def evaluator(self) -> Callable[[Mapping[str, float]], tuple[float, ...]]:
        """What gives a kernel its `value.N`, once every expression has been lifted."""
        functions = [function_of(each) for each in self._constants]

        def constants(values: Mapping[str, float]) -> tuple[float, ...]:
            with np.errstate(all="ignore"):
                return (*(float(function(values)) for function in functions), 0.0)

        return constants


def _varies(name: str) -> bool:
    return name in (*POSITION, "t") or ("." in name and not name.startswith("grid."))


class _OnLanes(Arithmetic):
    def where(self, condition: Any, chosen: Any, other: Any) -> Any:
        return lanes.where(condition, chosen, other)

    def sqrt(self, x: Any) -> Any:
        return lanes.sqrt(x)

    def bits_of(self, x: Any) -> Any:
        return lanes.reinterpret(x, I64)

    def from_bits(self, bits: Any) -> Any:
        return lanes.reinterpret(bits, F64)

    def number(self, value: float) -> Any:
        return lambda values: lanes.convert(value, F64)


ARITHMETIC = _OnLanes()


class Moment(NamedTuple):
    """What is the same at every site."""

    values: Any  # the constants, as a tuple
    time: Any
    step: Any
    totals: Any  # of each density


class Scope(dict[str, Value]):
    """The values of names at sixteen sites. `local` is asked once for each that varies in space."""

    def __init__(self, moment: Moment, local: Callable[[str, int], Value] | None = None) -> None:
        super().__init__({"t": moment.time, STEP: moment.step})
        self._moment, self._local = moment, local

    def __missing__(self, name: str) -> Value:
        what, _, digits = name.partition(".")
        if what in ("value", "total"):
            self[name] = (self._moment.values if what == "value" else self._moment.totals)[
                int(digits)
            ]
        else:
            assert self._local
            self[name] = self._local(what, int(digits or 0))
        return self[name]

    def work_out(self, expression: Expression) -> Value:
        """In double precision: one number if it is the same at every site."""
        value: Value = ARITHMETIC.render(expression)(self)
        return value
