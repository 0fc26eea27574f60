"""What is done across the lanes of the vectors in `lanes`.

Sums are taken in a fixed order, so a row's score cannot depend on the rows beside it.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from typicality.christoffel.kernels.lanes import INT32, LANES_OF, WIDTH, address, instruction, lane_order

_HALVINGS = (8, 4, 2, 1)


@instruction
def lane(typing: Any, a: Any, k: Any) -> Any:
    """The number in lane k."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return a.element(a, types.intp), emit


@instruction
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes. The upper half is added to the lower until one lane is left."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for half in _HALVINGS:
            lower = builder.shuffle_vector(value, value, lane_order(range(half)))
            upper = builder.shuffle_vector(value, value, lane_order(range(half, 2 * half)))
            value = builder.fadd(lower, upper)
        return builder.extract_element(value, INT32(0))

    return a.element(a), emit


@instruction
def totals(typing: Any, vectors: Any) -> Any:
    """The `total` of each of sixteen vectors, in its own lane, for a quarter of the shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lines = cgutils.unpack_tuple(builder, args[0])
        for half in _HALVINGS:
            lower = [k for k in range(2 * WIDTH) if not k & half]
            orders = lane_order(lower), lane_order(k + half for k in lower)
            pairs = zip(lines[::2], lines[1::2], strict=True)
            lines = [builder.fadd(*(builder.shuffle_vector(a, b, order) for order in orders)) for a, b in pairs]
        return lines[0]

    return vectors.dtype(types.UniTuple(vectors.dtype, WIDTH)), emit


@instruction
def transpose(typing: Any, array: Any, offset: Any) -> Any:
    """Transpose sixteen consecutive vectors in place, by four perfect shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, align = context.get_value_type(LANES_OF[array.dtype]), array.dtype.bitwidth // 8
        first, half = address(context, builder, signature, args), WIDTH // 2
        places = [builder.gep(first, [INT32(k)], source_etype=vector) for k in range(WIDTH)]
        lines = [builder.load(place, typ=vector, align=align) for place in places]
        # These interleave the lower halves of two vectors, and their upper halves.
        zips = [lane_order(start + k // 2 + k % 2 * WIDTH for k in range(WIDTH)) for start in (0, half)]
        for _ in _HALVINGS:
            lines = [builder.shuffle_vector(lines[k], lines[k + half], order) for k in range(half) for order in zips]
        for line, place in zip(lines, places, strict=True):
            builder.store(line, place, align=align)

    return types.void(array, types.intp), emit


@instruction
def nan_lanes(typing: Any, a: Any) -> Any:
    """An integer whose bit k is set if lane k is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_nan = builder.fcmp_unordered("uno", args[0], args[0])
        return builder.zext(builder.bitcast(is_nan, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(a), emit


@instruction
def first_lane(typing: Any, bits: Any) -> Any:
    """The first of the lanes that `nan_lanes` found."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit
