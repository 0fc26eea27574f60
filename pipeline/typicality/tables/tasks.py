"""Cut shards into tasks of similar size, and stream a task's rows under one schema."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from typicality.errors import InputError
from typicality.progress import checkpoint
from typicality.tables.convert import labels_to_arrow
from typicality.tables.names import Names, match_name
from typicality.tables.shards import Shard, is_text, plain_type, read_batches
from typicality.tables.text.delimited.csv_layout import CsvLayout
from typicality.tables.text.malformed import MARKS, Malformed, marked_rows
from typicality.tables.text.parsed import parse, source_name
from typicality.tables.text.workbooks.sheet_reader import SheetLayout

_TASK_ROWS = 2**22
_LEAST_TASK_VALUES = 2**19
_LEAST_TASKS, _MOST_TASKS = 48, 20_000
_TASK_FILES = 500
_MOST_CHUNKS = 4  # Beyond this, a copy costs less than the calls for each chunk.
_TABLE_BYTES = 2**24


@dataclass(frozen=True, eq=False)
class Piece:
    """Some consecutive row groups of a shard."""

    shard: Shard
    groups: range
    first_row: int  # among the shard's live rows
    rows: int

    def __reduce__(self) -> tuple[type["Piece"], tuple[Shard, range, int, int]]:
        """A large CSV file has many blocks and many tasks, so each task travels with the places of only its own."""
        shard = self.shard
        if isinstance(shard.csv, CsvLayout):
            shard = replace(shard, csv=shard.csv.for_groups(self.groups))
        return Piece, (shard, self.groups, self.first_row, self.rows)


@dataclass(frozen=True, eq=False)
class Task:
    """Consecutive rows of the table: the work of one task."""

    index: int
    start: int  # the position of its first row
    pieces: tuple[Piece, ...]

    @property
    def rows(self) -> int:
        return sum(piece.rows for piece in self.pieces)

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For positions in the table, the index of each one's piece and its row number in the shard's file."""
        starts = self.start + np.cumsum([0, *(piece.rows for piece in self.pieces)])
        which = np.searchsorted(starts, positions, side="right") - 1
        numbers = positions - starts[which] + np.array([p.first_row for p in self.pieces], dtype=np.int64)[which]
        for k in np.unique(which):
            numbers[which == k] = self.pieces[k].shard.stored_numbers(numbers[which == k])
        return which, numbers


def cell_address(task: Task, position: int, column: str | None) -> str | None:
    """Such as `Sales!C17`, for a position in the table. None unless that row comes from a workbook.

    With no column, or one that the sheet lacks, it is the whole row: `Sales!17:17`.
    """
    if not any(isinstance(piece.shard.csv, SheetLayout) for piece in task.pieces):
        return None
    (which,), (row,) = task.locate(np.array([position]))
    if not isinstance(layout := task.pieces[which].shard.csv, SheetLayout):
        return None
    columns = layout.addresses.columns
    name = column if column is None or column in columns else match_name(column, columns)
    return layout.addresses.cell(int(row), name)


