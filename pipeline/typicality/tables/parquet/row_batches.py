"""Stream the rows of a Parquet file in batches whose decoded size is bounded.

A footer gives encoded sizes. A dictionary of long texts, shared prefixes or a list of equal numbers can
decode to thousands of times that, so the size of a row is worked out from the values themselves.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from math import inf
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from typicality.errors import RunError
from typicality.tables.found import Found
from typicality.tables.parquet import columnwise, int96
from typicality.tables.parquet.leaves import leaf_batches, leaf_paths, set_batch_size
from typicality.tables.parquet.opening import Source, open_reader, open_source
from typicality.tables.parquet.types import has_nanoseconds, in_unit

_BATCH_BYTES = 2**24
_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4}
#: Where the footer bounds only the average row, batches start at the first size and never pass the second.
_FIRST_UNEVEN_ROWS, _MOST_UNEVEN_ROWS = 32, 2048
#: They also hold so little on average that a run of rows a thousand times as large does no harm.
_UNEVEN_BYTES = 2**18
#: Plain text of this average length may well be far longer in places.
_LONG_TEXT_BYTES = 256
#: A chunk of labels has up to so many bytes for each row, and so many for the dictionary.
_CODE_BYTES, _LABEL_BYTES = 2, 2**20


class _Size(NamedTuple):
    row: float  # decoded bytes
    stored: int  # bytes of the pages, uncompressed
    uneven: float  # the part of `row` that is only an average, as some rows may have far more


def batches(
    file: Found,
    row_groups: Sequence[int],
    groups: range,
    wanted: Mapping[str, pa.DataType],
    rows: int,
    *,
    signed: bool,
    legacy: Collection[str] = (),
) -> Iterator[pa.RecordBatch]:
    """Batches of up to `rows` rows. It is an error if the file no longer has `row_groups`.

    A `signed` file has encrypted columns, and only the clear ones may be wanted. `legacy` names those of INT96.
    """
    with open_source(file) as source:
        reader = open_reader(source)
        metadata = reader.metadata
        if metadata.num_row_groups != len(row_groups) or any(
            metadata.row_group(k).num_rows != row_groups[k] for k in groups
        ):
            raise RunError(f"{file.place} changed while it was being read. Run again once its writer has finished.")
        filled = [k for k in groups if row_groups[k]]
        if coded := _coded(reader, filled, {name for name, kind in wanted.items() if pa.types.is_dictionary(kind)}):
            reader = open_reader(source, metadata=reader.metadata, read_dictionary=coded)
        fine = {name for name in legacy if name in wanted and has_nanoseconds(wanted[name])}
        if not fine or int96.extent(source, reader, filled, wanted).far:
            yield from _batches(source, reader, filled, wanted, rows, signed)
            return
        reader = open_reader(source, read_dictionary=coded, coerce_int96_timestamp_unit="ns")
        for batch in _batches(source, reader, filled, wanted, rows, signed):
            for name in set(legacy).intersection(wanted) - fine:
                coarse = batch[name].cast(in_unit(batch[name].type, "us"), safe=False)
                batch = batch.set_column(batch.schema.get_field_index(name), name, coarse)
            yield batch


def _coded(reader: pq.ParquetFile, groups: Sequence[int], names: Collection[str]) -> list[str] | None:
    """Those of the columns whose labels are few. Arrow's dictionary of any other grows with its whole row group."""

    def is_compact(j: int) -> bool:
        chunks = (reader.metadata.row_group(k).column(j) for k in groups)
        return all(
            each.total_uncompressed_size <= _CODE_BYTES * each.num_values + _LABEL_BYTES
            and not any(name.startswith("DELTA") for name in each.encodings)  # Arrow makes no dictionary of those.
            for each in chunks
        )

    paths = enumerate(leaf_paths(reader)) if names else ()
    return [path[0] for j, path in paths if len(path) == 1 and path[0] in names and is_compact(j)] or None


