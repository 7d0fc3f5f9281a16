"""SIMD values for Numba kernels: `LANES` independent problems, written as if they were one.

LLVM vectorises only innermost loops, and so keeps a recurrence such as Horner's rule in memory.
The two types here keep it in registers. They lower to LLVM's portable vectors, for any processor.

A real value is stored along an array's last axis, (..., LANES), and a complex one along the last
two, (..., 2, LANES). Arrays are C-contiguous float32, and indices are not checked.

Numba's cache does not notice edits to this file: delete the `__pycache__` folders after one.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, make_attribute_wrapper, models, overload, register_model

from distrecon.numerics.compiling import compiled

LANES = 16

Real: TypeAlias = Any
"""In a kernel: LANES floats, with + − * /, also against a number."""
Complex: TypeAlias = Any
"""In a kernel: LANES complex numbers, with + − *, `.real` and `.imag`."""

helper = njit(forceinline=True, error_model="numpy")
"""Decorator for a function that only kernels call."""
kernel = compiled()
"""Decorator for a kernel that Python calls."""
vectorised = compiled(fastmath=True)
"""Decorator for a kernel of plain loops, whose arithmetic LLVM may reorder to vectorise them."""

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FUSE = ("contract", "reassoc", "nsz")  # lets a·b − c·d + e become two fused multiply-adds


class _RealType(types.Type):  # type: ignore[misc]
    pass


class _ComplexType(types.Type):  # type: ignore[misc]
    pass


_REAL, _COMPLEX = _RealType("RealLanes"), _ComplexType("ComplexLanes")
register_model(_RealType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_ComplexType)(
    lambda manager, kind: models.StructModel(manager, kind, [("real", _REAL), ("imag", _REAL)])
)
make_attribute_wrapper(_ComplexType, "real", "real")
make_attribute_wrapper(_ComplexType, "imag", "imag")


def _shuffle(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    picks = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _llvm(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, operands)


def _lanewise(emit: Callable[..., Any], result: Any = _REAL) -> Any:
    """Make a kernel function of `emit(builder, *vectors)`. A number fills all its lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = []
        operands = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], operands, strict=True):
            if kind != _REAL:
                number = context.cast(builder, value, kind, types.float32)
                value = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
                value = _shuffle(builder, value, value, [0] * LANES)
            vectors.append(value)
        return emit(builder, *vectors)

    def typed(_: Any, *operands: Any) -> Any:
        return result(types.StarArgTuple.from_types(operands)), generate

    return intrinsic(typed)


def _any_lane(builder: Any, value: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("!=", value, _VECTOR(None)), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


fill = _lanewise(lambda _, number: number)
sqrt = _lanewise(lambda builder, value: _llvm(builder, "sqrt", value))
rint = _lanewise(lambda builder, value: _llvm(builder, "rint", value))
fabs = _lanewise(lambda builder, value: _llvm(builder, "fabs", value))
any_nonzero = _lanewise(_any_lane, types.boolean)
if_less = _lanewise(
    lambda builder, a, b, then, otherwise: builder.select(
        builder.fcmp_ordered("<", a, b), then, otherwise
    )
)
"""if_less(a, b, then, otherwise) is `then` in the lanes where a < b, and `otherwise` elsewhere."""
pair = _lanewise(lambda builder, *parts: cgutils.make_anonymous_struct(builder, parts), _COMPLEX)
"""pair(real, imag) makes a complex value."""


def _define(symbol: Any, instruction: str, on_complex: Any = None, scaled: Any = None) -> None:
    """Give an arithmetic operator its meaning on reals, on complexes, and on complex and real."""
    on_real = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares this signature
        if a == _COMPLEX:
            return on_complex if b == _COMPLEX else scaled
        return (lambda a, b: on_real(a, b)) if _REAL in (a, b) else None

    overload(symbol, jit_options={"forceinline": True})(choose)


_define(operator.add, "fadd", lambda a, b: pair(a.real + b.real, a.imag + b.imag))
_define(operator.sub, "fsub", lambda a, b: pair(a.real - b.real, a.imag - b.imag))
_define(operator.truediv, "fdiv")
_define(
    operator.mul,
    "fmul",
    lambda a, b: pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real),
    lambda a, b: pair(a.real * b, a.imag * b),
)


