"""One file of a table: what its footer says, and its rows as a stream."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from typicality.errors import InputError, RunError
from typicality.tables import columnwise, delimited
from typicality.tables.discover import Found

_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq|pqt)$", re.I)
_DIGEST_BYTES = 2**16
_SMALL_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class Shard:
    file: Found
    digest: str  # of its size and contents
    schema: pa.Schema
    row_groups: tuple[int, ...]
    row_bytes: int = 1  # a row's average size before compression
    blank: frozenset[str] = frozenset()  # columns known to be all null, whose type says nothing
    csv: delimited.CsvLayout | None = None

    def __str__(self) -> str:
        return str(self.file.place)

    @property
    def rows(self) -> int:
        return sum(self.row_groups)


@dataclass(frozen=True)
class Unreadable:
    file: Found
    reason: str
    stray: bool = False  # not meant as a shard at all, like a README among them


def plain_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def inspect_file(file: Found, csv: delimited.CsvOptions) -> Shard | Unreadable:
    """Read a Parquet footer, or go through a CSV file to learn as much."""
    name = str(file.place)
    if file.size == 0:
        return Unreadable(file, f"{name} is zero bytes long.")
    try:
        digest, is_parquet, tail = _fingerprint(file)
        if is_parquet or _PARQUET_NAME.search(name):
            return _parquet_shard(file, digest, tail)
        if delimited.is_delimited(name) or (file.named and csv.delimiter):
            layout = delimited.scan(partial(file.place.open, file.size), name, csv)
            return Shard(file, digest, layout.schema, (layout.rows,), csv=layout)
        hint = " If it is delimited text, name it .csv or give --csv-delimiter."
        return Unreadable(file, f"{name} is neither Parquet nor CSV.{hint}", stray=not file.named)
    except InputError as error:
        return Unreadable(file, str(error))
    except (pa.ArrowException, OSError) as error:
        return Unreadable(file, _damaged(name, error))


def _fingerprint(file: Found) -> tuple[str, bool, bytes]:
    with file.place.open(file.size) as source:
        source.seek(max(file.size - _DIGEST_BYTES, 0))
        tail = source.read(_DIGEST_BYTES)
        source.seek(0)
        is_parquet = tail.endswith(b"PAR1") or source.read(4) == b"PAR1"
        source.seek(0)
        digest = hashlib.sha256(tail)
        # A Parquet footer sums up the rest of its file. A CSV file has no such part.
        while not is_parquet and delimited.is_delimited(file.place.name) and (data := source.read(2**22)):
            digest.update(data)
    return f"{file.size}-{digest.hexdigest()[:24]}", is_parquet, tail


def _damaged(name: str, error: Exception) -> str:
    return f"{name} is truncated, damaged or unreadable ({' '.join(str(error).split()).rstrip('.')})."


def _open(file: Found) -> pa.NativeFile | BinaryIO:
    place = file.place
    if file.size <= _SMALL_BYTES:
        return pa.BufferReader(place.read())  # one request, rather than one for each column
    return pa.OSFile(place.path) if place.is_local else place.open(file.size)


def _reader(source: pa.NativeFile | BinaryIO, **options: Any) -> pq.ParquetFile:
    # A buffer makes Arrow read page by page, so that a huge row group is never held whole.
    buffer = 0 if isinstance(source, pa.BufferReader) else 2**18 if isinstance(source, pa.OSFile) else 2**22
    options |= {"buffer_size": buffer, "pre_buffer": False, "page_checksum_verification": True}
    reader = pq.ParquetFile(source, **options)
    if any(key.startswith(b"org.apache.spark") for key in reader.metadata.metadata or ()):
        # Spark's INT96 timestamps hold microseconds, and may lie beyond the range of nanoseconds.
        return pq.ParquetFile(source, metadata=reader.metadata, coerce_int96_timestamp_unit="us", **options)
    return reader


def sharing_schemas(found: list[Shard | Unreadable]) -> list[Shard | Unreadable]:
    """Make equal schemas one object, so that a million footers neither hold nor check a million copies."""
    distinct: dict[bytes, pa.Schema] = {}
    by_identity: dict[int, pa.Schema] = {}
    for each in found:
        if isinstance(each, Shard) and id(each.schema) not in by_identity:
            bare = each.schema.remove_metadata().serialize().to_pybytes()
            by_identity[id(each.schema)] = distinct.setdefault(bare, each.schema)
    return [replace(each, schema=by_identity[id(each.schema)]) if isinstance(each, Shard) else each for each in found]


def _parquet_shard(file: Found, digest: str, tail: bytes) -> Shard | Unreadable:
    holds_footer = int.from_bytes(tail[-8:-4], "little") + 8 <= len(tail)
    with pa.BufferReader(tail) if holds_footer else _open(file) as source:
        reader = _reader(source)
        schema, footer = reader.schema_arrow, reader.metadata
    if len(set(schema.names)) < len(schema):
        twice = next(name for name in schema.names if schema.names.count(name) > 1)
        return Unreadable(file, f'{file.place} has two columns called "{twice}".')
    groups = [footer.row_group(k) for k in range(footer.num_row_groups)]

    def all_null(chunk: pq.ColumnChunkMetaData) -> bool:
        statistics = chunk.statistics
        return statistics is not None and statistics.has_null_count and statistics.null_count == chunk.num_values

    columns = range(footer.num_columns)
    blank = {footer.schema.column(j).path for j in columns if all(all_null(g.column(j)) for g in groups)}
    row_bytes = sum(group.total_byte_size for group in groups) // max(footer.num_rows, 1) + 1
    return Shard(file, digest, schema, tuple(group.num_rows for group in groups), row_bytes, frozenset(blank))


def _parquet_batches(
    reader: pq.ParquetFile, shard: Shard, groups: range, columns: Sequence[str], rows: int
) -> Iterator[pa.RecordBatch]:
    for k in groups:
        if columnwise.is_too_wide(len(columns), shard.row_bytes * shard.row_groups[k] / len(shard.schema)):
            yield from columnwise.iter_batches(reader, rows, k, columns)
        elif shard.row_groups[k] <= rows:
            yield from reader.read_row_group(k, columns, use_threads=False).to_batches()
        else:
            yield from reader.iter_batches(rows, [k], columns, use_threads=False)


def read_batches(shard: Shard, groups: range, wanted: Mapping[str, pa.DataType], rows: int) -> Iterator[pa.RecordBatch]:
    """Stream some row groups. Every row that the footer promised arrives, or an error does.

    The columns keep their own types, unless the type wanted of one is better read than cast to.
    """
    expected, file, columns = sum(shard.row_groups[k] for k in groups), shard.file, list(wanted)
    try:
        if shard.csv:
            # A column that is text in other shards keeps its spelling here too: 1.10 is not 1.1.
            text = {name for name, kind in wanted.items() if plain_type(kind) == pa.string()}
            layout = replace(
                shard.csv, schema=pa.schema([(m.name, pa.string() if m.name in text else m.type) for m in shard.schema])
            )
            for batch in delimited.batches(partial(file.place.open, file.size), str(shard), layout, columns):
                expected -= batch.num_rows
                yield batch
        else:
            coded = [name for name, kind in wanted.items() if pa.types.is_dictionary(kind)]
            with _open(file) as source:
                reader = _reader(source, read_dictionary=coded or None)
                if (reader.metadata.num_rows, reader.num_row_groups) == (shard.rows, len(shard.row_groups)):
                    for batch in _parquet_batches(reader, shard, groups, columns, rows):
                        expected -= batch.num_rows
                        yield batch
    except FileNotFoundError:
        raise RunError(f"{shard} has gone, or is not visible to the worker that should read it.") from None
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
        raise InputError(f"{_damaged(str(shard), error)} Repair the shard or take it out of the input.") from None
    if expected:
        raise RunError(f"{shard} changed while it was being read. Run again once its writer has finished.")
