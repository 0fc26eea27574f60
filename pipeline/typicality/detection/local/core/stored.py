"""Fitted parts are named tuples of arrays and scalars: kernels take them as they are, and files store them packed."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]
Shorts = NDArray[np.uint16]
Bytes = NDArray[np.uint8]
Part = TypeVar("Part", bound=tuple[Any, ...])

#: No field has more axes. Shapes are padded to this length with -1.
_AXES = 3
_LINE = 64


def pack(kind: type[Part], parts: Sequence[Part]) -> dict[str, NDArray[Any]]:
    """One flat array a field and one table of shapes, however many columns the parts describe."""
    dtypes = _dtypes(kind)
    shapes = np.full((len(parts), len(dtypes), _AXES), -1, np.int64)
    arrays: dict[str, NDArray[Any]] = {_name(kind, "shapes"): shapes}
    for at, (field, dtype) in enumerate(dtypes.items()):
        values = [np.asarray(part[at], dtype) for part in parts]
        for shape, value in zip(shapes[:, at], values, strict=True):
            shape[: value.ndim] = value.shape
        flat = _on_a_line(sum(value.size for value in values), dtype)
        arrays[_name(kind, field)] = np.concatenate([np.empty(0, dtype), *values], axis=None, out=flat)
    return arrays


def unpack(kind: type[Part], arrays: Mapping[str, NDArray[Any]]) -> list[Part]:
    """The reverse of `pack`. Types and sizes are checked here, and indices by each part's `check`."""
    dtypes, hints = _dtypes(kind), get_type_hints(kind)
    shapes = _take(arrays, _name(kind, "shapes"), np.dtype(np.int64))
    require(shapes.shape[1:] == (len(dtypes), _AXES), _name(kind, "shapes"))
    fields = []
    for at, (field, dtype) in enumerate(dtypes.items()):
        name, scalar = _name(kind, field), not get_args(hints[field])
        flat, values, start = _take(arrays, name, dtype), [], 0
        for padded in shapes[:, at].tolist():
            shape = [length for length in padded if length >= 0]
            end = start + math.prod(shape)
            require(flat.ndim == 1 and end <= len(flat) and scalar == (not shape), name)
            values.append(flat[start].item() if scalar else flat[start:end].reshape(shape))
            start = end
        require(start == flat.size, name)
        fields.append(values)
    return [kind(*values) for values in zip(*fields, strict=True)]


def require(sound: bool | np.bool_, what: str) -> None:
    if not sound:
        raise ValueError(f"the arrays of the local model are inconsistent: {what}")


def within(indices: NDArray[Any], size: int) -> bool:
    return indices.size == 0 or bool(indices.min() >= 0 and indices.max() < size)


def _take(arrays: Mapping[str, NDArray[Any]], name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    require(name in arrays, f"{name} is missing")
    array = np.asarray(arrays[name])
    require(np.can_cast(array.dtype, dtype, "equiv") and not np.isnan(array).any(), name)
    # A read-only array is another type to Numba, and would compile every kernel again.
    if array.flags.carray and array.dtype == dtype and array.ctypes.data % _LINE == 0:
        return array
    copy = _on_a_line(array.size, dtype).reshape(array.shape)
    copy[...] = array
    return copy


def _on_a_line(size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """An empty array that starts on a cache line, as a vector that straddles two takes twice as long to load."""
    room = np.empty(size * dtype.itemsize + _LINE, np.uint8)
    return room[-room.ctypes.data % _LINE :][: size * dtype.itemsize].view(dtype)


def _name(kind: type, field: str) -> str:
    return f"{kind.__name__.lower()}_{field}"


@cache
def _dtypes(kind: type) -> dict[str, np.dtype[Any]]:
    def dtype(hint: Any) -> np.dtype[Any]:
        return dtype(get_args(hint)[-1]) if get_args(hint) else np.dtype(hint)

    return {field: dtype(hint) for field, hint in get_type_hints(kind).items()}