def _address(context: Any, builder: Any, kinds: Any, values: Any, width: int) -> Any:
    """Return the address of `width` floats at array[index], the first two arguments."""
    array, index = kinds[:2]
    positions = [
        context.cast(builder, value, kind, types.intp)
        for kind, value in zip(index, cgutils.unpack_tuple(builder, values[1]), strict=True)
    ]
    positions += [context.get_constant(types.intp, 0)] * (array.ndim - len(positions))
    view = context.make_array(array)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, array, view, positions)
    return builder.bitcast(first, ir.VectorType(ir.FloatType(), width).as_pointer())


def _accessors(kind: Any, order: list[int]) -> tuple[Any, Any]:
    """Make load(array, index) and store(array, index, value).

    `order` says where in memory each of the value's floats lies, real parts first.
    """
    width = len(order)

    def load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = builder.load(_address(context, builder, signature.args, values, width), align=4)
        if kind == _REAL:
            return floats
        parts = [_shuffle(builder, floats, floats, half) for half in (order[:LANES], order[LANES:])]
        return cgutils.make_anonymous_struct(builder, parts)

    def store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = values[2]
        if kind == _COMPLEX:
            parts = [builder.extract_value(floats, part) for part in (0, 1)]
            floats = _shuffle(builder, parts[0], parts[1], map(order.index, range(width)))
        builder.store(floats, _address(context, builder, signature.args, values, width), align=4)
        return context.get_dummy_value()

    def typed_load(_: Any, array: Any, index: Any) -> Any:
        return (kind(array, index), load) if array.layout == "C" else None

    def typed_store(_: Any, array: Any, index: Any, value: Any) -> Any:
        return (types.none(array, index, kind), store) if array.layout == "C" else None

    return intrinsic(typed_load), intrinsic(typed_store)


load_real, store_real = _accessors(_REAL, list(range(LANES)))
load, store = _accessors(_COMPLEX, list(range(2 * LANES)))
load_complex64, store_complex64 = _accessors(
    _COMPLEX, [*range(0, 2 * LANES, 2), *range(1, 2 * LANES, 2)]
)
"""load_complex64 and store_complex64 access LANES neighbours in an ordinary complex64 array."""


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, end: Any) -> Any:
    """Copy LANES complex values from source[start] on to target[end], with place and lane swapped.

    Lanes are shuffled only within fours, which is cheap, and the stores put the fours in place.
    """

    def halves(builder: Any, a: Any, b: Any, picks: tuple[int, ...]) -> list[Any]:
        fours = [first + pick for first in range(0, LANES, 4) for pick in picks]
        return [_shuffle(builder, a, b, (lane + half for lane in fours)) for half in (0, 2)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        read = _address(context, builder, signature.args[:2], values[:2], LANES)
        write = _address(context, builder, signature.args[2:], values[2:], 4)
        offset, quarter = ir.IntType(64), LANES // 4
        for part, top in itertools.product((0, 1), range(0, LANES, 4)):
            a, b, c, d = (
                builder.load(builder.gep(read, [offset(2 * (top + i) + part)]), align=4)
                for i in range(4)
            )
            zipped = (halves(builder, *two, (0, LANES, 1, LANES + 1)) for two in ((a, b), (c, d)))
            columns = [
                column
                for upper, lower in zip(*zipped, strict=True)
                for column in halves(builder, upper, lower, (0, 1, LANES, LANES + 1))
            ]
            for lane in range(LANES):
                column, first = columns[lane % 4], lane - lane % 4
                place = builder.gep(write, [offset((2 * lane + part) * quarter + top // 4)])
                builder.store(_shuffle(builder, column, column, range(first, first + 4)), place, 4)
        return context.get_dummy_value()

    return types.none(source, start, target, end), generate


@helper
def conj(value: Complex) -> Complex:
    """Return the complex conjugate."""
    return pair(value.real, 0 - value.imag)


@helper
def sin_pi(x: Real) -> Real:
    """Return sin(πx), to float32 rounding."""
    whole = rint(x)
    half = whole * 0.5
    angle = (x - whole) * (math.pi * (1 - 4 * fabs(half - rint(half))))  # odd turns flip the sign
    square = angle * angle
    series = fill(1 / 6227020800)
    for term in (-1 / 39916800, 1 / 362880, -1 / 5040, 1 / 120, -1 / 6, 1.0):
        series = series * square + term
    return angle * series


@helper
def phasor(turns: Real) -> Complex:
    """Return exp(2πi·turns)."""
    half_turns = 2 * (turns - rint(turns))
    return pair(sin_pi(0.5 - fabs(half_turns)), sin_pi(half_turns))
