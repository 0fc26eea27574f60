"""Some shards as one table, with one set of columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa

from typicality.errors import InputError
from typicality.tables.names import Fields, Names, match_name
from typicality.tables.schema import Column, gather_columns, no_such_column
from typicality.tables.shards import Shard, is_text, plain_type
from typicality.tables.text.parsed import parsed_field, source_name


@dataclass(frozen=True, eq=False)
class Table:
    shards: list[Shard]
    skipped: list[str] = field(default_factory=list)  # why, for each shard that was passed over

    @cached_property
    def columns(self) -> dict[str, Column]:
        return gather_columns(self.shards)

    @property
    def rows(self) -> int:
        return sum(shard.rows for shard in self.shards)

    @property
    def malformed(self) -> int:
        """How many of its rows were kept without their cells."""
        return sum(shard.csv.malformed for shard in self.shards if shard.csv)

    @cached_property
    def _names(self) -> Names:
        return Names(self.columns)

    def column(self, name: str, remedy: str) -> Column:
        """The column of that name, or the struct that holds it."""
        if (found := self._names.match(name)) is not None:
            return self.columns[found]
        for dot in (k for k, letter in enumerate(name) if letter == "."):
            struct = self.columns.get(self._names.match(name[:dot]) or "")
            if struct and any(Fields([pa.field(struct.name, kind)]).find(name) for kind in struct.types):
                return struct
        raise InputError(no_such_column("the input", name, self.columns, remedy))

    def spelling(self, name: str, remedy: str) -> str:
        """A name in the table's own letter case."""
        column = self.column(name, remedy)
        return column.name if match_name(name, [column.name]) else name

    def schema(self, names: Sequence[str]) -> pa.Schema:
        """The fields of some columns, each once. A `parsed_name` gives the type that the column's text stands for."""
        return pa.schema({member.name: member for member in map(self._field, names)}.values())

    def _field(self, name: str) -> pa.Field:
        column = self.column(source_name(name), "")
        kind = column.type(alone=len(self.shards) == 1)
        if source_name(name) == name:
            return pa.field(column.name, kind, metadata=column.shared_tags or None)
        if (meaning := column.meaning if is_text(kind) else plain_type(kind)) is None:
            plain = f'column "{column.name}" holds text that is neither numbers nor times. Leave it out, or correct it.'
            raise InputError(column.time_doubt or column.doubt or plain)
        return parsed_field(column.name, meaning, column.date_order)