def plan_tasks(shards: Sequence[Shard], threads: int, width: int, start: int = 0, length: int = 1) -> list[Task]:
    """Split large files between row groups and gather small ones. There is always at least one task.

    `length` makes the tasks so many times longer, for work that has a high cost per task.
    """
    total, origin = sum(shard.rows for shard in shards), start
    count = max(_LEAST_TASKS // length, 2 * threads, min(total // (_TASK_ROWS * length), _MOST_TASKS))
    target = max(total / count, _LEAST_TASK_VALUES / max(width, 1))
    slot = 0  # A row group goes to the multiple of the target that its middle falls in.
    tasks: list[Task] = []
    pieces: list[Piece] = []
    held = 0
    for shard in shards:
        first_row = 0
        for k, rows in enumerate(shard.row_groups):
            earlier, slot = slot, int((start - origin + held + rows / 2) / target)
            if pieces and (slot != earlier or len(pieces) >= _TASK_FILES):
                tasks.append(Task(len(tasks), start, tuple(pieces)))
                start, pieces, held = start + held, [], 0
            if pieces and pieces[-1].shard is shard:
                last = pieces.pop()
                pieces.append(Piece(shard, range(last.groups.start, k + 1), last.first_row, last.rows + rows))
            elif rows:
                pieces.append(Piece(shard, range(k, k + 1), first_row, rows))
            first_row, held = first_row + rows, held + rows
    return [*tasks, Task(len(tasks), start, tuple(pieces))] if pieces or not tasks else tasks


def read_task(task: Task, schema: pa.Schema, rows: int) -> Iterator[tuple[int, pa.Table]]:
    """Tables of about `rows` rows, or fewer if they are wide, each with the position of its first row."""
    position, held, count, size = task.start, list[pa.RecordBatch](), 0, 0
    layout, narrow = None, [k for k, kind in enumerate(schema.types) if _has_narrow_codes(kind)]
    for piece in task.pieces:
        shard = piece.shard
        if layout != (key := (id(shard.schema), _has_marks(shard))):
            names = [*shard.schema.names, MARKS.name] if _has_marks(shard) else shard.schema.names
            layout, sources = key, _sources(names, schema)
            wanted = _wanted(shard, sources, schema)
        for batch in read_batches(shard, piece.groups, wanted, rows):
            checkpoint()
            weight = batch.get_total_buffer_size()
            batch = batch if batch.schema.equals(schema) else _conform(batch, sources, schema, shard)
            if held and not all(_have_same_labels(held[-1].column(k), batch.column(k)) for k in narrow):
                yield position, _joined(held, schema)
                position, held, count, size = position + count, [], 0, 0
            held.append(batch)
            count, size = count + batch.num_rows, size + weight
            if count >= rows * 0.75 or size >= _TABLE_BYTES:
                yield position, _joined(held, schema)
                position, held, count, size = position + count, [], 0, 0
    if count:
        yield position, _joined(held, schema)


def read_marked(task: Task, schema: pa.Schema, rows: int) -> Iterator[tuple[int, pa.Table, dict[int, Malformed]]]:
    """As `read_task`, with the malformed rows of each table by their positions in it."""
    if not any(_has_marks(piece.shard) for piece in task.pieces):
        yield from ((position, table, {}) for position, table in read_task(task, schema, rows))
        return
    for position, table in read_task(task, schema.append(MARKS), rows):
        yield position, table.remove_column(len(schema)), marked_rows(table.column(len(schema)))


def _has_marks(shard: Shard) -> bool:
    return bool(shard.csv and shard.csv.malformed)


def _has_narrow_codes(kind: pa.DataType) -> bool:
    """The labels of two row groups together may be too many for such codes, so their rows must not share a table."""
    if pa.types.is_dictionary(kind):
        return kind.index_type.bit_width < 32
    return any(_has_narrow_codes(kind.field(k).type) for k in range(kind.num_fields))


def _have_same_labels(a: pa.Array, b: pa.Array) -> bool:
    return pa.types.is_dictionary(a.type) and a.dictionary.equals(b.dictionary)


def _sources(names: list[str], schema: pa.Schema) -> list[str | None]:
    """For each wanted column, a shard's name for it."""
    wanted = list(map(source_name, schema.names))
    exact, matches = set(wanted), map(Names(names).match, wanted)
    # A column that matches one wanted name exactly is not also another's, in another letter case.
    return [match if match == name or match not in exact else None for match, name in zip(matches, wanted, strict=True)]


def _wanted(shard: Shard, sources: list[str | None], schema: pa.Schema) -> dict[str, pa.DataType]:
    """The columns to read. One that is needed only for its parsed view is read as the shard has it."""
    wanted = {}
    for source, member in zip(sources, schema, strict=True):
        if source is not None and source_name(member.name) == member.name:
            wanted[source] = member.type
        elif source is not None:
            wanted.setdefault(source, shard.schema.field(source).type)
    return wanted


def _joined(batches: list[pa.RecordBatch], schema: pa.Schema) -> pa.Table:
    table = pa.Table.from_batches(batches, schema)
    return table.combine_chunks() if len(batches) > _MOST_CHUNKS else table


def _conform(batch: pa.RecordBatch, sources: list[str | None], schema: pa.Schema, shard: Shard) -> pa.RecordBatch:
    partition = dict(shard.file.partition)
    arrays = []
    for source, member in zip(sources, schema, strict=True):
        if source is not None:
            array = batch[source]
            if source_name(member.name) != member.name:
                array = _parsed(array, member, shard, source)
        elif (value := partition.get(match_name(source_name(member.name), list(partition)) or "")) is not None:
            single = labels_to_arrow(np.zeros(1, dtype=np.int32), [value])
            array = pa.repeat(_cast(single, plain_type(member.type), member, shard)[0], batch.num_rows)
        else:
            array = pa.nulls(batch.num_rows)
        arrays.append(_cast(array, member.type, member, shard))
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def _parsed(array: pa.Array, view: pa.Field, shard: Shard, source: str) -> pa.Array:
    if is_text(array.type):
        return parse(array.cast(pa.string()), view, shard.csv, source)
    if pa.types.is_decimal(array.type) and pa.types.is_floating(view.type):
        array = array.cast(pa.string())  # Arrow's direct cast is not correctly rounded.
    # Only features come of a view, so nanoseconds and the last digits of a long number may go.
    return array.cast(view.type, safe=False)


def _cast(array: pa.Array, kind: pa.DataType, member: pa.Field, shard: Shard) -> pa.Array:
    if array.type == kind:
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), kind)
    try:
        if pa.types.is_dictionary(kind) and not pa.types.is_dictionary(array.type):
            array = array.cast(kind.value_type).dictionary_encode()
        if pa.types.is_decimal(array.type) and pa.types.is_floating(kind):
            floats = array.cast(pa.string()).cast(kind)
            if not floats.cast(pa.string()).cast(array.type).equals(array):
                raise pa.ArrowInvalid("digits would be lost")
            return floats
        return array.cast(kind)
    except pa.ArrowException as error:
        raise InputError(
            f'column "{member.name}" of {shard} is {array.type} and does not fit {kind}, its type in the rest of '
            f"the table ({error}). Fix the shard, or leave the column out with --keep and --exclude."
        ) from None
