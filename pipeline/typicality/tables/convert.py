"""Between Arrow and NumPy. `pyarrow.array` is avoided, because its first call imports pandas."""

import json
import re
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from typicality.tables.names import Fields
from typicality.tables.shards import plain_type

_DENSE_RANGE = 4096
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def column_of(table: pa.Table, name: str) -> pa.ChunkedArray:
    """A column, or a member of a struct."""
    if (index := table.schema.get_field_index(name)) >= 0:
        return table.column(index)
    top, *members = Fields(table.schema).find(name)
    column = table[top.name]
    for member in members:
        column = column.flatten()[column.type.get_field_index(member.name)]
    return column


def numbers_of(array: pa.Array) -> NDArray[Any]:
    """A view of the values of a fixed-width array. Where one is null, the value is arbitrary."""
    kind = array.type
    letter = "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
    return np.frombuffer(array.buffers()[1], f"{letter}{kind.byte_width}", len(array), array.offset * kind.byte_width)


def _bits(array: pa.Array, buffer: int) -> NDArray[np.bool_]:
    bits = np.unpackbits(np.frombuffer(array.buffers()[buffer], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(bool)


def valid_of(array: pa.Array) -> NDArray[np.bool_]:
    """Where an array that has some nulls has a value."""
    return _bits(array, 0)


def chunk_numbers(chunk: pa.Array) -> NDArray[Any]:
    """The values of any array that can be a feature, as int64 or float64, and if possible without a copy.

    Nulls become NaN, and times become seconds.
    """
    if pa.types.is_dictionary(chunk.type):
        chunk = chunk.dictionary_decode()
    kind = chunk.type
    if chunk.null_count == len(chunk):
        return np.full(len(chunk), np.nan)
    if pa.types.is_decimal(kind):
        # Arrow's direct cast is not correctly rounded, so equal values could differ between shards.
        chunk = chunk.cast(pa.string()).cast(pa.float64())
    values = _bits(chunk, 1) if pa.types.is_boolean(kind) else numbers_of(chunk)
    if chunk.type in (pa.int64(), pa.float64()) and not chunk.null_count:
        return values
    with np.errstate(invalid="ignore"):
        floats = values.astype(np.float64)
    if pa.types.is_date32(kind):
        floats *= 86400
    elif pa.types.is_temporal(kind):
        floats /= _PER_SECOND[getattr(kind, "unit", "ms")]
    if chunk.null_count:
        floats[~_bits(chunk, 0)] = np.nan
    return floats


def floats_of(column: pa.ChunkedArray) -> NDArray[np.float64]:
    return np.concatenate([np.empty(0), *map(chunk_numbers, column.chunks)])


def empty_floats(rows: int, columns: int) -> NDArray[np.float64]:
    """From Arrow's pool, which reuses large buffers where the system would map and clear new ones."""
    return np.frombuffer(pa.allocate_buffer(8 * rows * columns), np.float64).reshape(rows, columns)


def codes_of(column: pa.ChunkedArray) -> tuple[NDArray[np.int32], list[str | None]]:
    """The distinct values as text, so that 7 is one key whatever its type, and each row's index among them."""
    if pa.types.is_integer(column.type) and not column.null_count and (dense := _dense_codes(column)):
        return dense
    kind = plain_type(column.type)
    if isinstance(column.type, pa.BaseExtensionType):
        column = pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)
    elif pa.types.is_decimal(column.type):
        column = column.cast(pa.string())
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    codes, start = np.empty(len(column), dtype=np.int32), 0
    keys: dict[str | None, int] = {}
    for chunk in column.chunks:
        target = codes[start : start + len(chunk)]
        start += len(chunk)
        labels = [*_key_texts(chunk.dictionary, kind), *[None] * bool(chunk.null_count)]
        lookup = [keys.setdefault(label, len(keys)) for label in labels]
        if chunk.null_count < len(chunk):
            target[:] = numbers_of(chunk.indices)
        if chunk.null_count:
            target[~_bits(chunk.indices, 0)] = len(labels) - 1
        if lookup != list(range(len(lookup))):
            target[:] = np.array(lookup)[target]
    return codes, list(keys)


def group_codes(table: pa.Table, names: Sequence[str]) -> tuple[NDArray[np.int32], list[str | None]]:
    """`codes_of` for one column, or for the combinations that occur in several."""
    codes, keys = codes_of(column_of(table, names[0]))
    if not names[1:]:
        return codes, keys
    combined: list[tuple[str | None, ...]] = [(key,) for key in keys]
    for name in names[1:]:
        more, others = codes_of(column_of(table, name))
        pairs, which = np.unique(codes.astype(np.int64) * len(others) + more, return_inverse=True)
        codes = which.astype(np.int32)
        combined = [(*combined[pair // len(others)], others[pair % len(others)]) for pair in pairs.tolist()]
    return codes, list(map(combined_key, combined))


def combined_key(parts: Sequence[str | None]) -> str:
    """Such as `north, 3`. A part is quoted wherever two combinations could otherwise read alike."""
    return ", ".join(
        "null" if part is None else json.dumps(part, ensure_ascii=False) if re.search('^null$|[,"]', part) else part
        for part in parts
    )


def scalar_text(value: pa.Scalar) -> str | None:
    """Any value, as a person would write it."""
    if not value.is_valid:
        return None
    if value.type == pa.uuid():
        return str(value.as_py())
    if pa.types.is_nested(value.type):
        return _nested_text(value)
    try:
        text = value.cast(pa.string()).as_py()
    except pa.ArrowException:  # bytes that are not text
        text = repr(value).partition(": ")[2].removesuffix(">")
    return text.replace(".000000000", "").replace(".000000", "") if pa.types.is_timestamp(value.type) else text


def _nested_text(value: pa.Scalar) -> str:
    try:
        return json.dumps(value.as_py(), ensure_ascii=False, default=str)
    except (ValueError, OverflowError):  # Python has no such date, or two members have one name.
        return " ".join(pa.repeat(value, 1).to_string(top_level_indent=0).split()).removeprefix("[ ").removesuffix(" ]")


def texts_of(values: pa.ChunkedArray) -> list[str | None]:
    """`scalar_text` of each value."""
    if pa.types.is_floating(values.type) or pa.types.is_integer(values.type) or values.type == pa.string():
        return values.cast(pa.string()).to_pylist()
    if pa.types.is_dictionary(values.type) and values.type.value_type == pa.string():
        return values.to_pylist()
    return list(map(scalar_text, values))


def _key_texts(values: pa.Array, kind: pa.DataType) -> list[str]:
    """Equal values get equal text, whatever the width, unit or time zone of their column."""
    if kind == pa.uuid():
        return [str(uuid.UUID(bytes=value)) for value in values.to_pylist()]
    if pa.types.is_floating(kind):
        return [str(int(value)) if value.is_integer() else repr(value) for value in chunk_numbers(values).tolist()]
    if "binary" in str(values.type):
        return [value.decode(errors="backslashreplace") for value in values.to_pylist()]
    if pa.types.is_timestamp(kind):
        values = values.cast(pa.timestamp(kind.unit))
    texts = values.cast(pa.string()).to_pylist()
    if pa.types.is_temporal(kind) or pa.types.is_decimal(kind):
        return [text.rstrip("0").rstrip(".") if "." in text and "E" not in text else text for text in texts]
    return texts


def _dense_codes(column: pa.ChunkedArray) -> tuple[NDArray[np.int32], list[str | None]] | None:
    """Whole numbers in a narrow range need no hashing. Some of the keys may not occur."""
    parts = [numbers_of(chunk) for chunk in column.chunks if len(chunk)]
    low, high = min(int(part.min()) for part in parts), max(int(part.max()) for part in parts)
    if high - low > _DENSE_RANGE or high > 2**62:
        return None
    codes, start = np.empty(len(column), dtype=np.int32), 0
    for part in parts:
        np.subtract(part, low, out=codes[start : start + len(part)], dtype=np.int64, casting="unsafe")
        start += len(part)
    return codes, [str(value) for value in range(low, high + 1)]


def to_arrow(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> pa.Array:
    """An array of numbers or booleans, null where `valid` is false."""
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    mask = None if valid is None or valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [mask, pa.py_buffer(data)])


def take(table: pa.Table, rows: NDArray[np.int64]) -> pa.Table:
    try:
        return table.take(to_arrow(rows)) if len(rows) else table.slice(0, 0)
    except pa.ArrowNotImplementedError:  # Arrow cannot yet take from view types.
        return pa.concat_tables(table.slice(row, 1) for row in rows.tolist()).combine_chunks()


def labels_to_arrow(codes: NDArray[Any], labels: Sequence[str]) -> pa.Array:
    """A string array holding `labels[code]`, and null for a negative code."""
    encoded = [label.encode(errors="backslashreplace") for label in labels]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    words = pa.Array.from_buffers(
        pa.string(), len(labels), [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    )
    return words.take(to_arrow(codes, codes >= 0))
