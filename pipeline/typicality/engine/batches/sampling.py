"""What a task takes of each batch as its rows go by: an even sample, and the lowest digests of whole rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from typicality.batches.outline import Kind
from typicality.christoffel.arrays import Ints
from typicality.engine.faults.cells import digests_of
from typicality.engine.reading.blocks import TableBlock
from typicality.rules.rows import Digests, combined
from typicality.tables.convert import column_of, floats_of, take
from typicality.tables.schema import is_number
from typicality.tables.shards import Shard
from typicality.tables.tasks import Task

_SAMPLE_ROWS, _SAMPLE_CELLS, _LEAST_SAMPLE_ROWS = 4096, 2**18, 256
_HASHED_ROWS = 8192
_GOLDEN = 0.6180339887498949


@dataclass
class Taken:
    """Of one batch."""

    samples: list[pa.Table] = field(default_factory=list)
    digests: list[Digests] = field(default_factory=list)


def joined(parts: Iterable[Mapping[int, Taken]]) -> dict[int, Taken]:
    total: dict[int, Taken] = {}
    for part in parts:
        for number, taken in part.items():
            total.setdefault(number, Taken()).samples += taken.samples
            total[number].digests += taken.digests
    return total


class _Place(NamedTuple):
    """Where a shard lies."""

    batch: int
    start: int  # among the batch's rows
    rows: int  # of the batch


@dataclass(frozen=True, eq=False)
class Sampler:
    """What it takes does not depend on how the rows are cut into tasks."""

    places: dict[str, _Place]
    hashed: dict[str, Kind]  # the columns that make a row, if they are all read

    @classmethod
    def of(cls, batches: Mapping[int, Sequence[Shard]], hashed: dict[str, Kind]) -> Self:
        places = {}
        for number, shards in batches.items():
            start, rows = 0, sum(shard.rows for shard in shards)
            for shard in shards:
                places[shard.file.identity], start = _Place(number, start, rows), start + shard.rows
        return cls(places, dict(sorted(hashed.items())))

    def take(self, task: Task, block: TableBlock, taken: dict[int, Taken]) -> None:
        table, start = block.wider or block.table, task.start - block.position
        for piece in task.pieces:
            first, end = max(start, 0), min(start + piece.rows, table.num_rows)
            if first < end and (place := self.places.get(piece.shard.file.identity)):
                offset = place.start + piece.first_row - start  # from a row of the block to one of the batch
                rows = _sampled(first + offset, end + offset, place.rows, table.num_columns) - offset
                own, broken = taken.setdefault(place.batch, Taken()), list(block.malformed)
                own.samples.append(take(table, rows[~np.isin(rows, broken)] if broken else rows))
                if self.hashed:
                    digests = self._digests(table.slice(first, end - first))
                    digests = np.delete(digests, [row - first for row in broken if first <= row < end])
                    own.digests.append(digests[digests <= int(min(_HASHED_ROWS / place.rows, 1) * 2**48)])
            start += piece.rows

    def _digests(self, table: pa.Table) -> Digests:
        """Of 48 bits. A text file's 2 may be a whole number one day and a float the next."""
        parts = []
        for name, kind in self.hashed.items():
            column = column_of(table, name)
            if kind is Kind.NUMBER and is_number(column.type):
                parts.append(floats_of(column).view(np.uint64))
            elif column.null_count < len(column) or kind is Kind.LABEL:
                parts.append(digests_of(column))
            else:
                parts.append(np.full(len(column), np.nan).view(np.uint64))
        return combined(parts, table.num_rows) >> np.uint64(16)


def _sampled(first: int, end: int, rows: int, columns: int) -> Ints:
    """One row from each of some equal stretches of a batch, at places that fall into step with no pattern."""
    stretch = rows / max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(columns, 1)), _LEAST_SAMPLE_ROWS)
    if stretch <= 1:
        return np.arange(first, end)
    numbers = np.arange(max(int(first / stretch) - 1, 0), int(end / stretch) + 1)
    chosen = np.unique(((numbers + numbers * _GOLDEN % 1) * stretch).astype(np.int64))
    return chosen[(first <= chosen) & (chosen < end)]


def in_one_chunk(samples: list[pa.Table]) -> pa.Table:
    """The samples as a table of one chunk. Between them, they may have more labels than their own codes can name."""
    table = pa.concat_tables(samples)
    try:
        return table.combine_chunks()
    except pa.ArrowInvalid:
        return table.cast(pa.schema(map(_with_wide_codes, table.schema))).combine_chunks()


def _with_wide_codes(field: pa.Field) -> pa.Field:
    stored = field.type
    if pa.types.is_dictionary(stored):
        return field.with_type(pa.dictionary(pa.int32(), stored.value_type))
    if pa.types.is_struct(stored):
        return field.with_type(pa.struct(map(_with_wide_codes, stored)))
    if pa.types.is_map(stored):
        return field.with_type(pa.map_(_with_wide_codes(stored.key_field), _with_wide_codes(stored.item_field)))
    if pa.types.is_list(stored) or pa.types.is_large_list(stored) or pa.types.is_fixed_size_list(stored):
        return field.with_type(pa.large_list(_with_wide_codes(stored.value_field)))
    return field
