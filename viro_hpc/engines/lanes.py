"""Values of compiled code, as Python sees them while it writes that code.

A Value is one number, or sixteen neighbouring sites side by side. Arithmetic on Values emits LLVM
instructions, lane by lane, and a single number stands for sixteen of itself. LLVM maps the lanes
onto the registers that the CPU has, so the bits never depend on it.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from llvmlite import ir

WIDTH = 16
F32, F64 = ir.FloatType(), ir.DoubleType()
BIT, I8, I32, I64 = (ir.IntType(width) for width in (1, 8, 32, 64))
_ORDER = [BIT, I8, I32, I64, F32, F64]

# The code being written. Numba compiles one function at a time, under a lock.
_builders: list[Any] = []
_widths = [WIDTH]


def code() -> Any:
    return _builders[-1]


@contextlib.contextmanager
def writing(builder: Any) -> Iterator[None]:
    _builders.append(builder)
    try:
        yield
    finally:
        _builders.pop()


@contextlib.contextmanager
def narrowed(width: int) -> Iterator[None]:
    """Within this block there are fewer lanes: for work whose bits do not depend on how many."""
    _widths.append(width)
    try:
        yield
    finally:
        _widths.pop()


def _binary(real: str, whole: str, swapped: bool = False) -> Callable[[Any, Any], "Value"]:
    def emit(self: Any, other: Any) -> "Value":
        a, b = _alike(other, self) if swapped else _alike(self, other)
        return Value(getattr(code(), real if a.real else whole)(a.ir, b.ir))

    return emit


def _comparison(sign: str) -> Any:
    def emit(self: Any, other: Any) -> "Value":
        a, b = _alike(self, other)
        real = code().fcmp_unordered if sign == "!=" else code().fcmp_ordered
        return Value((real if a.real else code().icmp_signed)(sign, a.ir, b.ir))

    return emit


class Value:
    """Comparisons give masks, which & | and ~ combine. Only != holds for NaN."""

    def __init__(self, value: Any) -> None:
        self.ir = value
        self.many = isinstance(value.type, ir.VectorType)
        self.kind = value.type.element if self.many else value.type
        self.real = self.kind in (F32, F64)

    __add__, __radd__ = _binary("fadd", "add"), _binary("fadd", "add", True)
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", True)
    __mul__, __rmul__ = _binary("fmul", "mul"), _binary("fmul", "mul", True)
    __truediv__, __rtruediv__ = _binary("fdiv", ""), _binary("fdiv", "", True)
    __floordiv__ = _binary("", "udiv")
    __lshift__, __rlshift__ = _binary("", "shl"), _binary("", "shl", True)
    __rshift__, __xor__ = _binary("", "lshr"), _binary("", "xor")
    __and__ = __rand__ = _binary("", "and_")
    __or__ = __ror__ = _binary("", "or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __invert__(self) -> "Value":
        return self ^ (1 if self.kind == BIT else -1)

    def __neg__(self) -> "Value":
        return Value(code().fneg(self.ir)) if self.real else 0 - self

    def __abs__(self) -> "Value":
        return _intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a Value is known only when the kernel runs: use `when` or `where`")

    def __getitem__(self, place: Any) -> "Value":
        """The value in one lane."""
        return Value(code().extract_element(self.ir, convert(place, I64).ir))


def _type(kind: Any, many: bool) -> Any:
    return ir.VectorType(kind, _widths[-1]) if many else kind


def convert(value: Any, kind: Any) -> Value:
    """A number or Value in another type. Floats become integers towards 0, and masks 0 or 1."""
    if not isinstance(value, Value):
        return Value(kind(float(value) if kind in (F32, F64) else int(value)))
    if value.kind == kind:
        return value
    wider, real = _ORDER.index(kind) > _ORDER.index(value.kind), kind in (F32, F64)
    if value.kind == BIT:
        cast = "uitofp" if real else "zext"
    elif value.real:
        cast = ("fpext" if wider else "fptrunc") if real else "fptosi"
    else:
        cast = "sitofp" if real else "sext" if wider else "trunc"
    return Value(getattr(code(), cast)(value.ir, _type(kind, value.many)))


def lanes(value: Any, kind: Any) -> Value:
    """Sixteen of a number, or a sequence of sixteen numbers, in a type."""
    if isinstance(value, Sequence):
        return Value(_type(kind, True)([convert(each, kind).ir for each in value]))
    if (value := convert(value, kind)).many:
        return value
    empty = _type(kind, True)(ir.Undefined)
    first = code().insert_element(empty, value.ir, I32(0))
    return Value(code().shuffle_vector(first, empty, _type(I32, True)(None)))


def _alike(a: Any, b: Any, many: bool = False) -> tuple[Value, Value]:
    """Two operands in one type. That of lanes wins over a number's, and a float over an integer."""

    def rank(each: Any) -> tuple[bool, int, int]:
        if isinstance(each, Value):
            return each.real, 1 + each.many, _ORDER.index(each.kind)
        return isinstance(each, float), 0, _ORDER.index(F64 if isinstance(each, float) else I64)

    kind = _ORDER[max(rank(a), rank(b))[2]]
    cast = lanes if many or 2 in (rank(a)[1], rank(b)[1]) else convert
    return cast(a, kind), cast(b, kind)


