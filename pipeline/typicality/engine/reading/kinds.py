"""What kind of value each column of a raw table holds, as far as its type and its spelling show."""

from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from typicality.detection.method import Feature
from typicality.errors import InputError
from typicality.tables.delimited.inference import NotationDoubt, amounts_meaning
from typicality.tables.delimited.times import Meaning, shared_order, text_meaning, trimmed
from typicality.tables.names import Fields
from typicality.tables.schema import Column, can_be_feature
from typicality.tables.shards import is_text, plain_type
from typicality.tables.table import Table
from typicality.tables.tasks import plan_tasks, read_task

#: Text in a Parquet file is taken for times or amounts if this many of its first rows are.
PEEKED_ROWS = 2**15


def kind_of(dtype: pa.DataType) -> str | None:
    """None if values of this type cannot be judged."""
    dtype = plain_type(dtype)
    tests = {
        "text": is_text,
        "boolean": pa.types.is_boolean,
        "timestamp": pa.types.is_timestamp,
        "date": pa.types.is_date,
        "clock": pa.types.is_time,
        "duration": pa.types.is_duration,
        "number": can_be_feature,
    }
    return next((kind for kind, test in tests.items() if test(dtype)), None)


def checked_feature(name: str, kind: str, role: str | None, dtype: pa.DataType, *, named: bool) -> Feature:
    if role == "quantity" and kind == "text":
        raise InputError(f'"{name}" holds text, so it cannot be a quantity. Make it a category, or correct it.')
    floating = kind == "number" and not pa.types.is_integer(plain_type(dtype))
    return Feature(name, kind, role, named, floating, bool(getattr(plain_type(dtype), "tz", None)))


class ColumnKinds:
    def __init__(self, table: Table) -> None:
        self._table = table
        self.warnings: list[str] = []
        self._orders: dict[str, str | None] = {}

    def refusal(self, column: Column, role: str | None) -> tuple[str, str] | None:
        """The role of a column that is no candidate, and why."""
        if column.partition_values is not None:
            return "partition key", "new partitions would be flagged for being new"
        if column.extension and not role:
            return "unusable", f"its type is {column.extension}"
        if column.time_doubt and not role:
            self.warnings.append(f"{column.time_doubt} The column is left out.")
            return "time", "its dates can be read in two ways"
        try:
            dtype = column.type()
        except InputError:
            return "unusable", "its type differs between the shards"
        if dtype == pa.uuid():
            return "identifier", "it is a UUID"
        return None if kind_of(dtype) else ("unusable", f"its type is {str(dtype).partition('<')[0]}")

    def feature(self, name: str, role: str | None, *, named: bool) -> Feature:
        column = self._table.column(name, "")
        dtype = Fields([pa.field(column.name, column.type())]).find(name)[-1].type
        if (kind := kind_of(dtype)) is None:
            raise InputError(f'column "{name}" is {dtype}, which cannot be a feature. Leave it out.')
        if kind == "text" and role not in ("category", "identifier"):
            if column.time_doubt:
                raise InputError(column.time_doubt)
            peeked = Meaning(None) if column.meaning else self._peeked.get(name, Meaning(None))
            meaning, self._orders[name] = column.meaning or peeked.dtype, peeked.order
            kind = (meaning and kind_of(meaning)) or kind
            dtype = meaning if kind == "timestamp" else dtype
            if kind == "number" and column.doubt:
                self.warnings.append(f"{column.doubt} Until then it is read as numbers, wherever they can be made out.")
            elif kind == "text" and isinstance(column.doubt, NotationDoubt):
                self.warnings.append(f"{column.doubt} Until then it is taken for text.")
        return checked_feature(name, kind, role, dtype, named=named)

    def date_order(self, name: str) -> str | None:
        """Which of day and month comes first in a column of text."""
        column = self._table.column(name, "")
        return self._orders.get(name) or column.date_order or shared_order(column.meanings)

    @cached_property
    def _peeked(self) -> dict[str, Meaning]:
        """The text columns of Parquet shards that hold times or amounts. Text files have been gone through already."""
        shards = [shard for shard in self._table.shards if shard.rows and not shard.csv][:100]
        first = Table(shards)
        names = [
            name
            for name, column in first.columns.items()
            if column.types and all(map(is_text, column.types)) and not any(name in shard.encrypted for shard in shards)
        ]
        if not names:
            return {}
        _, rows = next(read_task(plan_tasks(shards, 1, 1)[0], first.schema(names), PEEKED_ROWS))
        meanings = {
            name: text_meaning(rows[name]) or amounts_meaning(rows[name]) for name in names if _has_digit(rows[name])
        }
        return {name: meaning for name, meaning in meanings.items() if meaning and not meaning.doubt}


def _has_digit(text: pa.ChunkedArray) -> bool:
    """Most labels have none, and parsing them would import pandas."""
    return bool(pc.any(pc.match_substring_regex(trimmed(text), r"\pN")).as_py())