def int96_extent(file: Found, names: Collection[str]) -> int96.Int96Extent:
    with open_source(file) as source:
        reader = open_reader(source)
        return int96.extent(source, reader, range(reader.num_row_groups), names)


def _batches(
    source: Source, reader: pq.ParquetFile, groups: Sequence[int], wanted: Collection[str], rows: int, signed: bool
) -> Iterator[pa.RecordBatch]:
    columns, leaves = list(wanted), [j for j, path in enumerate(leaf_paths(reader)) if path[0] in wanted]
    for k in groups:
        count = reader.metadata.row_group(k).num_rows
        size = _Size(1, 0, 1) if signed else _size(source, reader, k, leaves, rows)
        most = max(min(rows, int(_BATCH_BYTES / size.row)), 1)
        if size.uneven:
            most = max(min(most, _MOST_UNEVEN_ROWS, int(_UNEVEN_BYTES / size.uneven)), 1)
        if columnwise.is_too_wide(len(columns), size.stored / max(len(columns), 1)):
            read = partial(_stream, reader, k, most, size.uneven > 0)
            yield from columnwise.side_by_side(read, columns, inf if size.uneven else size.row * count)
        elif count <= (min(most, _FIRST_UNEVEN_ROWS) if size.uneven else most):
            yield from reader.read_row_group(k, columns, use_threads=False).to_batches()
        else:
            yield from _stream(reader, k, most, size.uneven > 0, columns)


def _stream(
    reader: pq.ParquetFile, group: int, most: int, uneven: bool, columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    rows = min(most, _FIRST_UNEVEN_ROWS) if uneven else most
    for batch in reader.iter_batches(rows, [group], columns, use_threads=False):
        if uneven:
            fitting = _BATCH_BYTES * batch.num_rows // max(batch.get_total_buffer_size(), 1)
            rows = max(min(8 * rows, fitting, most), 1)
            set_batch_size(reader, rows)
        yield batch


def _size(source: Source, reader: pq.ParquetFile, k: int, leaves: Sequence[int], rows: int) -> _Size:
    group, schema = reader.metadata.row_group(k), reader.schema
    decoded, stored, uneven = 1.0, 0, 0.0
    for j in leaves:
        chunk = group.column(j)
        kind, values, pages = chunk.physical_type, chunk.num_values, chunk.total_uncompressed_size
        width = schema.column(j).length if kind == "FIXED_LEN_BYTE_ARRAY" else _VALUE_BYTES.get(kind, 8)
        varies = schema.column(j).max_repetition_level > 0
        if kind == "BYTE_ARRAY":
            encodings = chunk.encodings
            varies |= "DELTA_BYTE_ARRAY" in encodings or pages > _LONG_TEXT_BYTES * values
            # No entry of a dictionary is longer than the chunk, which settles it for most small files.
            if any("DICTIONARY" in name for name in encodings) and min(values, rows) * pages > _BATCH_BYTES:
                width += _longest_entry(source, reader, k, j) or 0
        decoded, stored = decoded + max(pages, values * width), stored + pages
        uneven += varies * max(pages, values * width)
    return _Size(decoded / group.num_rows, stored, uneven / group.num_rows)


def _longest_entry(source: Source, reader: pq.ParquetFile, group: int, leaf: int) -> int | None:
    """The first row that is read as a dictionary brings all of the dictionary with it."""
    for batch in leaf_batches(source, reader, [group], leaf, 1, read_dictionary=[leaf], buffer_size=2**16):
        array = batch.column(0)
        while not pa.types.is_dictionary(array.type):
            if isinstance(array, pa.ExtensionArray):
                array = array.storage
            elif pa.types.is_nested(array.type):
                array = array.field(0) if pa.types.is_struct(array.type) else array.values
            else:
                return None
        return pc.max(pc.binary_length(array.dictionary)).as_py()
    return None