def call(name: str, returns: Any, *operands: Any) -> Any:
    """A call of one of LLVM's own functions, or of the C library's."""
    module, signature = code().module, ir.FunctionType(returns, [each.type for each in operands])
    return code().call(module.globals.get(name) or ir.Function(module, signature, name), operands)


def _intrinsic(name: str, value: Value, *more: Any) -> Value:
    suffix = f"v{_widths[-1]}" * value.many + value.kind.intrinsic_name
    return Value(call(f"llvm.{name}.{suffix}", value.ir.type, value.ir, *more))


def sqrt(value: Value) -> Value:
    return _intrinsic("sqrt", value)


def floor(value: Value) -> Value:
    return _intrinsic("floor", value)


def lowest_bit(mask: Value) -> Value:
    """The place of the lowest bit that is set. There must be one."""
    return _intrinsic("cttz", mask, BIT(1))


def highest_bit(mask: Value) -> Value:
    return 63 - _intrinsic("ctlz", mask, BIT(1))


def where(mask: Value, chosen: Any, other: Any) -> Value:
    a, b = _alike(chosen, other, mask.many)
    return Value(code().select(mask.ir, a.ir, b.ir))


def larger(a: Any, b: Any) -> Value:
    return where(a > b, a, b)


def smaller(a: Any, b: Any) -> Value:
    return where(a < b, a, b)


def at_most(a: Value, b: Value) -> Value:
    """The smaller of two whole numbers, with a negative one counted as huge."""
    return where(Value(code().icmp_unsigned("<", a.ir, b.ir)), a, b)


def reinterpret(value: Value, kind: Any) -> Value:
    """The same bits as another type of the same size."""
    return Value(code().bitcast(value.ir, _type(kind, value.many)))


def bits(mask: Value) -> Value:
    """A mask as an integer, with lane k in bit k."""
    return Value(code().zext(code().bitcast(lanes(mask, BIT).ir, ir.IntType(_widths[-1])), I64))


def anywhere(mask: Value) -> Value:
    return bits(mask) != 0 if mask.many else mask


def shifted(first: Value, second: Value, places: int) -> Value:
    """The lanes of two Values in a row, from so many places on."""
    order = _type(I32, True)(list(range(places, places + _widths[-1])))
    return Value(code().shuffle_vector(first.ir, second.ir, order))


def add_up(values: Iterable[Any]) -> Any:
    """From the first to the last."""
    return functools.reduce(operator.add, values)


def in_pairs(values: Sequence[Any]) -> Any:
    """The sum over the neighbours, axis by axis."""
    return add_up(map(operator.add, values[::2], values[1::2]))


def across(combine: Callable[[Value, Value], Value], value: Value) -> Value:
    """All lanes combined, from the first to the last."""
    result = value[0]
    for place in range(1, _widths[-1]):
        result = combine(result, value[place])
    return result


class Array:
    """A contiguous array, with no bounds check. An index into several axes gives the rest."""

    def __init__(self, data: Any, shape: Sequence[Value] = ()) -> None:
        self.data, self.shape, self.kind = data, shape, data.type.pointee

    def pointer(self, index: Any) -> Any:
        return code().gep(self.data, [convert(index, I64).ir])

    def after(self, index: Any) -> "Array":
        """The elements from a place on."""
        return Array(self.pointer(index))

    def __getitem__(self, index: Any) -> Any:
        """Whole numbers come in 64 bits."""
        if len(self.shape) > 1:
            for size in self.shape[1:]:
                index = size * index
            return Array(self.pointer(index), self.shape[1:])
        value = Value(code().load(self.pointer(index)))
        return value if value.real else convert(value, I64)

    def __setitem__(self, index: Any, value: Any) -> None:
        code().store(convert(value, self.kind).ir, self.pointer(index))

    def _block(self, index: Any) -> Any:
        return code().bitcast(self.pointer(index), _type(self.kind, True).as_pointer())

    def load(self, index: Any) -> Value:
        """Sixteen elements in a row."""
        return Value(code().load(self._block(index), align=1))

    def store(self, index: Any, value: Any) -> None:
        code().store(lanes(value, self.kind).ir, self._block(index), align=1)

    def gather(self, indices: Sequence[Value]) -> Value:
        """The elements at sixteen places."""
        found = _type(self.kind, True)(ir.Undefined)
        for place, index in enumerate(indices):
            found = code().insert_element(found, code().load(self.pointer(index)), I32(place))
        return Value(found)


def constant(name: str, numbers: Sequence[Any], kind: Any) -> Array:
    """A table that is part of the compiled code."""
    module, name = code().module, f"viro.{name}"
    if name not in module.globals:
        table = ir.GlobalVariable(module, ir.ArrayType(kind, len(numbers)), name)
        table.initializer = table.value_type([convert(each, kind).ir for each in numbers])
        table.linkage, table.global_constant = "internal", True
    return Array(code().bitcast(module.globals[name], kind.as_pointer()))
