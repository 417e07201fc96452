"""Sixteen neighbouring sites as one value in Numba code.

Arithmetic and comparisons act lane by lane, and a plain number stands for sixteen of itself.
LLVM maps the lanes onto the registers that the CPU has, so the bits never depend on it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
Lanes = Any


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


_MASK = _LanesType(types.boolean)


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    if isinstance(given, _LanesType):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _common(*operands: Any) -> _LanesType | None:
    kinds = {operand for operand in operands if isinstance(operand, _LanesType)}
    return kinds.pop() if len(kinds) == 1 else None


def _define(function: Any, emit: Callable[[Any, bool, Any, Any], Any], mask: bool = False) -> None:
    """Teach Numba a function of two operands. `emit` is told whether they are floats."""

    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda a, b: _common(a, b) and (_MASK if mask else _common(a, b))

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind: Any = _common(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        a, b = (_as_lanes(context, builder, value, given, kind) for value, given in pairs)
        return emit(builder, isinstance(kind.dtype, types.Float), a, b)

    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *pair)(lowering)


def _below(builder: Any, real: bool, a: Any, b: Any) -> Any:
    return (builder.fcmp_ordered if real else builder.icmp_signed)("<", a, b)


def larger(a: Lanes, b: Lanes) -> Lanes:
    """The larger of two values in each lane."""
    return max(a, b)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    """The smaller of two values in each lane."""
    return min(a, b)


_define(operator.add, lambda code, real, a, b: (code.fadd if real else code.add)(a, b))
_define(operator.sub, lambda code, real, a, b: (code.fsub if real else code.sub)(a, b))
_define(operator.mul, lambda code, real, a, b: (code.fmul if real else code.mul)(a, b))
_define(operator.truediv, lambda code, real, a, b: code.fdiv(a, b))
_define(operator.lshift, lambda code, real, a, b: code.shl(a, b))
_define(operator.rshift, lambda code, real, a, b: code.lshr(a, b))
_define(operator.xor, lambda code, real, a, b: code.xor(a, b))
_define(operator.and_, lambda code, real, a, b: code.and_(a, b))
_define(operator.or_, lambda code, real, a, b: code.or_(a, b))
_define(operator.lt, _below, mask=True)
_define(operator.gt, lambda code, real, a, b: _below(code, real, b, a), mask=True)
_define(larger, lambda code, real, a, b: code.select(_below(code, real, b, a), a, b))
_define(smaller, lambda code, real, a, b: code.select(_below(code, real, a, b), a, b))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(_LanesType(kind.dtype)).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[index : index + 16] of a contiguous array, with no bounds check."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return _LanesType(array.dtype)(array, types.intp), emit


@intrinsic
def beside(typing: Any, array: Any, index: Any) -> Any:
    """The loads at index - 1 and index + 1, made from loads that cross no cache line."""
    kind = _LanesType(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        middle = _address(context, builder, array, *values)
        blocks = [
            builder.load(builder.gep(middle, [cgutils.intp_t(k)]), align=1) for k in (-1, 0, 1)
        ]
        places = ir.VectorType(ir.IntType(32), WIDTH)
        before = builder.shuffle_vector(*blocks[:2], places([*range(WIDTH - 1, 2 * WIDTH - 1)]))
        after = builder.shuffle_vector(*blocks[1:], places([*range(1, WIDTH + 1)]))
        return context.make_tuple(builder, signature.return_type, [before, after])

    return types.UniTuple(kind, 2)(array, types.intp), emit


@intrinsic
def gather(typing: Any, array: Any, indices: Any) -> Any:
    """array[indices] of a contiguous array, with no bounds check."""
    kind = _LanesType(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        lanes = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for place in map(ir.IntType(32), range(WIDTH)):
            address = builder.gep(data, [builder.extract_element(values[1], place)])
            lanes = builder.insert_element(lanes, builder.load(address), place)
        return lanes

    return kind(array, indices), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """array[index : index + 16] = lanes, with no bounds check."""
    kind = _LanesType(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _as_lanes(context, builder, values[2], lanes, kind)
        builder.store(value, _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def convert(typing: Any, lanes: Any, dtype: Any) -> Any:
    """Lanes, or sixteen copies of a number, in another type. Floats become integers towards 0."""
    kind = _LanesType(dtype.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(lanes, _LanesType) or lanes == kind:
            return _as_lanes(context, builder, values[0], lanes, kind)
        wider = kind.dtype.bitwidth > lanes.dtype.bitwidth
        cast = {
            (True, True): builder.fpext if wider else builder.fptrunc,
            (True, False): builder.fptosi,
            (False, True): builder.sitofp,
            (False, False): builder.sext if wider else builder.trunc,
        }[isinstance(lanes.dtype, types.Float), isinstance(kind.dtype, types.Float)]
        return cast(values[0], context.get_value_type(kind))

    return kind(lanes, dtype), emit


@intrinsic
def reinterpret(typing: Any, lanes: Any, dtype: Any) -> Any:
    """The same bits as another type of the same size."""
    kind = _LanesType(dtype.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(kind))

    return kind(lanes, dtype), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where the mask holds, and `other` in the rest."""
    kind: Any = _common(chosen, other)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a = _as_lanes(context, builder, values[1], chosen, kind)
        return builder.select(values[0], a, _as_lanes(context, builder, values[2], other, kind))

    return kind(mask, chosen, other), emit


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """A mask as an integer, with lane k in bit k."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), cgutils.intp_t)

    return types.intp(mask), emit


@intrinsic
def lane(typing: Any, lanes: Any, index: Any) -> Any:
    """The value in one lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return lanes.dtype(lanes, types.intp), emit
