"""From an Arrow table to a block of numbers, with every unusable value accounted for."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import starmap, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.transforms import apply_transform
from typicality.columns.feature import Feature
from typicality.columns.words import as_words
from typicality.detection.block import Block
from typicality.engine.reading.notations import parse_column
from typicality.engine.reading.texts import hashes_of, hashes_of_words, texts_at, words_among
from typicality.model.definition import Variables
from typicality.tables.convert import (
    chunk_numbers,
    column_of,
    empty_floats,
    floats_of,
    group_codes,
    numbers_of,
    valid_of,
)
from typicality.tables.names import Fields
from typicality.tables.shards import is_text
from typicality.tables.text.malformed import Malformed
from typicality.tables.text.parsed import parsed_name

#: How many unusable values there were, by feature and cause.
Invalid = Counter[tuple[str, str]]


@dataclass(frozen=True, eq=False, kw_only=True)
class TableBlock(Block):
    """A block, and the Arrow table that it was made from."""

    table: pa.Table
    columns: list["_FeatureColumn | None"]  # of the features that were read
    complete: Mask | None  # the rows with no unusable value; None if that is all of them
    invalid: Invalid
    malformed: dict[int, Malformed] = field(default_factory=dict)  # by row
    wider: pa.Table | None = None  # with the columns that only the rules read

    @classmethod
    def of(cls, position: int, table: pa.Table, variables: Variables) -> "TableBlock":
        x, columns = empty_floats(len(variables.features), table.num_rows), _feature_columns(table, variables)
        complete, invalid = None, Invalid()
        for j, (name, column) in enumerate(zip(variables.features, columns, strict=True)):
            if column is None:
                x[j] = np.nan
            elif causes := _convert(x[j], column, variables.transforms[j], variables.missing):
                complete = np.isfinite(x[j]) if complete is None else complete & np.isfinite(x[j])
                invalid.update({(name, cause): count for cause, count in causes.items() if count})
        codes, keys = group_codes(table, variables.groups) if variables.groups else (None, [None])
        return cls(
            position=position,
            x=x,
            usable=None if variables.raw else complete,
            codes=codes,
            keys=keys,
            table=table,
            columns=columns,
            complete=complete,
            invalid=invalid,
        )

    def setting_aside(self, malformed: dict[int, Malformed], variables: Variables) -> "TableBlock":
        """No method may use these rows, and their nulls are no missing values."""
        if not malformed:
            return self
        sound = np.ones(self.table.num_rows, dtype=bool)
        sound[list(malformed)] = False
        self.x[:, ~sound] = np.nan
        complete = None if self.complete is None or self.complete[sound].all() else self.complete | ~sound
        invalid = self.invalid - Invalid({(name, "null"): len(malformed) for name in variables.features})
        usable = sound if self.usable is None else self.usable & sound
        return replace(self, usable=usable, complete=complete, invalid=invalid, malformed=malformed)

    def texts(self, feature: int, rows: Ints) -> list[str]:
        column = self.columns[feature]
        assert column is not None
        return texts_at(column.cells, rows)

    def cells(self) -> list[pa.ChunkedArray | None]:
        """Of each feature that was read."""
        return [column and column.cells for column in self.columns]


class _FeatureColumn(NamedTuple):
    values: pa.ChunkedArray
    is_label: bool = False
    text: pa.ChunkedArray | None = None  # that the values were parsed from, if its words are wanted

    @property
    def cells(self) -> pa.ChunkedArray:
        """As the table has them."""
        return self.values if self.text is None else self.text


def _feature_columns(table: pa.Table, variables: Variables) -> list[_FeatureColumn | None]:
    names = set(table.schema.names)
    fields = Fields(table.schema) if variables.optional - variables.unread else None

    def column(name: str, feature: Feature | None) -> _FeatureColumn | None:
        if parsed_name(name) in names:  # The reader has parsed its text.
            source = column_of(table, name) if feature else None
            return _FeatureColumn(table[parsed_name(name)], text=source if source and is_text(source.type) else None)
        if name in variables.unread or (name in variables.optional and fields and not fields.find(name)):
            return None
        values = column_of(table, name)
        if feature is None or (feature.kind != "text" and not is_text(values.type)):
            return _FeatureColumn(values)
        if feature.kind == "text":
            return _FeatureColumn(values, is_label=True)
        order: Any = variables.date_orders.get(name)
        return _FeatureColumn(parse_column(values, feature.kind, feature.notation, order), text=values)

    return list(starmap(column, zip_longest(variables.features, variables.raw)))


def _convert(x: Floats, column: _FeatureColumn, transform: str, missing: tuple[str, ...]) -> dict[str, int]:
    """Fill one feature of a block. Returns how many of its values are unusable, by cause, if any are."""
    if _fill(x, column.values, "text" if column.is_label else transform, missing):
        return {}
    finite = np.isfinite(x)
    if column.is_label:
        return {"null": int(np.count_nonzero(~finite))}
    causes = _causes(column.values, finite, missing)
    if column.text is not None and column.values.null_count:
        rows, hashes = words_among(column.text, column.values, missing)
        x[rows] = as_words(hashes)
        causes |= {"null": causes["null"] - len(rows), "unreadable": len(rows)}
    return causes


def _fill(values: Floats, column: pa.ChunkedArray, transform: str, missing: tuple[str, ...]) -> bool:
    """Returns whether every value is usable."""
    start, sound = 0, True
    for chunk in column.chunks:
        has_gaps = chunk.null_count and chunk.type in (pa.int64(), pa.float64())
        numbers = hashes_of(chunk) if transform == "text" else numbers_of(chunk) if has_gaps else chunk_numbers(chunk)
        if missing:
            codes = missing_codes(missing, None if transform == "text" else column.type)
            numbers = np.where(np.isin(numbers, codes), np.nan, numbers)
        numbers.flags.writeable = False  # Numba would compile once more for a writable one.
        part, start = values[start : start + len(chunk)], start + len(chunk)
        sound &= apply_transform(transform, numbers, part) and not has_gaps
        if has_gaps:
            _blank(part, valid_of(chunk))
    return sound


@kernel
def _blank(values: Floats, valid: Mask) -> None:
    """NumPy would branch on each value, and guess wrong at each null."""
    for i in range(len(values)):
        values[i] = values[i] if valid[i] else np.nan


@lru_cache(maxsize=64)
def missing_codes(missing: tuple[str, ...], kind: pa.DataType | None) -> Floats:
    """The values of --missing as a block would hold them, for a column of some type or else of text."""
    if kind is None:
        return hashes_of_words(missing)
    codes = []
    for word in missing:
        try:
            if pa.types.is_temporal(kind):
                codes.append(
                    (np.datetime64(word, "us") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
                    if "-" in word[1:]
                    else math.nan
                )
            elif not pa.types.is_boolean(kind):
                with np.errstate(over="ignore"):  # A code may be too large for a float32.
                    codes.append(float(np.float32(word) if kind == pa.float32() else word))
        except ValueError:  # It is meant for another kind of column.
            continue
    return np.array(codes, dtype=float)


def _causes(column: pa.ChunkedArray, finite: Mask, missing: tuple[str, ...]) -> dict[str, int]:
    if column.null_count == np.count_nonzero(~finite):
        return {"null": column.null_count}
    raw = floats_of(column)[~finite]
    declared = np.isin(raw, missing_codes(missing, column.type))
    return {
        "null": column.null_count + int(declared.sum()),
        "nan": int(np.isnan(raw).sum()) - column.null_count,
        "infinite": int((np.isinf(raw) & ~declared).sum()),
        "out_of_domain": int((np.isfinite(raw) & ~declared).sum()),
    }


def remedy_for_invalid(invalid: Invalid) -> str:
    ((name, cause), most), *_ = invalid.most_common(1)
    if cause == "out_of_domain":
        return f'Fit without the log transform of "{name}", which cannot take values of -0.1 or less.'
    names = dict.fromkeys(name for (name, _), count in invalid.most_common(8) if 2 * count >= most)
    return f"Fit without {'those columns' if len(names) > 1 else 'that column'}: --exclude {','.join(names)}."
