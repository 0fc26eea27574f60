"""Arrow IPC files, which are also called Feather, and Arrow streams that were saved as files.

A record batch is to such a file what a row group is to Parquet. A stream has no index, so it is one group. Columns
get the types that they would have after a trip through Parquet, which is where they are going.
"""

import os
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from typicality.errors import DamageError, InputError, listing
from typicality.progress import checkpoint
from typicality.tables.found import Found
from typicality.tables.parquet.types import unregistered

_FILE_START, _STREAM_START, _FIRST_VERSION_START = b"ARROW1\0\0", b"\xff\xff\xff\xff", b"FEA1"
HEAD_BYTES = len(_FILE_START)
_STEP = 2**22
_VIEWED = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


class Outline(NamedTuple):
    schema: pa.Schema
    row_groups: tuple[int, ...]
    blank: frozenset[str]  # columns that are all null
    notes: tuple[str, ...]


def is_arrow(head: bytes, tail: bytes) -> bool:
    is_first_version = head.startswith(_FIRST_VERSION_START) and tail.endswith(_FIRST_VERSION_START)
    return head.startswith((_FILE_START, _STREAM_START)) or is_first_version


def read_outline(file: Found) -> Outline:
    """Only the batches say how many rows and nulls they have, so all are read, and checked on the way."""
    with _opened(file) as source:
        reader = _reader(source, file)
        stored = unregistered(reader.schema)
        if len(set(stored.names)) < len(stored.names):
            twice = next(name for name in stored.names if len(stored.get_all_field_indices(name)) > 1)
            raise DamageError(f'{file.place} has two columns called "{twice}".')
        counts, blank = [], set(stored.names)
        for batch in _stored_batches(reader, None):
            counts.append(batch.num_rows)
            blank = {name for name in blank if batch[name].null_count == batch.num_rows}
        is_file = isinstance(reader, pa.RecordBatchFileReader)
        _require_one_table(source, file, is_file)
    members = {member.name: _as_in_parquet(member) for member in stored}
    schema = pa.schema([member for member in members.values() if member is not None], stored.metadata)
    unfit = [f'"{member.name}" ({member.type})' for member in stored if members[member.name] is None]
    notes = (f"{file.place}: left out columns whose types Parquet cannot hold: {listing(unfit, 5)}.",) if unfit else ()
    return Outline(schema, tuple(counts) if is_file else (sum(counts),), frozenset(blank & set(schema.names)), notes)


def batches(
    file: Found, schema: pa.Schema, groups: range, names: Collection[str], rows: int
) -> Iterator[pa.RecordBatch]:
    """Batches of up to `rows` rows, with the columns `names` of the outline's `schema`."""
    with _opened(file) as source:
        positions = {name: at for at, name in enumerate(_reader(source, file).schema.names)}
        if not positions.keys() >= set(names):
            raise pa.ArrowInvalid("its columns are not what they were")
        reader = _reader(source, file, sorted(positions[name] for name in names) or [0])
        wanted = pa.schema(map(schema.field, names))
        for batch in _stored_batches(reader, groups):
            for start in range(0, batch.num_rows, rows):
                part = batch.slice(start, rows)
                arrays = [_converted(part[member.name], member.type) for member in wanted]
                yield pa.record_batch(arrays, schema=wanted) if arrays else part.select([])


def _opened(file: Found) -> AbstractContextManager[Any]:
    return pa.OSFile(os.fsencode(file.place.path)) if file.place.is_local else file.place.open(file.size)


def _reader(source: Any, file: Found, positions: list[int] | None = None) -> Any:
    source.seek(0)
    head = source.read(HEAD_BYTES)
    if head.startswith(_FIRST_VERSION_START):
        raise InputError(f"{file.place} is in the first version of Feather. Write it as version 2, or as Parquet.")
    source.seek(0)
    options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=positions)
    return (pa.ipc.open_file if head == _FILE_START else pa.ipc.open_stream)(source, options=options)


def _stored_batches(reader: Any, groups: range | None) -> Iterator[pa.RecordBatch]:
    """Arrow trusts the offsets in a file, so a damaged one could crash whatever used them."""
    if isinstance(reader, pa.RecordBatchFileReader):
        every = range(reader.num_record_batches)
        found = map(reader.get_batch, every if groups is None else every[groups.start : groups.stop])
    else:
        found = reader
    for batch in found:
        checkpoint()
        batch.validate(full=True)
        yield batch


def _require_one_table(source: Any, file: Found, is_file: bool) -> None:
    """Of streams that are joined, Arrow reads the first. Of files, it reads the first by the footer of the last."""
    if not is_file and source.read(1):
        raise _joined(file)
    if is_file:
        source.seek(0)
        seam, before = _FILE_START.rstrip(b"\0") + _FILE_START, b""
        while data := source.read(_STEP):
            if seam in before + data:
                raise _joined(file)
            before = data[-len(seam) :]


def _joined(file: Found) -> DamageError:
    return DamageError(f"{file.place} is several Arrow files joined into one, as by cat. Name those, or their folder.")


def _as_in_parquet(member: pa.Field) -> pa.Field | None:
    """None if Parquet has no such type."""
    member = member.with_type(_without_views(member.type))
    try:
        pq.write_table(pa.Table.from_batches([], pa.schema([member])), sink := pa.BufferOutputStream())
        return member.with_type(unregistered(pq.read_schema(pa.BufferReader(sink.getvalue())))[0].type)
    except pa.ArrowException:
        return None


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Few of Arrow's functions take views or runs. polars writes all its text as views."""
    if pa.types.is_run_end_encoded(kind):
        return _without_views(kind.value_type)
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct([member.with_type(_without_views(member.type)) for member in kind])
    if pa.types.is_large_list(kind):
        return pa.large_list(kind.value_field.with_type(_without_views(kind.value_type)))
    if pa.types.is_list(kind):
        return pa.list_(kind.value_field.with_type(_without_views(kind.value_type)))
    return _VIEWED.get(kind, kind)


def _converted(array: pa.Array, kind: pa.DataType) -> pa.Array:
    if isinstance(array.type, pa.ExtensionType):
        array = array.storage
    if pa.types.is_run_end_encoded(array.type):
        array = pc.run_end_decode(array)
    return array if array.type == kind else array.cast(kind)
