"""Which columns a pass reads, and its rows as a stream of blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from typicality.engine.reading.blocks import TableBlock
from typicality.engine.reading.notations import PARSED_AS
from typicality.errors import InputError
from typicality.model.definition import Variables
from typicality.tables.names import Fields, Names
from typicality.tables.schema import can_be_feature
from typicality.tables.shards import is_text
from typicality.tables.table import Table
from typicality.tables.tasks import Task, read_marked
from typicality.tables.text.parsed import parsed_field, parsed_name, source_name

_BLOCK_ROWS = 2**18
_BLOCK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Source:
    """How a task reads its rows."""

    schema: pa.Schema  # of the columns to read
    variables: Variables
    strict: bool
    wider: pa.Schema | None = None  # the same columns and then some more, which go to `TableBlock.wider`

    @classmethod
    def of(cls, table: Table, variables: Variables, *, strict: bool, first: Iterable[pa.Field] = ()) -> "Source":
        """Reads the fields in `first`, and after them any others that the model needs."""
        fields = list(first)
        written = Names(member.name for member in fields)
        texts = {member.name for member in fields if is_text(member.type)}
        needed, is_parquet = [], not any(shard.csv for shard in table.shards)
        for j in range(len(variables.features)):
            is_label = bool(variables.raw) and variables.raw[j].kind == "text"
            if (member := _field(table, variables, j)) is None:
                continue
            name = source_name(member.name)
            if name != member.name and variables.raw:
                needed += table.schema([name])  # The text shows which cells could not be parsed.
            elif name == member.name and written.match(name) in texts and not is_text(member.type) and not is_label:
                # An earlier shard made the output's column text. If this one has no value, any type will do.
                member = member.with_name(parsed_name(name))
                member = member.with_type(pa.float64()) if member.type == pa.null() else member
            elif name == member.name and is_parquet:
                member = _as_stored(member)
            needed.append(member)
        needed += map(_as_stored, table.schema(variables.groups))
        others = {member.name: member for member in needed if written.match(member.name) is None}
        return cls(pa.schema([*fields, *others.values()]), variables, strict)

    def widened(self, table: Table, variables: Variables, others: Iterable[pa.Field]) -> "Source":
        """Also reads the features in `variables` and some other fields, which change nothing else in its blocks."""
        present = Names(self.schema.names)
        first = [*self.schema, *(member for member in others if present.match(member.name) is None)]
        return replace(self, wider=Source.of(table, variables, strict=False, first=first).schema)

    def blocks(self, task: Task) -> Iterator[TableBlock]:
        width = max(len(self.wider or self.schema), len(self.variables.features))
        rows = max(min(_BLOCK_ROWS, _BLOCK_VALUES // width), 1024)
        if self.variables.by:
            rows *= 4  # Each group costs some Python per block.
        for position, table, malformed in read_marked(task, self.wider or self.schema, rows):
            own = table.select(range(len(self.schema))) if self.wider else table
            block = TableBlock.of(position, own, self.variables).setting_aside(malformed, self.variables)
            block = replace(block, wider=table) if self.wider else block
            if self.strict and block.complete is not None:
                raise self._refusal(block, int(block.complete.argmin()), task)
            yield block

    def _refusal(self, block: TableBlock, row: int, task: Task) -> InputError:
        (name, cause), *_ = TableBlock.of(0, block.table.slice(row, 1), self.variables).invalid
        (piece,), (number,) = task.locate(np.array([block.position + row]))
        outcome = "score such rows on their other values" if self.variables.raw else "leave such rows unscored"
        return InputError(
            f'"{name}" is {cause.replace("_", " ")} in row {number} (from 0) of {task.pieces[piece].shard}. '
            f"Fix the value, or drop --strict to {outcome}."
        )


def _as_stored(member: pa.Field) -> pa.Field:
    """Parquet keeps labels in a dictionary, and spelling out each row's would be most of the cost of reading them."""
    is_plain = member.type in (pa.string(), pa.large_string())
    return member.with_type(pa.dictionary(pa.int32(), pa.string())) if is_plain else member


def _field(table: Table, variables: Variables, j: int) -> pa.Field | None:
    """What to read for a feature: its column, the struct that holds it, or a parsed view of its text."""
    name, feature = variables.features[j], variables.raw[j] if variables.raw else None
    kind = feature.kind if feature else None
    if name in variables.unread:
        return None
    try:
        (member,) = table.schema([name])
    except InputError:
        if name in variables.optional:
            return None
        raise
    if kind == "text":
        return member
    if not is_text(member.type):
        found = Fields([member]).find(name)[-1].type  # A member of a struct is parsed in its block, if it is text.
        return member if name not in variables.optional or can_be_feature(found) or is_text(found) else None
    if feature and (feature.notation or kind == "boolean"):
        return member  # These are parsed in their block too.
    column = table.column(name, "")
    order: Any = variables.date_orders.get(name) or column.date_order
    if kind:
        dtype = column.meaning if kind in PARSED_AS and pa.types.is_temporal(column.meaning or pa.null()) else None
        view = parsed_field(name, dtype or PARSED_AS.get(kind, pa.float64()), order)
    elif column.time_doubt and order:
        view = parsed_field(name, pa.timestamp("us"), order)
    else:
        (view,) = table.schema([parsed_name(name)])
    return view.with_name(parsed_name(name))
