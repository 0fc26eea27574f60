"""What only Arrow's undocumented `ParquetReader` can do. A leaf is one of the flat columns that a file stores."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from typicality.tables.parquet.opening import Source
from typicality.tables.private_names import relying_on

_relying_on = partial(relying_on, "pyarrow", known_in="26.0.1")


def leaf_paths(file: pq.ParquetFile) -> list[list[str]]:
    """The public schema joins each path with dots, which a column's name may hold too."""
    with _relying_on("ParquetFile.reader.column_paths"):
        return file.reader.column_paths


def set_batch_size(file: pq.ParquetFile, rows: int) -> None:
    """Change the size of the batches that are still to come."""
    with _relying_on("ParquetFile.reader.set_batch_size"):
        file.reader.set_batch_size(rows)


def leaf_batches(
    source: Source, file: pq.ParquetFile, groups: Sequence[int], leaf: int, rows: int, **options: Any
) -> Iterator[pa.RecordBatch]:
    """One leaf alone, in some row groups."""
    with _relying_on("ParquetReader"):
        reader = pq.ParquetReader()
        reader.open(source, metadata=file.metadata, pre_buffer=False, **options)
        return reader.iter_batches(rows, groups, [leaf], use_threads=False)
