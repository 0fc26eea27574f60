"""Read a task's rows, hold each fault against its cell, and mend a block of rows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Ints, Mask
from typicality.engine.faults.cells import cell_texts
from typicality.engine.repair.cell_values import (
    UnfitError,
    UnreadableError,
    is_same_cell,
    number_in,
    value_of,
    with_values,
)
from typicality.engine.repair.policy import Action, Fault, Policy, why_left
from typicality.engine.repair.respelling import Style, respelt
from typicality.engine.repair.routing import TaskFaults, addresses_of
from typicality.errors import InputError
from typicality.tables.convert import column_of, scalar_text
from typicality.tables.names import Fields
from typicality.tables.shards import Shard, is_text, plain_type
from typicality.tables.storage.place import Place
from typicality.tables.tasks import Task, read_marked
from typicality.tables.text.malformed import Malformed
from typicality.tables.text.values.spellings import quoted

_BLOCK_ROWS, _BLOCK_VALUES = 2**18, 2**21
_STALE = (
    "If the input has changed, scan it again. If the faults were saved from a spreadsheet, see that value is intact."
)


class Assignment(NamedTuple):
    """A task, and what is its own."""

    task: Task
    shards: list[int]  # the index of each piece's shard
    faults: list[Place]


@dataclass(frozen=True, eq=False)
class Mending:
    """What every task needs."""

    policy: Policy
    styles: Mapping[str, Style]  # of the columns of text that stand for numbers or times
    shard_names: Sequence[str]

    def blocks(self, assignment: Assignment, schema: pa.Schema) -> Iterator["MendedBlock"]:
        """A block is of one shard."""
        faults, size = TaskFaults(assignment.faults, self.shard_names), _BLOCK_VALUES // max(len(schema), 1)
        for piece, index in zip(assignment.task.pieces, assignment.shards, strict=True):
            alone = Task(0, piece.first_row, (piece,))
            for first, table, malformed in read_marked(alone, schema, min(max(size, 1024), _BLOCK_ROWS)):
                numbers = piece.shard.stored_numbers(first + np.arange(table.num_rows))
                block = MendedBlock(self, piece.shard, numbers, table, malformed)
                block.apply(faults.of_rows(addresses_of(index, numbers)))
                yield block
        faults.require_all_taken()


class Change(NamedTuple):
    row: int  # in its block
    column: str | None  # None if the row is dropped
    old: str | None
    new: str | None
    kind: str


class _Fix(NamedTuple):
    value: pa.Scalar
    text: str | None


@dataclass(eq=False)
class MendedBlock:
    mending: Mending
    shard: Shard
    numbers: Ints  # the `source_row` of each row
    original: pa.Table
    malformed: dict[int, Malformed]
    changes: list[Change] = field(default_factory=list)  # of the cells of the rows that stay
    dropped: set[int] = field(default_factory=set)
    set_aside: set[int] = field(default_factory=set)
    left: dict[int, list[tuple[Fault, str]]] = field(default_factory=lambda: defaultdict(list))  # with the cause
    dismissed: int = 0

    def apply(self, faults: list[tuple[int, Fault]]) -> None:
        self.table, by_column = self.original, defaultdict(list)
        self._fields = Fields(self.original.schema)
        self.set_aside.update(self.malformed)
        names = {
            fault.column: self._name(fault.column) for fault in {fault.column: fault for _, fault in faults}.values()
        }
        for row, fault in dict.fromkeys(faults):
            if fault.column is None:
                self._judge_row(row, fault)
            else:
                by_column[names[fault.column]].append((row, fault))
        fixes = {name: self._judge_cells(name or "", some) for name, some in by_column.items()}
        if self.mending.policy.options.set_aside:
            self.set_aside.update(self.left)
        self.dropped.difference_update(self.malformed)
        self.set_aside -= self.dropped
        self.changes = [change for change in self.changes if self.stays[change.row]]
        for name, values in fixes.items():
            if values:
                self._put(name or "", values)

    @cached_property
    def stays(self) -> Mask:
        stays = np.ones(self.original.num_rows, bool)
        stays[list(self.dropped | self.set_aside)] = False
        return stays

    def decimal_mark(self, column: str) -> str:
        style = self.mending.styles.get(column)
        if style and style.feature.notation:
            return style.feature.notation.decimal
        return self.shard.csv.decimals.get(column, ".") if self.shard.csv else "."

    def _name(self, column: str | None) -> str | None:
        return None if column is None else ".".join(member.name for member in self._fields.find(column))

    def _where(self, row: int, column: str | None = None) -> str:
        return ("" if column is None else f'"{column}" in ') + f"row {self.numbers[row]} of {self.shard}"

    def _judge_row(self, row: int, fault: Fault) -> None:
        if fault.expected:
            raise InputError(
                f"the fault of {self._where(row)} names no column, so it cannot expect {quoted(fault.expected)}. "
                "Clear that, and correct a whole row in the input itself."
            )
        if fault.value and row not in self.malformed:
            raise InputError(
                f"the faults say that {self._where(row)} is the malformed line {quoted(fault.value)}, but it is "
                "sound. If it has a wrong cell, name the column. If the input has changed, scan it again."
            )
        action = self.mending.policy.action(fault)
        if row in self.malformed:
            self.left[row].append((fault, "unknown"))
        elif action == Action.DISMISS:
            self.dismissed += 1
        elif action == Action.DROP:
            self.dropped.add(row)
        else:
            self.left[row].append((fault, why_left(fault)))
            self.set_aside.update([row] if action == Action.SET_ASIDE else [])

    def _judge_cells(self, name: str, faults: list[tuple[int, Fault]]) -> dict[int, pa.Scalar]:
        """Returns the new value of each row that gets one."""
        cells = column_of(self.original, name)
        dtype, action_of = plain_type(cells.type), self.mending.policy.action
        which, texts = cell_texts(cells, np.array([row for row, _ in faults], np.int64))
        fixes: dict[int, _Fix] = {}
        known: dict[tuple[str | None, str | None, bool], _Fix | None] = {}
        for (row, fault), cell in zip(faults, map(texts.__getitem__, which.tolist()), strict=True):
            if fault.value != cell and not self._is_cell(name, fault.value, cell, dtype):
                said, found = ("empty" if text is None else quoted(text) for text in (fault.value, cell))
                raise InputError(f"the faults say that {self._where(row, name)} is {said}, but it is {found}. {_STALE}")
            if (action := action_of(fault)) == Action.LEAVE:
                self.left[row].append((fault, why_left(fault)))
                continue
            if action == Action.REPLACE and (key := (cell, fault.expected, fault.is_estimate)) not in known:
                known[key] = self._fix(row, name, fault, cell, dtype)
            if action == Action.REPLACE and (fix := known[key]) is None:
                self.left[row].append((fault, "unfit"))
            elif action == Action.DISMISS or fix is None or fix.text == cell:
                self.dismissed += 1
            elif row not in fixes:
                fixes[row] = fix
                self.changes.append(Change(row, name, cell, fix.text, fault.kind))
            elif fixes[row].text != fix.text:
                raise InputError(f"two faults expect different values for {self._where(row, name)}. Delete one.")
        return {row: fix.value for row, fix in fixes.items()}

    def _is_cell(self, name: str, value: str | None, cell: str | None, dtype: pa.DataType) -> bool:
        if is_same_cell(value, cell, dtype):
            return True
        style = self.mending.styles.get(name)
        if not (value and cell and style and style.feature.kind == "number"):
            return False
        return number_in(value) is not None and number_in(value) == number_in(cell)

    def _fix(self, row: int, name: str, fault: Fault, cell: str | None, dtype: pa.DataType) -> _Fix | None:
        """None if the column's type cannot hold the number."""
        if not (text := fault.expected):
            return _Fix(pa.scalar(None, dtype), None)
        if is_text(dtype) and (style := self.mending.styles.get(name)):
            text = respelt(text, cell or "", style._replace(decimal=self.decimal_mark(name)))
        try:
            value = value_of(text, dtype, may_round=fault.is_estimate)
        except UnreadableError as what:
            raise InputError(
                f"the faults expect {quoted(text)} for {self._where(row, name)}, which must be {what}."
            ) from None
        except UnfitError:
            return None
        return _Fix(value, scalar_text(value))

    def _put(self, name: str, values: dict[int, pa.Scalar]) -> None:
        top, *members = self._fields.find(name)
        new = pa.array(list(values.values()), plain_type([top, *members][-1].type))
        k = self.table.schema.get_field_index(top.name)
        rows, path = np.array(list(values), np.int64), [member.name for member in members]
        self.table = self.table.set_column(k, top, with_values(self.table.column(k).combine_chunks(), path, rows, new))
