"""Have Arrow encode columns: a whole file of them, or a few to go beside copied ones."""

import os
from collections.abc import Collection, Iterable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from typicality.tables.parquet.parquet_layout import Stored, columns_of
from typicality.tables.parquet.structures import ENDING_BYTES, Struct, decode, footer_length
from typicality.tables.parquet.types import in_unit

_PAGE_ROWS = 2**20
#: A block of scores makes one page, in few calls of the encoder.
_LONG_STRIDES = {"data_page_size": 2**22, "write_batch_size": 2**14}


def write_tables(
    path: str, schema: pa.Schema, tables: Iterable[pa.Table], uncompressed: Collection[str], *, int96: bool
) -> int:
    """The `uncompressed` columns are scores. `int96` is for all the timestamps, which must lie between 1677 and 2262.

    Returns the size of the file.
    """
    options: dict[str, Any] = {"use_deprecated_int96_timestamps": int96}
    if int96:  # polars would take the unit from the Arrow schema, where other readers give nanoseconds.
        schema = pa.schema([member.with_type(in_unit(member.type, "ns")) for member in schema], schema.metadata)
        tables = (table.cast(schema) for table in tables)
    if not _is_nested(schema):
        # Nearly every float is different, so a dictionary for one is built only to be thrown away.
        options["use_dictionary"] = [member.name for member in schema if not pa.types.is_floating(member.type)]
    options["write_statistics"] = bounded_leaves(schema, uncompressed)
    with pa.OSFile(os.fsencode(path), "wb") as file:
        with _writer(file, schema, uncompressed, **options) as writer:
            for table in tables:
                if table.num_rows:
                    writer.write_table(table)
        return file.tell()


def bounded_leaves(schema: pa.Schema, scores: Collection[str]) -> list[str]:
    """The paths of the leaves that are to have statistics: all but the floats, except `scores`, which are never NaN.

    Arrow's least and greatest values ignore NaN, and DuckDB would then skip the row groups that hold one.
    """
    leaves = pq.ParquetFile(pa.BufferReader(encoded(no_rows(schema))[0])).schema
    floats = {leaf.path for leaf in leaves if _is_float(leaf)}.difference(scores)
    return [leaf.path for leaf in leaves if leaf.path not in floats]


def _is_float(leaf: pq.ColumnSchema) -> bool:
    return leaf.physical_type in ("FLOAT", "DOUBLE") or str(leaf.logical_type) == "Float16"


def encoded(
    table: pa.Table,
    *,
    dictionary: Collection[str] = (),
    uncompressed: Collection[str] = (),
    bounded: Collection[str] = (),
) -> tuple[pa.Buffer, Struct]:
    """A file of one row group in memory, and its footer. Only the `bounded` leaves have statistics."""
    file = pa.BufferOutputStream()
    options: dict[str, Any] = {"use_dictionary": list(dictionary), "store_schema": False, **_LONG_STRIDES}
    options["write_statistics"] = list(bounded)
    with _writer(file, table.schema, uncompressed, **options) as writer:
        if table.num_rows:
            writer.write_table(table, row_group_size=table.num_rows)
    data = file.getvalue()
    return data, decode(data[-footer_length(data[-ENDING_BYTES:].to_pybytes()) :].to_pybytes())


def as_rewritten(schema: pa.Schema) -> dict[str, Stored]:
    """How Arrow stores each column."""
    return columns_of(encoded(no_rows(schema))[1])


def no_rows(schema: pa.Schema) -> pa.Table:
    """`Schema.empty_table` would import pandas."""
    return pa.Table.from_batches([], schema)


def _is_nested(schema: pa.Schema) -> bool:
    return any(pa.types.is_nested(kind) for kind in schema.types)


def _writer(file: pa.NativeFile, schema: pa.Schema, uncompressed: Collection[str], **options: Any) -> pq.ParquetWriter:
    if not _is_nested(schema):  # Options for single columns go by the paths of leaves.
        options["compression"] = {name: "none" if name in uncompressed else "snappy" for name in schema.names}
    return pq.ParquetWriter(file, schema, max_rows_per_page=_PAGE_ROWS, **options)
