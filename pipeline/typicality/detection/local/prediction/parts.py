"""What was fitted is held in parts, which are named tuples. Kernels take them as they are, and files store them packed.

The `Regions` of all the columns are stored as `regions_cuts`, `regions_spreads` and so on: one flat array a field.
`regions_shapes` says how to cut those up again.
The names, the order and the types of a part's fields are therefore fixed by model format 2.

A field is an array, a scalar, or a record. A record is a named tuple of floats or of records, stored as an array.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

Part = TypeVar("Part", bound=tuple[Any, ...])

#: No field has more axes. A stored shape is padded to this length with `_NO_AXIS`.
_MOST_AXES, _NO_AXIS = 3, -1
_CACHE_LINE_BYTES = 64


def pack(prefix: str, kind: type[Part], parts: Sequence[Part]) -> dict[str, NDArray[Any]]:
    """One flat array a field and one table of shapes, however many parts there are."""
    fields = _fields(kind)
    shapes = np.full((len(parts), len(fields), _MOST_AXES), _NO_AXIS, np.int64)
    arrays: dict[str, NDArray[Any]] = {f"{prefix}_shapes": shapes}
    for at, (field, hint) in enumerate(fields.items()):
        dtype = _dtype(hint)
        values = [np.asarray(getattr(part, field), dtype) for part in parts]
        for shape, value in zip(shapes[:, at], values, strict=True):
            shape[: value.ndim] = value.shape
        flat = _empty_aligned(sum(value.size for value in values), dtype)
        arrays[f"{prefix}_{field}"] = np.concatenate([np.empty(0, dtype), *values], axis=None, out=flat)
    return arrays


def unpack(prefix: str, kind: type[Part], arrays: Mapping[str, NDArray[Any]]) -> list[Part]:
    """The reverse of `pack`. Types and sizes are checked here, and indices by each part's `check`."""
    fields = _fields(kind)
    shapes = _stored_array(arrays, f"{prefix}_shapes", np.dtype(np.int64))
    require(shapes.shape[1:] == (len(fields), _MOST_AXES), f"{prefix}_shapes")
    by_field = []
    for at, (field, hint) in enumerate(fields.items()):
        name = f"{prefix}_{field}"
        pieces = _cut_up(_stored_array(arrays, name, _dtype(hint)), shapes[:, at], name)
        if get_args(hint):  # It is an array.
            require(all(piece.ndim > 0 for piece in pieces), name)
            by_field.append(pieces)
        else:
            require(all(piece.shape == _shape(hint) for piece in pieces), name)
            by_field.append([_scalar_or_record(hint, piece.tolist()) for piece in pieces])
    return [kind(*values) for values in zip(*by_field, strict=True)]


def require(sound: bool | np.bool_, what: str) -> None:
    if not sound:
        raise ValueError(f"the arrays of the local model are inconsistent: {what}")


def within(indices: NDArray[Any], size: int) -> bool:
    return indices.size == 0 or bool(indices.min() >= 0 and indices.max() < size)


def _stored_array(arrays: Mapping[str, NDArray[Any]], name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    require(name in arrays, f"{name} is missing")
    array = np.asarray(arrays[name])
    require(np.can_cast(array.dtype, dtype, "equiv") and not np.isnan(array).any(), name)
    # A read-only array is another type to Numba, and would compile every kernel again.
    if array.flags.carray and array.dtype == dtype and array.ctypes.data % _CACHE_LINE_BYTES == 0:
        return array
    copy = _empty_aligned(array.size, dtype).reshape(array.shape)
    copy[...] = array
    return copy


def _cut_up(flat: NDArray[Any], padded_shapes: NDArray[np.int64], name: str) -> list[NDArray[Any]]:
    pieces, start = [], 0
    for padded in padded_shapes.tolist():
        shape = [length for length in padded if length > _NO_AXIS]
        end = start + math.prod(shape)
        require(flat.ndim == 1 and end <= len(flat), name)
        pieces.append(flat[start:end].reshape(shape))
        start = end
    require(start == flat.size, name)
    return pieces


def _empty_aligned(size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """An empty array that starts on a cache line, as a vector that straddles two takes twice as long to load."""
    room = np.empty(size * dtype.itemsize + _CACHE_LINE_BYTES, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE_BYTES
    return room[start : start + size * dtype.itemsize].view(dtype)


@cache
def _fields(hint: Any) -> dict[str, Any]:
    """The type of each field of a named tuple. Any other type has no fields."""
    return get_type_hints(hint) if hasattr(hint, "_fields") else {}


@cache
def _dtype(hint: Any) -> np.dtype[Any]:
    if arguments := get_args(hint):  # NDArray[np.float32] names its element type last.
        return _dtype(arguments[-1])
    return np.dtype(float if _fields(hint) else hint)


@cache
def _shape(hint: Any) -> tuple[int, ...]:
    """That of a stored scalar or record."""
    inner = list(_fields(hint).values())
    return (len(inner), *_shape(inner[0])) if inner else ()


def _scalar_or_record(hint: Any, value: Any) -> Any:
    if fields := _fields(hint):
        return hint(*map(_scalar_or_record, fields.values(), value))
    return value
