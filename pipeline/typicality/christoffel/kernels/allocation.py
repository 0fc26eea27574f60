"""`empty`, `zeros` and `flat_view` for kernels.

Numba compiles NumPy's own as two or three more functions for each type and number of dimensions, which came to a
sixth of all compiling. These are a few instructions in the kernel itself.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

#: In bytes, as for Numba's own arrays.
_ALIGNMENT = 32


def empty(shape: int | tuple[int, ...], dtype: Any = np.float64) -> Any:
    return np.empty(shape, dtype)


def zeros(shape: int | tuple[int, ...], dtype: Any = np.float64) -> Any:
    return np.zeros(shape, dtype)


def flat_view(array: Any, dtype: Any) -> Any:
    """The memory of a contiguous array, as a line of another type."""
    return array.reshape(-1).view(dtype)


@type_callable(empty)
@type_callable(zeros)
def _array_type(context: Any) -> Any:
    def of(shape: Any, dtype: Any = None) -> Any:
        dimensions = len(shape) if isinstance(shape, types.BaseTuple) else 1
        return types.Array(types.float64 if dtype is None else dtype.instance_type, dimensions, "C")

    return of


@type_callable(flat_view)
def _view_type(context: Any) -> Any:
    def of(array: Any, dtype: Any) -> Any:
        return array.copy(dtype=dtype.instance_type, ndim=1) if array.layout == "C" else None

    return of


@lower_builtin(flat_view, types.Array, types.Any)
def _emit_view(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    element = context.get_data_type(signature.return_type.dtype)
    itemsize = context.get_constant(types.intp, context.get_abi_sizeof(element))
    length = builder.udiv(builder.mul(array.nitems, array.itemsize), itemsize)
    data = builder.bitcast(array.data, element.as_pointer())
    view = context.make_array(signature.return_type)(context, builder)
    context.populate_array(
        view, data=data, shape=[length], strides=[itemsize], itemsize=itemsize, meminfo=array.meminfo
    )
    context.nrt.incref(builder, signature.return_type, view._getvalue())
    return view._getvalue()


@lower_builtin(empty, types.VarArg(types.Any))
def _emit_empty(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _allocate(context, builder, signature, args[0])._getvalue()


@lower_builtin(zeros, types.VarArg(types.Any))
def _emit_zeros(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = _allocate(context, builder, signature, args[0])
    cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
    return array._getvalue()


def _allocate(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
    kind, shape_kind = signature.return_type, signature.args[0]
    given = [(shape, shape_kind)]
    if not isinstance(shape_kind, types.Integer):
        given = list(zip(cgutils.unpack_tuple(builder, shape), shape_kind, strict=True))
    lengths = [context.cast(builder, length, length_kind, types.intp) for length, length_kind in given]

    element = context.get_data_type(kind.dtype)
    itemsize = context.get_constant(types.intp, context.get_abi_sizeof(element))
    size, impossible = itemsize, cgutils.false_bit
    strides: list[Any] = []
    for length in reversed(lengths):
        strides.insert(0, size)
        product = builder.smul_with_overflow(size, length)
        size, overflowed = builder.extract_value(product, 0), builder.extract_value(product, 1)
        impossible = builder.or_(impossible, builder.or_(overflowed, cgutils.is_neg_int(builder, length)))
    with builder.if_then(impossible, likely=False):
        context.call_conv.return_user_exc(builder, ValueError, ("an array's length is negative or too large",))

    memory = context.nrt.meminfo_alloc_aligned(builder, size, _ALIGNMENT)  # This raises MemoryError.
    data = builder.bitcast(context.nrt.meminfo_data(builder, memory), element.as_pointer())
    array = context.make_array(kind)(context, builder)
    context.populate_array(array, data=data, shape=lengths, strides=strides, itemsize=itemsize, meminfo=memory)
    return array
