"""Read a task's rows, hold each fault against its cell, and mend a block of rows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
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
from typicality.rules.rule import alike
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
    """Some cells of a column that had one value and get another."""

    rows: Ints  # in their block
    column: str | None  # None if the rows are dropped
    old: str | None
    new: str | None
    kind: str
    value: pa.Scalar | None


class Left(NamedTuple):
    """A fault that some rows keep."""

    rows: Ints
    fault: Fault
    why: str


class MendedBlock:
    """Some rows of one shard. `table` has all of them, mended, and `stays` says which go to the output."""

    def __init__(
        self, mending: Mending, shard: Shard, numbers: Ints, original: pa.Table, malformed: dict[int, Malformed]
    ) -> None:
        self.mending, self.shard, self.malformed = mending, shard, malformed
        self.numbers = numbers  # the `source_row` of each row
        self.original = self.table = original
        self.changes: list[Change] = []
        self.left: list[Left] = []
        self.dismissed = 0
        self.dropped, self.set_aside = np.zeros(len(numbers), bool), np.zeros(len(numbers), bool)
        self._is_malformed = np.isin(np.arange(len(numbers)), list(malformed))

    @property
    def stays(self) -> Mask:
        return ~(self.dropped | self.set_aside)

    @cached_property
    def removed_copies(self) -> Mask:
        """The rows that are dropped, or set aside, for being duplicates."""
        copies = self.dropped.copy()
        for left in self.left if self.mending.policy.options.set_aside else ():
            copies[left.rows] |= left.why == "copy"
        return copies

    def apply(self, faults: list[tuple[Fault, Ints]]) -> None:
        by_column = defaultdict(list)
        for fault, rows in faults:
            if fault.column is None:
                self._judge_rows(fault, rows)
            else:
                by_column[self._name(fault.column)].append((fault, rows))
        for name, some in by_column.items():
            if changes := self._without_repeats(self._judge_cells(name, some)):
                self._put(name, changes)
                self.changes += changes
        for left in self.left if self.mending.policy.options.set_aside else ():
            self.set_aside[left.rows] = True
        self.set_aside = (self.set_aside & ~self.dropped) | self._is_malformed
        if not (stays := self.stays).all():
            self.changes = [change._replace(rows=change.rows[stays[change.rows]]) for change in self.changes]

    def decimal_mark(self, column: str) -> str:
        style = self.mending.styles.get(column)
        if style and style.feature.notation:
            return style.feature.notation.decimal
        return self.shard.csv.decimals.get(column, ".") if self.shard.csv else "."

    @cached_property
    def _fields(self) -> Fields:
        return Fields(self.original.schema)

    def _name(self, column: str) -> str:
        """In the table's own letter case."""
        return ".".join(member.name for member in self._fields.find(column))

    def _where(self, rows: Ints, column: str | None = None) -> str:
        return ("" if column is None else f'"{column}" in ') + f"row {self.numbers[rows[0]]} of {self.shard}"

    def _judge_rows(self, fault: Fault, rows: Ints) -> None:
        if fault.expected:
            raise InputError(
                f"the fault of {self._where(rows)} names no column, so it cannot expect {quoted(fault.expected)}. "
                "Clear that, and correct a whole row in the input itself."
            )
        if not len(rows := rows[~self._is_malformed[rows]]):  # Those are set aside in any case.
            return
        if fault.value:
            raise InputError(
                f"the faults say that {self._where(rows)} is the malformed line {quoted(fault.value)}, but it is "
                "sound. If it has a wrong cell, name the column. If the input has changed, scan it again."
            )
        action = self.mending.policy.action(fault)
        if action == Action.DISMISS:
            self.dismissed += len(rows)
        elif action == Action.DROP:
            self.dropped[rows] = True
        else:
            self.left.append(Left(rows, fault, why_left(fault)))
            self.set_aside[rows] |= action == Action.SET_ASIDE

    def _judge_cells(self, name: str, faults: list[tuple[Fault, Ints]]) -> Iterator[Change]:
        cells = column_of(self.original, name)
        dtype = plain_type(cells.type)
        for fault, rows, cell in _with_cells(faults, cells):
            if fault.value != cell and not self._is_cell(name, fault.value, cell, dtype):
                said, found = ("empty" if text is None else quoted(text) for text in (fault.value, cell))
                raise InputError(
                    f"the faults say that {self._where(rows, name)} is {said}, but it is {found}. {_STALE}"
                )
            action = self.mending.policy.action(fault)
            if action == Action.DISMISS:
                self.dismissed += len(rows)
            elif action == Action.LEAVE:
                self.left.append(Left(rows, fault, why_left(fault)))
            elif (value := self._new_value(rows, name, fault, cell, dtype)) is None:
                self.left.append(Left(rows, fault, "unfit"))
            elif (text := scalar_text(value)) == cell:
                self.dismissed += len(rows)
            else:
                yield Change(rows, name, cell, text, fault.kind, value)

    def _without_repeats(self, changes: Iterable[Change]) -> list[Change]:
        """A cell that is listed twice is changed once."""
        kept, owners = list[Change](), np.full(len(self.numbers), -1)
        for change in changes:
            is_new = owners[change.rows] < 0
            for row in change.rows[~is_new]:
                if kept[owners[row]].new != change.new:
                    where = self._where(row[None], change.column)
                    raise InputError(f"two faults expect different values for {where}. Delete one.")
            owners[change.rows[is_new]] = len(kept)
            kept.append(change._replace(rows=change.rows[is_new]))
        return kept

    def _is_cell(self, name: str, value: str | None, cell: str | None, dtype: pa.DataType) -> bool:
        if is_same_cell(value, cell, dtype):
            return True
        style = self.mending.styles.get(name)
        if not (value and cell and style and style.feature.kind == "number"):
            return False
        return number_in(value) is not None and number_in(value) == number_in(cell)

    def _new_value(self, rows: Ints, name: str, fault: Fault, cell: str | None, dtype: pa.DataType) -> pa.Scalar | None:
        """None if the column's type cannot hold the number."""
        if not (text := fault.expected):
            return pa.scalar(None, dtype)
        if is_text(dtype) and (style := self.mending.styles.get(name)):
            text = respelt(text, cell or "", style._replace(decimal=self.decimal_mark(name)))
        try:
            return value_of(text, dtype, may_round=fault.is_estimate)
        except UnreadableError as what:
            where = self._where(rows, name)
            raise InputError(f"the faults expect {quoted(text)} for {where}, which must be {what}.") from None
        except UnfitError:
            return None

    def _put(self, name: str, changes: list[Change]) -> None:
        top, *members = self._fields.find(name)
        rows, which = rows_of(changes)
        distinct = pa.array([change.value for change in changes], plain_type([top, *members][-1].type))
        k = self.table.schema.get_field_index(top.name)
        cells = with_values(self.table.column(k).combine_chunks(), [m.name for m in members], rows, distinct, which)
        self.table = self.table.set_column(k, top, cells)


def rows_of(changes: Sequence[Change]) -> tuple[Ints, Ints]:
    """The row of every changed cell, and the index of its change."""
    rows = np.concatenate([np.empty(0, np.int64), *(change.rows for change in changes)])
    return rows, np.repeat(np.arange(len(changes)), [len(change.rows) for change in changes])


def _with_cells(faults: list[tuple[Fault, Ints]], cells: pa.ChunkedArray) -> Iterator[tuple[Fault, Ints, str | None]]:
    """Each fault with the text of its cells, split wherever those differ."""
    which, texts = cell_texts(cells, np.concatenate([rows for _, rows in faults]))
    start = 0
    for fault, rows in faults:
        own, start = which[start : start + len(rows)], start + len(rows)
        for some in [np.arange(1)] if len(own) == 1 else alike(np.arange(len(own)), own):
            yield fault, rows[some], texts[own[some[0]]]
