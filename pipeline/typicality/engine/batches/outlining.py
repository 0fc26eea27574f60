"""Settle what each column is watched as, and turn a batch's sample into its outline."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.batches.history import History
from typicality.batches.outline import ColumnOutline, Kind, Outline, Ties
from typicality.christoffel.arrays import Floats, Ints
from typicality.columns.feature import Feature
from typicality.engine.batches.sampling import Taken, in_one_chunk
from typicality.engine.reading.blocks import missing_codes
from typicality.engine.reading.kinds import kind_of
from typicality.engine.reading.notations import parse_column
from typicality.engine.score_pass import readable
from typicality.errors import InputError
from typicality.model.definition import Variables
from typicality.tables.convert import chunk_numbers, column_of, floats_of, numbers_of, scalar_text
from typicality.tables.names import Names
from typicality.tables.schema import Column, pandas_index
from typicality.tables.shards import is_text
from typicality.tables.table import Table
from typicality.tables.text.values.spellings import MISSING, parse_numbers

_KINDS = {"timestamp": Kind.TIME, "date": Kind.TIME, "text": Kind.LABEL, "boolean": Kind.LABEL, None: Kind.OTHER}
_STORED = {"number": "numbers", "timestamp": "times", "date": "times", "clock": "times of day", "text": "text"}
_TIED_COLUMNS, _TIED_ROWS, _KEPT_DIGESTS = 16, 1024, 256
#: Larger numbers would overflow in the figures, and count as this.
_HUGE = 1e150


def own_columns(table: Table, history: History) -> dict[str, Column]:
    """By the history's spelling of their names. Partition keys are meant to change."""
    match = Names(history.kinds).match
    return {match(name) or name: each for name, each in table.columns.items() if each.partition_values is None}


def settle_kinds(table: Table, history: History, variables: Variables, excluded: Collection[str]) -> None:
    """A column keeps the kind that it first had, whatever a later file's values suggest."""
    features = {feature.name: feature for feature in variables.raw}
    ignored = {
        name.casefold() for name in ["", *excluded, *(n for shard in table.shards[:1] for n in pandas_index(shard))]
    }
    history.date_orders = variables.date_orders | history.date_orders
    for name, column in own_columns(table, history).items():
        if name.casefold() in ignored:
            history.kinds[name] = Kind.EXCLUDED
        elif history.kinds.get(name, Kind.UNSEEN) is Kind.UNSEEN:
            history.kinds[name] = _first_kind(column, features.get(name))


def _first_kind(column: Column, feature: Feature | None) -> Kind:
    if not column.types:
        return Kind.UNSEEN
    if feature:
        return Kind.LABEL if feature.role == "category" else _KINDS.get(feature.kind, Kind.NUMBER)
    try:
        return Kind.OTHER if column.extension else _KINDS.get(kind_of(column.meaning or column.type()), Kind.NUMBER)
    except InputError:
        return Kind.OTHER


def watched_fields(table: Table, history: History) -> dict[str, pa.Field]:
    """What to read. Labels keep their spelling, even in a text file where they all look like numbers."""
    fields, is_written = {}, all(shard.csv for shard in table.shards)
    for name, column in own_columns(table, history).items():
        for member in readable(table, [column.name]) if history.kinds[name] is not Kind.EXCLUDED else ():
            is_label = history.kinds[name] is Kind.LABEL and not pa.types.is_nested(member.type)
            if is_label and is_written and member.type != pa.bool_():
                member = member.with_type(pa.string())
            elif is_label and member.type in (pa.string(), pa.large_string()):
                member = member.with_type(pa.dictionary(pa.int32(), pa.string()))
            fields[name] = member
    return fields


