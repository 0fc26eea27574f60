"""The pass that writes: the mended rows, the record of the changes, and the rows that are set aside."""

import json
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import dask.config
import numpy as np
import pyarrow as pa

from typicality.engine.findings.malformed_rows import MALFORMED_TEXT
from typicality.engine.repair.column_types import typed
from typicality.engine.repair.mending import Assignment, Change, MendedBlock, Mending
from typicality.errors import RunError
from typicality.tables.convert import take, texts_of
from typicality.tables.output import staged
from typicality.tables.parquet.writing import write_tables
from typicality.tables.storage.place import Place

CHANGES, SET_ASIDE = "_changes", "_set_aside"
_PLACE = [pa.field("source_shard", pa.string()), pa.field("source_row", pa.int64())]
_CHANGES_SCHEMA = pa.schema([*_PLACE, *((name, pa.string()) for name in ("column", "old", "new", "kind"))])
_ROW_GROUP_BYTES = 2**24


@dataclass
class Tally:
    """What some tasks have done."""

    rows: Counter[str] = field(default_factory=Counter)  # written, set aside and dropped
    changes: Counter[tuple[str | None, str]] = field(default_factory=Counter)  # by column and kind
    left: Counter[tuple[str | None, str, str]] = field(default_factory=Counter)  # by column, kind and cause
    dismissed: int = 0
    files: dict[str, int] = field(default_factory=dict)  # the staged ones, with their sizes

    def add(self, block: MendedBlock) -> None:
        self.rows.update(written=int(block.stays.sum()), set_aside=len(block.set_aside), dropped=len(block.dropped))
        self.changes.update((change.column, change.kind) for change in block.changes)
        for row, faults in block.left.items():
            if block.stays[row]:
                self.left.update((fault.column, fault.kind, why) for fault, why in faults)
        self.dismissed += block.dismissed

    @classmethod
    def total(cls, parts: Iterable["Tally"]) -> "Tally":
        total = cls()
        for part in parts:
            total.rows.update(part.rows)
            total.changes.update(part.changes)
            total.left.update(part.left)
            total.dismissed += part.dismissed
            total.files |= part.files
        return total

    def to_json(self) -> list[object]:
        return [self.rows, list(self.changes.items()), list(self.left.items()), self.dismissed, self.files]

    @classmethod
    def from_json(cls, data: list) -> "Tally":
        rows, changes, left, dismissed, files = data
        counters = (Counter({tuple(key): count for key, count in pairs}) for pairs in (changes, left))
        return cls(Counter(rows), next(counters), next(counters), dismissed, files)


@dataclass(frozen=True, eq=False)
class Rewriting:
    """What every task needs."""

    mending: Mending
    workspace: Place
    tag: str
    source: pa.Schema  # of the input
    target: pa.Schema
    aside: pa.Schema


def aside_fields(taken: Sequence[str]) -> list[pa.Field]:
    """What a row that is set aside has after its own columns. A name that the input has gets an underscore."""
    fields, folded = [], set(map(str.casefold, taken))
    for member in [*_PLACE, pa.field("reasons", pa.string()), pa.field(MALFORMED_TEXT, pa.string())]:
        while member.name in folded:
            member = member.with_name(f"{member.name}_")
        fields.append(member)
    return fields


def rewrite_task(assignment: Assignment, plan: Rewriting) -> Tally:
    task, tally = assignment.task, Tally()
    stem, span = f"part-{task.index:06d}-{plan.tag}", [task.start, task.rows]
    receipt = plan.workspace / f"{stem}.json"
    if done := _finished_before(receipt, span):
        return done
    if plan.workspace.is_local and not plan.workspace.exists():
        raise RunError(f"a worker cannot see {plan.workspace}. Workers and driver must share the output's storage.")
    receipt.remove()
    retyped = [new for old, new in zip(plan.source, plan.target, strict=True) if old.type != new.type]

    def write(name: str, schema: pa.Schema, tables: Iterator[pa.Table]) -> None:
        with staged(plan.workspace, name).writing(durable=False) as scratch:
            tally.files[name] = write_tables(scratch, schema, _gathered(tables), [], int96=False)

    with _Spill(_CHANGES_SCHEMA) as changes, _Spill(plan.aside) as aside:

        def mended() -> Iterator[pa.Table]:
            for block in plan.mending.blocks(assignment, plan.source):
                tally.add(block)
                if block.changes or block.dropped:
                    changes.add(_changes(block))
                if block.set_aside:
                    aside.add(_set_aside(block, plan.aside))
                rows = block.table if block.stays.all() else take(block.table, np.flatnonzero(block.stays))
                yield pa.Table.from_arrays(typed(block, rows, retyped).columns, schema=plan.target)

        write(f"{stem}.parquet", plan.target, mended())
        for folder, spill in ((CHANGES, changes), (SET_ASIDE, aside)):
            if spill.rows or task.index == 0:  # A folder with no rows still has its columns.
                # With this suffix, a search for `**/*.parquet` finds only the table.
                write(f"{folder}/{stem}.parq", spill.schema, spill.tables())
    receipt.write(json.dumps({"span": span, "tally": tally.to_json()}).encode(), durable=False)
    return tally


