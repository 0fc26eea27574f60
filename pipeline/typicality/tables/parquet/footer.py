"""What a Parquet footer says of its file."""

from dataclasses import replace
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from typicality.tables.damage import FooterError
from typicality.tables.parquet import checks, int96, int128
from typicality.tables.parquet.opening import last_bytes, open_reader
from typicality.tables.parquet.parquet_layout import ParquetLayout, meaningful_keys, read_layout
from typicality.tables.parquet.structures import ENDING_BYTES, MAGIC, Struct
from typicality.tables.parquet.types import unregistered

#: A clear footer ends with a nonce and a tag of this size if any column is encrypted.
_SIGNATURE_BYTES = 28


class Footer(NamedTuple):
    data: bytes
    schema: pa.Schema
    row_groups: tuple[int, ...]
    blank: frozenset[str]  # columns that are all null
    encrypted: frozenset[str]
    has_statistics: bool  # for every column of numbers in every row group
    layout: ParquetLayout
    total: int  # of rows, as it says beside the row groups


def read_footer(source: BinaryIO, size: int, tail: bytes, *, to_write: bool, is_near: bool) -> Footer:
    """Most of a layout matters only if the columns are `to_write`, and takes longer than all the rest.

    Unless the source `is_near`, each read is a request, so its pages are looked at only if the footer is in doubt.
    """
    data = last_bytes(source, size, tail)
    readable, wide = int128.as_bytes(data) if b"Polars" in data else (data, frozenset[str]())
    reader = open_reader(pa.BufferReader(MAGIC + readable))
    metadata, schema = reader.metadata, unregistered(reader.schema_arrow)
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    rows = tuple(group.num_rows for group in groups)
    if any(count < 0 for count in rows):
        raise FooterError("a row group has a negative number of rows")
    keys, legacy = metadata.metadata or {}, frozenset(int96.leaves_of(reader).values())
    if to_write:
        layout = replace(read_layout(data, size, rows, keys, legacy), int128=wide)
    else:
        layout = ParquetLayout(keys=meaningful_keys(keys), int96=legacy, doubt="its footer was not examined")
    if len(data) - ENDING_BYTES - metadata.serialized_size == _SIGNATURE_BYTES:
        # Asking Arrow about an encrypted column chunk aborts the process, so no chunk is asked about.
        return Footer(data, schema, rows, frozenset(), _encrypted(reader), False, layout, metadata.num_rows)
    row_groups = checks.row_groups_of(data, len(rows))
    outline = checks.checked_chunks(row_groups, metadata.schema, rows)
    checks.check_not_joined(source, size - len(data), row_groups)
    if is_near or metadata.num_rows != sum(rows):
        checks.check_pages(source, size, outline)
    if metadata.num_rows != sum(rows):
        checks.check_groups(source, size, outline)
    blank, has_statistics = set(), True
    for j in range(metadata.num_columns):
        if all(
            _all_null(chunks[j]) and group.column(j).is_stats_set for chunks, group in zip(outline, groups, strict=True)
        ):
            blank.add(metadata.schema.column(j).path)
        chunks = (group.column(j) for group in groups)
        has_statistics = has_statistics and all(c.is_stats_set or c.physical_type == "INT96" for c in chunks)
    return Footer(data, schema, rows, frozenset(blank), frozenset(), has_statistics, layout, metadata.num_rows)


def _all_null(pages: Struct) -> bool:
    """Arrow would give the count only with the bounds, and aborts the process if one of those is garbled."""
    return pages.statistics is not None and pages.statistics.null_count == pages.num_values


def _encrypted(reader: pq.ParquetFile) -> frozenset[str]:
    """The reader has only the footer. Arrow says that it lacks a key before it looks for any page."""
    hidden = set()
    for name in reader.schema_arrow.names:
        try:
            next(reader.iter_batches(1, columns=[name], use_threads=False), None)
        except (OSError, pa.ArrowException) as error:
            if "crypt" in str(error).lower():
                hidden.add(name)
    return frozenset(hidden)
