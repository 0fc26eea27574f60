"""A SIMD vector of sixteen single-precision numbers for Numba.

One vector holds a row's terms, a row of a moment matrix, or one coordinate of sixteen prototypes. Sums are taken in
a fixed order, so a row's score cannot depend on the rows beside it. Offsets count elements from the start of a
C-contiguous float32 array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.vectors import address, llvm, typed

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class _SinglesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Singles")


_SINGLES = _SinglesType()


@register_model(_SinglesType)
class _SinglesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frontend_type: Any) -> None:
        super().__init__(manager, frontend_type, _VECTOR)


@typed
def load(typing: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(_VECTOR, context, builder, signature, args), typ=_VECTOR, align=4)

    return (_SINGLES(array, types.intp), emit) if array.dtype == types.float32 else None


@typed
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], address(_VECTOR, context, builder, signature, args), align=4)

    return (types.void(array, types.intp, _SINGLES), emit) if array.dtype == types.float32 else None


@typed
def splat(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        blank = ir.Constant(_VECTOR, ir.Undefined)
        first = builder.insert_element(blank, args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, blank, ir.Constant(_INDICES, None))

    return _SINGLES(types.float32), emit


@typed
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the processor has it."""
    return _SINGLES(_SINGLES, _SINGLES, _SINGLES), llvm(_VECTOR, "fmuladd")


@typed
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes, by halves."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for half in (8, 4, 2, 1):
            kind = ir.VectorType(ir.IntType(32), half)
            parts = [builder.shuffle_vector(value, value, kind(list(range(at, at + half)))) for at in (0, half)]
            value = builder.fadd(*parts)
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(_SINGLES), emit


@typed
def least(typing: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return _SINGLES(_SINGLES, _SINGLES), emit


@typed
def root(typing: Any, a: Any) -> Any:
    return _SINGLES(_SINGLES), llvm(_VECTOR, "sqrt")


@typed
def exceeds(typing: Any, a: Any, b: Any) -> Any:
    """An integer with bit k set where lane k of `a` is greater than that of `b`, or either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_unordered(">", *args), ir.IntType(WIDTH)), ir.IntType(64))

    return types.uint64(_SINGLES, _SINGLES), emit


@typed
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The first lane that `exceeds` found."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@typed
def fill(typing: Any, a: Any, b: Any) -> Any:
    """`a`, with `b` in the lanes where it is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", args[0], args[0]), *args)

    return _SINGLES(_SINGLES, _SINGLES), emit


@typed
def totals(typing: Any, vectors: Any) -> Any:
    """The `total` of each of sixteen vectors, in its own lane, for a quarter of the shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lines = cgutils.unpack_tuple(builder, args[0])
        for half in (8, 4, 2, 1):
            low = [k for k in range(2 * WIDTH) if not k & half]
            orders = _INDICES(low), _INDICES([k + half for k in low])
            pairs = zip(lines[::2], lines[1::2], strict=True)
            lines = [builder.fadd(*(builder.shuffle_vector(a, b, order) for order in orders)) for a, b in pairs]
        return lines[0]

    return _SINGLES(types.UniTuple(_SINGLES, WIDTH)), emit


@typed
def transpose(typing: Any, array: Any, offset: Any) -> Any:
    """Transpose sixteen consecutive vectors in place, by four perfect shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, half = address(_VECTOR, context, builder, signature, args), WIDTH // 2
        places = [builder.gep(first, [ir.IntType(32)(k)], source_etype=_VECTOR) for k in range(WIDTH)]
        lines = [builder.load(place, typ=_VECTOR, align=4) for place in places]
        zips = [_INDICES([start + k // 2 + k % 2 * WIDTH for k in range(WIDTH)]) for start in (0, half)]
        for _ in range(4):
            lines = [builder.shuffle_vector(lines[k], lines[k + half], order) for k in range(half) for order in zips]
        for line, place in zip(lines, places, strict=True):
            builder.store(line, place, align=4)

    return (types.void(array, types.intp), emit) if array.dtype == types.float32 else None


@kernel
def log(x: float) -> float:
    """The logarithm of a positive normal double, to 1e-12. Unlike the C library's, a loop over it is vectorised."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of √½
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    series = 2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13))))))
    return float(np.int32(exponent) * 0.6931471805599453 + s * series)


@kernel
def exp(x: float) -> float:
    """For |x| < 700, to 1e-13, and vectorised like `log`."""
    exponent = np.floor(x * 1.4426950408889634 + 0.5)
    r, series = x - exponent * 0.6931471805599453, 1.0
    for k in range(11, 0, -1):
        series = 1 + r * series * (1 / k)
    return float(series * np.int64((np.int64(np.int32(exponent)) + 1023) << 52).view(np.float64))


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @typed
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _SINGLES(a, b), lambda context, builder, signature, args: getattr(builder, instruction)(*args)

    @overload(symbol)
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature.
        return (lambda a, b: apply(a, b)) if a == b == _SINGLES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
