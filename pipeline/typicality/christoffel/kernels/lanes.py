"""SIMD vectors for Numba: sixteen doubles or sixteen singles, one in each lane.

    store(out, 0, load(a, 0) * splat(2.0))    # out[:16] = a[:16] * 2

Left to itself, LLVM keeps a kernel's running sums in memory. In these vectors they stay in registers.
Every row also meets the very same instructions, so its score cannot depend on the rows beside it.

A loaded vector has the precision of its array, and the two precisions do not mix.
An offset counts elements from the start of a C-contiguous array, and is not checked.

Each function here runs while a kernel is compiled. It is given the types of its arguments, and returns its signature
with a function that emits its LLVM instructions.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
#: The bits of the double √½. Taking them from a double's own bits leaves its exponent, rounded to the nearest.
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
MANTISSA_BITS = 52
_NAN_BITS = 0x7FF8 << 48
_NORMAL_EXPONENTS = 2046
INT32 = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"Lanes({element})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.element).get_value_type(), WIDTH))


_DOUBLES, _SINGLES = _Lanes(types.float64), _Lanes(types.float32)
#: The type of a vector, by the type of its array's elements.
LANES_OF = {types.float64: _DOUBLES, types.float32: _SINGLES}


# What emits instructions.


def instruction(definition: Callable[..., Any]) -> Any:
    """Numba's `intrinsic`. That drops the first parameter, which a type checker cannot follow."""
    return intrinsic(definition)


def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A pointer to the vector at an offset in an array, which are the first two arguments."""
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(LANES_OF[array.dtype]).as_pointer())


def lane_order(lanes: Iterable[int]) -> Any:
    """The constant that tells a shuffle which lanes to take."""
    order = list(lanes)
    return ir.VectorType(INT32, len(order))(order)


def in_every_lane(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(blank, value, INT32(0)), blank, lane_order([0] * WIDTH))


def _llvm_function(name: str) -> Callable[..., Any]:
    """Emits a call of one of LLVM's own functions, which works lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0].type
        kind = ir.FunctionType(vector, [vector] * len(args))
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), args)

    return emit


# What kernels call.


@instruction
def load(typing: Any, array: Any, offset: Any) -> Any:
    lanes = LANES_OF[array.dtype]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = address(context, builder, signature, args)
        return builder.load(place, typ=context.get_value_type(lanes), align=array.dtype.bitwidth // 8)

    return lanes(array, types.intp), emit


@instruction
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], address(context, builder, signature, args), align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, LANES_OF[array.dtype]), emit


def _emit_splat(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return in_every_lane(builder, args[0])


@instruction
def splat(typing: Any, value: Any) -> Any:
    """The value in every lane, as a double."""
    return _DOUBLES(types.float64), _emit_splat


@instruction
def splat32(typing: Any, value: Any) -> Any:
    """The value in every lane, as a single."""
    return _SINGLES(types.float32), _emit_splat


@instruction
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c. Doubles are always rounded once, which exact sums rely on. Singles take whichever way is faster."""
    return a(a, a, a), _llvm_function("fma" if a == _DOUBLES else "fmuladd")


@instruction
def absolute(typing: Any, a: Any) -> Any:
    return a(a), _llvm_function("fabs")


@instruction
def nearest(typing: Any, a: Any) -> Any:
    """The nearest whole number."""
    return a(a), _llvm_function("rint")


@instruction
def root(typing: Any, a: Any) -> Any:
    return a(a), _llvm_function("sqrt")


@instruction
def least(typing: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return a(a, a), emit


@instruction
def fill_nan(typing: Any, a: Any, b: Any) -> Any:
    """`a`, with `b` in the lanes where it is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", args[0], args[0]), *args)

    return a(a, a), emit


@instruction
def split(typing: Any, a: Any) -> Any:
    """Doubles m and e with a = m * 2**e and √½ ≤ m < √2. Unless a is positive, normal and finite, m is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        doubles, longs = args[0].type, ir.VectorType(ir.IntType(64), WIDTH)
        bits = builder.bitcast(args[0], longs)
        exponent = builder.ashr(builder.sub(bits, longs(ROOT_HALF_BITS)), longs(MANTISSA_BITS))
        mantissa = builder.sub(bits, builder.shl(exponent, longs(MANTISSA_BITS)))
        above_least_normal = builder.sub(bits, longs(1 << MANTISSA_BITS))
        usable = builder.icmp_unsigned("<", above_least_normal, longs(_NORMAL_EXPONENTS << MANTISSA_BITS))
        mantissa = builder.bitcast(builder.select(usable, mantissa, longs(_NAN_BITS)), doubles)
        exponent = builder.sitofp(builder.trunc(exponent, ir.VectorType(INT32, WIDTH)), doubles)
        return context.make_tuple(builder, signature.return_type, [mantissa, exponent])

    return types.UniTuple(_DOUBLES, 2)(_DOUBLES), emit


def _define_operator(symbol: Callable[..., Any], name: str) -> None:
    @instruction
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, args: getattr(builder, name)(*args)

    @overload(symbol)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature.
        return (lambda a, b: apply(a, b)) if isinstance(a, _Lanes) and a == b else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