def _finished_before(receipt: Place, span: list[int]) -> Tally | None:
    try:
        done = json.loads(receipt.read())
        tally = Tally.from_json(done["tally"])
    except (FileNotFoundError, KeyError, TypeError, ValueError):
        return None
    sizes = {name: (staged(receipt.parent, name).info() or {}).get("size") for name in tally.files}
    return tally if done["span"] == span and sizes == tally.files else None


def _gathered(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Each table becomes a row group, so small ones are joined, unless their labels might outgrow their codes."""
    held, size = [], 0
    for table in tables:
        held.append(table)
        size += table.nbytes
        if size >= _ROW_GROUP_BYTES or "dictionary<" in str(table.schema.types):
            yield pa.concat_tables(held)
            held, size = [], 0
    if held:
        yield pa.concat_tables(held)


def _changes(block: MendedBlock) -> pa.Table:
    """A dropped row is recorded whole, as a JSON object of texts."""
    changes = list(block.changes)
    if dropped := sorted(block.dropped):
        rows = take(block.original, np.array(dropped))
        for row, *cells in zip(dropped, *map(texts_of, rows.columns), strict=True):
            text = json.dumps(dict(zip(rows.column_names, cells, strict=True)), ensure_ascii=False)
            changes.append(Change(row, None, text, None, "duplicate"))
    places, *columns = zip(*sorted(changes, key=lambda change: change.row), strict=True)
    return pa.table([*_places(block, places), *map(list, columns)], schema=_CHANGES_SCHEMA)


def _set_aside(block: MendedBlock, schema: pa.Schema) -> pa.Table:
    rows = sorted(block.set_aside)
    lines = [
        block.malformed[row].text.encode(errors="backslashreplace") if row in block.malformed else None for row in rows
    ]
    added = [*_places(block, rows), [_reasons(block, row) for row in rows], lines]
    return pa.table([*take(block.original, np.array(rows)).columns, *added], schema=schema)


def _reasons(block: MendedBlock, row: int) -> str:
    """One line for each fault that is left."""
    if row in block.malformed:
        return f"malformed row: {block.malformed[row].sentence()}."
    lines = []
    for fault, _ in block.left[row]:
        heading = (fault.kind or "fault") + ("" if fault.column is None else f" in {fault.column}")
        lines.append(f"{heading}: {fault.note}" if fault.note else heading)
    return "\n".join(lines)


def _places(block: MendedBlock, rows: Sequence[int]) -> list[object]:
    return [[str(block.shard).encode(errors="backslashreplace")] * len(rows), block.numbers[list(rows)]]


class _Spill:
    """Tables that wait in a file with no name while the task writes its main part."""

    def __init__(self, schema: pa.Schema) -> None:
        self.schema, self.rows = schema, 0

    def __enter__(self) -> "_Spill":
        self._file = tempfile.TemporaryFile(dir=dask.config.get("temporary-directory", None))
        self._writer = pa.ipc.new_stream(self._file, self.schema)
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, table: pa.Table) -> None:
        self._writer.write_table(table)
        self.rows += table.num_rows

    def tables(self) -> Iterator[pa.Table]:
        self._writer.close()
        self._file.seek(0)
        return (pa.Table.from_arrays(batch.columns, schema=self.schema) for batch in pa.ipc.open_stream(self._file))
