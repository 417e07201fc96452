"""Steps of a kernel that Python writes out for one model, and the control flow within them.

A staged function runs once, while Numba compiles the kernel that calls it. It gets the model's
program as the Python object that it is, and all else as Values and Arrays. So a Python loop over
cells or rules is unrolled, while `loop`, `repeat` and `when` become its loops and branches.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, unbox

from viro_hpc.engines.lanes import BIT, F64, I64, Array, Value, code, convert, lowest_bit, writing

_programs: dict[str, Any] = {}
_RETURNS = {int: (types.int64, I64), float: (types.float64, F64), bool: (types.boolean, BIT)}


class _ProgramType(types.Dummy):
    def __init__(self, digest: str) -> None:
        self.digest = digest
        super().__init__(f"program_{digest}")


register_model(_ProgramType)(models.OpaqueModel)


class Known:
    """A program as a kernel's argument. Numba compiles the kernel once for each that differs."""

    def __init__(self, program: Any) -> None:
        self.digest = hashlib.sha256(repr(program).encode()).hexdigest()[:20]
        self._numba_type_ = _ProgramType(self.digest)
        _programs[self.digest] = program


@unbox(_ProgramType)
def _unbox(kind: Any, given: Any, boxing: Any) -> Any:
    return NativeValue(boxing.context.get_dummy_value())


def program_in(kind: _ProgramType) -> Any:
    return _programs[kind.digest]


def _seen(context: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, _ProgramType):
        return program_in(kind)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, code(), value)
        return Array(array.data, [*map(Value, cgutils.unpack_tuple(code(), array.shape))])
    if isinstance(kind, types.BaseTuple):
        parts = zip(kind, cgutils.unpack_tuple(code(), value, len(kind)), strict=True)
        record = getattr(kind, "instance_class", None)
        items = [_seen(context, *part) for part in parts]
        return record(*items) if record else items
    return Value(value)


def staged(*returns: type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let kernels call a function of Values, which returns so many of int, float and bool.

    Other staged functions call it as the plain Python that it is.
    """

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        kinds = [_RETURNS[each][0] for each in returns]
        result = types.Tuple(kinds) if len(kinds) > 1 else kinds[0] if kinds else types.none

        @type_callable(function)
        def typing(context: Any) -> Any:
            return functools.wraps(function)(lambda *given: result)

        @lower_builtin(function, types.VarArg(types.Any))
        def lowering(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            with writing(builder):
                pairs = zip(signature.args, given, strict=True)
                found = function(*(_seen(context, *pair) for pair in pairs))
                parts = zip(found if len(kinds) > 1 else [found], returns, strict=False)
                made = [convert(value, _RETURNS[each][1]).ir for value, each in parts]
            if len(made) > 1:
                return context.make_tuple(builder, result, made)
            return made[0] if made else context.get_dummy_value()

        return function

    return register


def subroutine(function: Callable[..., Value]) -> Callable[..., Value]:
    """A large function of Values and flat Arrays, written out once however often it is called.

    It returns a Value of the type of its last argument.
    """

    @functools.wraps(function)
    def call(*given: Any) -> Value:
        operands = [each.data if isinstance(each, Array) else each.ir for each in given]
        module, name = code().module, f"viro.{function.__name__}"
        if name not in module.globals:
            signature = ir.FunctionType(operands[-1].type, [each.type for each in operands])
            written = ir.Function(module, signature, name)
            written.linkage = "internal"
            written.attributes.add("noinline")
            with writing(ir.IRBuilder(written.append_basic_block())):
                seen = (type(each)(own) for each, own in zip(given, written.args, strict=True))
                code().ret(function(*seen).ir)
        return Value(code().call(module.globals[name], operands))

    return call


class Variable:
    """A Value that a loop or a branch changes. A plain number is taken as 64 bits."""

    def __init__(self, start: Any) -> None:
        if not isinstance(start, Value):
            start = convert(start, _RETURNS[type(start)][1])
        self._kind, self._place = start.kind, cgutils.alloca_once(code(), start.ir.type)
        self.value = start

    @property
    def value(self) -> Value:
        return Value(code().load(self._place))

    @value.setter
    def value(self, new: Any) -> None:
        code().store(convert(new, self._kind).ir, self._place)


@contextlib.contextmanager
def when(condition: Value, likely: bool | None = None) -> Iterator[None]:
    with code().if_then(condition.ir, likely=likely):
        yield


def repeat(condition: Callable[[], Value]) -> Iterator[None]:
    """`for _ in repeat(...)` is the kernel's while loop."""
    test, body, end = (code().append_basic_block() for _ in range(3))
    code().branch(test)
    code().position_at_end(test)
    code().cbranch(condition().ir, body, end)
    code().position_at_end(body)
    yield
    back = code().branch(test)
    back.set_metadata("llvm.loop", _kept_rolled())
    code().position_at_end(end)


def _kept_rolled() -> Any:
    """Sixteen lanes fill the registers already. Unrolling would only slow the compiler."""
    module = code().module
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    marker = module.add_metadata([f"loop {len(module.metadata)}"])
    marker.operands = (marker, hint)  # LLVM wants each loop's marker to name itself first
    return marker


def loop(start: Any, stop: Any, step: int = 1) -> Iterator[Value]:
    """`for index in loop(...)` is the kernel's for loop."""
    index = Variable(convert(start, I64))
    for _ in repeat(lambda: index.value < stop):
        yield index.value
        index.value += step


def each_bit(mask: Value) -> Iterator[Value]:
    """The kernel's loop over the places of the set bits."""
    left = Variable(mask)
    for _ in repeat(lambda: left.value != 0):
        yield lowest_bit(left.value)
        left.value &= left.value - 1


def doubles_in_a_register() -> int:
    """On the CPU that Numba compiles for."""
    features = config.CPU_FEATURES
    return (
        8
        if "+avx512f" in (codegen.get_host_cpu_features() if features is None else features)
        else 4
    )
