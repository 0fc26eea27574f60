"""What kind of value each column of a raw table holds, as far as its type and its spelling show."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from typicality.columns.feature import Feature
from typicality.engine.reading.notations import Clues, Reading, boolean_reading, plain_reading, special_reading
from typicality.errors import InputError
from typicality.settings import Settings
from typicality.tables.convert import column_of
from typicality.tables.names import Fields
from typicality.tables.schema import Column, can_be_feature
from typicality.tables.shards import is_text, plain_type
from typicality.tables.table import Table
from typicality.tables.tasks import plan_tasks, read_task
from typicality.tables.text.values.inference import NotationDoubt
from typicality.tables.text.values.time_columns import shared_order, trimmed

#: What a column of text stands for is judged from this many of its first rows, unless its reader has settled that.
PEEKED_ROWS, _PEEKED_SHARDS = 2**15, 100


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


def checked_feature(
    name: str, dtype: pa.DataType, role: str | None, *, named: bool, reading: Reading | None = None
) -> Feature:
    """`reading` says what the column stands for, if it is text."""
    kind = kind_of(reading.dtype if reading else dtype)
    if kind is None:
        raise InputError(f'column "{name}" is {dtype}, which cannot be a feature. Leave it out.')
    if role == "quantity" and kind == "text":
        raise InputError(f'"{name}" holds text, so it cannot be a quantity. Make it a category, or correct it.')
    floating = kind == "number" and not pa.types.is_integer(plain_type(dtype))
    zoned = bool(getattr(plain_type(reading.dtype if reading else dtype), "tz", None))
    return Feature(name, kind, role, named, floating, zoned, reading.notation if reading else None)


class ColumnKinds:
    def __init__(self, table: Table, settings: Settings) -> None:
        self._table, self._settings = table, settings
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

    def features(self, names: Sequence[str], roles: Mapping[str, str], *, named: bool) -> list[Feature]:
        """`named` says that the user chose these columns."""
        types = {name: self._type(name) for name in names}
        texts = [name for name in names if is_text(types[name]) and roles.get(name) not in ("category", "identifier")]
        first_rows = self._first_rows([name for name in texts if not self._is_settled(name)])
        readings = {name: self._reading(name, first_rows.get(name), roles.get(name)) for name in texts}
        self._orders = {name: reading.order for name, reading in readings.items() if reading}
        return [
            checked_feature(name, types[name], roles.get(name), named=named, reading=readings.get(name))
            for name in names
        ]

    def date_order(self, name: str) -> str | None:
        """Which of day and month comes first in a column of text."""
        column = self._table.column(name, "")
        return self._orders.get(name) or column.date_order or shared_order(column.meanings)

    def _type(self, name: str) -> pa.DataType:
        column = self._table.column(name, "")
        return Fields([pa.field(column.name, column.type())]).find(name)[-1].type

    def _is_settled(self, name: str) -> bool:
        """Whether a text file's reader has found what a column stands for. A time of day may yet be a duration."""
        meaning = self._table.column(name, "").meaning
        return meaning is not None and not pa.types.is_time(meaning)

    def _reading(self, name: str, text: pa.ChunkedArray | None, role: str | None) -> Reading | None:
        column = self._table.column(name, "")
        if column.time_doubt:
            raise InputError(column.time_doubt)
        reading = Reading(column.meaning) if column.meaning else None
        if text is not None and _has_digit(text):
            if not column.meanings:  # No reader of text files has been through it.
                reading = plain_reading(text)
            if reading is None or pa.types.is_time(reading.dtype):
                reading = special_reading(text, self._clues(name, role)) or reading
        if reading is None and text is not None and column.name != name:  # It is a member of a struct.
            reading = boolean_reading(text)
        if column.doubt and column.meaning and not pa.types.is_temporal(column.meaning):
            what = "true or false" if column.meaning == pa.bool_() else "numbers"
            self.warnings.append(f"{column.doubt} Until then it is read as {what}, wherever they can be made out.")
        elif reading is None and isinstance(column.doubt, NotationDoubt):
            self.warnings.append(f"{column.doubt} Until then it is taken for text.")
        return reading

    def _clues(self, name: str, role: str | None) -> Clues:
        missing, decimal = self._settings.fitting.missing or (), self._settings.reading.csv_decimal
        return Clues(name, role, missing, decimal, self._usual_decimal)

    @cached_property
    def _usual_decimal(self) -> str | None:
        """The decimal mark of the table's plain numbers, if they show one."""
        layout = next((shard.csv for shard in self._table.shards if shard.csv), None)
        if layout is None:
            return "."
        marks = {layout.decimals.get(member.name, ".") for member in layout.schema if member.type == pa.float64()}
        return marks.pop() if len(marks) == 1 else None

    def _first_rows(self, names: Sequence[str]) -> dict[str, pa.ChunkedArray]:
        shards = [shard for shard in self._table.shards if shard.rows][:_PEEKED_SHARDS]
        encrypted = {name for shard in shards for name in shard.encrypted}
        names = [name for name in names if self._table.column(name, "").name not in encrypted]
        if not names:
            return {}
        _, rows = next(read_task(plan_tasks(shards, 1, 1)[0], self._table.schema(names), PEEKED_ROWS))
        return {name: column_of(rows, name)[:PEEKED_ROWS] for name in names}


def _has_digit(text: pa.ChunkedArray) -> bool:
    """Most labels have none, and parsing them would import pandas."""
    return bool(pc.any(pc.match_substring_regex(trimmed(text), r"\pN")).as_py())