def outline_of(table: Table, taken: Taken, history: History, variables: Variables) -> Outline:
    """`table` is the batch."""
    columns = own_columns(table, history)
    outline, numbers = Outline(table.rows, list(columns)), dict[str, Floats]()
    if taken.samples and (sample := in_one_chunk(taken.samples)).num_rows:
        read, features = Names(sample.schema.names), {feature.name: feature for feature in variables.raw}
        for name, column in columns.items():
            # A column has no kind if it is a partition key in another part of the table.
            if history.kinds.get(name, Kind.EXCLUDED) is Kind.EXCLUDED or not read.match(column.name):
                continue
            reader = _ColumnReader(column, history, name, features.get(name), variables.missing)
            outline.columns[name], values = reader.outline(column_of(sample, column.name).chunk(0))
            if values is not None and len(numbers) < _TIED_COLUMNS:
                numbers[name] = values[:: len(values) // _TIED_ROWS + 1]
    outline.ties = Ties.of(dict(sorted(numbers.items())))
    if taken.digests:
        distinct, counts = np.unique(digests := np.concatenate(taken.digests), return_counts=True)
        outline.copies = max(int(np.gcd.reduce(counts)), 1)
        outline.hashed, outline.repeated = len(digests), len(digests) - len(distinct)
        outline.digests = distinct[:_KEPT_DIGESTS].tolist()
    return outline


class _ColumnReader:
    def __init__(
        self, column: Column, history: History, name: str, feature: Feature | None, missing: tuple[str, ...]
    ) -> None:
        self._column, self._kind, self._feature, self._missing = column, history.kinds[name], feature, missing
        self._layout = next((shard.csv for shard in column.types.values() if shard.csv), None)
        if column.date_order:
            history.date_orders.setdefault(name, column.date_order)
        self._order: Any = column.date_order or history.date_orders.get(name)

    def outline(self, cells: pa.Array) -> tuple[ColumnOutline, Floats | None]:
        """With its values, if it holds numbers."""
        kind = kind_of(next(iter(self._column.types), cells.type))
        stored = ("written " if self._layout else "") + _STORED.get(kind or "", f"{kind or 'other'} values")
        outline = ColumnOutline(stored, len(cells), cells.null_count)
        if cells.null_count == len(cells) or self._kind in (Kind.OTHER, Kind.UNSEEN):
            return outline, None
        if kind is None:
            outline.unreadable = len(cells) - cells.null_count
            outline.unreadable_example = (scalar_text(cells.drop_null()[0]) or "")[:60]
            return outline, None
        if self._kind is Kind.LABEL:
            outline.add_labels(*self._labels(cells, outline))
            return outline, None
        values = self._parsed(cells, outline) if is_text(cells.type) else chunk_numbers(cells).astype(float)
        if self._missing:
            values = np.where(np.isin(values, missing_codes(self._missing, pa.float64())), np.nan, values)
        values = np.where(np.isfinite(values), np.clip(values, -_HUGE, _HUGE), np.nan)
        present = values[~np.isnan(values)]
        outline.missing = len(values) - len(present) - outline.unreadable
        if self._kind is Kind.NUMBER:
            outline.add_numbers(present)
            return outline, values
        outline.add_times(present)
        if not is_text(cells.type):
            example = scalar_text(cells.drop_null()[0]) or ""
            outline.shapes = {"ISO" if kind in ("date", "timestamp") else kind: (len(present), example)}
        return outline, None

    def _labels(self, cells: pa.Array, outline: ColumnOutline) -> tuple[list[str], Ints]:
        """The distinct texts and their counts. Blanks and the values of --missing are counted as missing."""
        cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
        values, counts = pc.value_counts(cells.cast(pa.large_string())).flatten()
        labels = values.to_pylist()
        kept = [k for k, label in enumerate(labels) if label and not label.isspace() and label not in self._missing]
        rows = numbers_of(counts)[kept]
        outline.missing = len(cells) - int(rows.sum())
        return [labels[k] for k in kept], rows

    def _parsed(self, cells: pa.Array, outline: ColumnOutline) -> Floats:
        text = pa.chunked_array([cells.cast(pa.string())])
        feature, meaning = self._feature, self._column.meaning
        kind = feature.kind if feature else "timestamp" if self._kind is Kind.TIME else meaning and kind_of(meaning)
        values = np.full(len(cells), np.nan)
        with suppress(InputError, pa.ArrowException):
            if self._kind is Kind.TIME or (feature and feature.notation) or kind == "clock":
                values = floats_of(parse_column(text, kind or "", feature.notation if feature else None, self._order))
            else:
                decimal = self._layout.decimals.get(self._column.name, ".") if self._layout else "."
                values = chunk_numbers(parse_numbers(pc.utf8_trim_whitespace(text.chunk(0)), decimal, ()))
        absent = {"", *MISSING, *map(str.lower, self._missing)}
        unread = (cells[row].as_py() for row in np.flatnonzero(np.isnan(values)).tolist())
        if words := [word for word in unread if word and word.strip().lower() not in absent]:
            outline.unreadable, outline.unreadable_example = len(words), words[0][:60]
        if self._kind is Kind.TIME:
            outline.add_shapes(*self._labels(cells, outline), of_times=True)
        return values
