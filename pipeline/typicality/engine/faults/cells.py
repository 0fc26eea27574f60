"""The text of some cells, and digests that tell any two values of a column apart."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.christoffel.arrays import Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.rules.rows import Digests, combined, mixed
from typicality.tables.convert import chunk_numbers, numbers_of, take, texts_of, valid_of

_NULL = np.uint64(0x6E75_6C6C_6E75_6C6C)


def cell_texts(column: pa.ChunkedArray, rows: Ints) -> tuple[Ints, list[str | None]]:
    """For each of some cells, its place among their distinct texts. This is the `value` of a fault."""
    cells = cells_at(column, rows)
    _, first, which = np.unique(digests_of(cells), return_index=True, return_inverse=True)
    return which, texts_of(cells_at(cells, first))


def cells_at(column: pa.ChunkedArray, rows: Ints) -> pa.ChunkedArray:
    return take(pa.Table.from_arrays([column], ["cells"]), rows).column(0)


def digests_of(column: pa.ChunkedArray) -> Digests:
    """A block's floats lose the last digits of a long id, and its labels have too few bits for a billion rows."""
    return np.concatenate([np.empty(0, np.uint64), *map(_digests, column.chunks)])


def _digests(array: pa.Array) -> Digests:
    if array.null_count == len(array):
        return np.full(len(array), _NULL)
    if isinstance(array.type, pa.BaseExtensionType):
        return _digests(array.storage)
    if pa.types.is_dictionary(array.type):
        digests = _digests(array.dictionary).take(numbers_of(array.indices), mode="clip")
    else:
        digests = _of_nested(array) if pa.types.is_nested(array.type) else _of_plain(array)
    return np.where(valid_of(array), digests, _NULL) if array.null_count else digests


def _of_plain(array: pa.Array) -> Digests:
    kind = array.type
    if pa.types.is_integer(kind) or (pa.types.is_temporal(kind) and not pa.types.is_interval(kind)):
        return numbers_of(array).astype(np.int64, copy=False).view(np.uint64)
    if pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return (chunk_numbers(array) + 0.0).view(np.uint64)
    array = (array.cast(pa.string()) if pa.types.is_decimal(kind) else array).cast(pa.large_binary())
    _, offsets, data = array.buffers()
    letters, ends = np.frombuffer(data or b"", np.uint8), np.frombuffer(offsets, np.int64)[array.offset :]
    letters.flags.writeable = False  # Numba would compile once more for a writable one.
    return _hash(letters, ends[: len(array) + 1].copy())


def _of_nested(array: pa.Array) -> Digests:
    kind = array.type
    if pa.types.is_struct(kind):
        return combined(list(map(_digests, array.flatten())), len(array))
    if pa.types.is_map(kind):
        array = array.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
    lengths = np.nan_to_num(chunk_numbers(pc.list_value_length(array))).astype(np.int64)
    ends = lengths.cumsum()
    places = (np.arange(ends[-1]) - np.repeat(ends - lengths, lengths)).astype(np.uint64)
    sums = np.append(np.uint64(0), mixed(mixed(_digests(array.flatten())) + places + np.uint64(1)).cumsum())
    return sums[ends] - sums[ends - lengths]


@kernel
def _hash(letters: np.ndarray, ends: Ints) -> Digests:
    """FNV-1a."""
    hashes = np.empty(len(ends) - 1, np.uint64)
    for i in range(len(hashes)):
        state = np.uint64(0xCBF29CE484222325)
        for k in range(ends[i], ends[i + 1]):
            state = (state ^ np.uint64(letters[np.uint64(k)])) * np.uint64(0x100000001B3)
        hashes[i] = state
    return hashes
