"""The pass that writes: the mended rows, the record of the changes, and the rows that are set aside."""

import json
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import dask.config
import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Ints
from typicality.engine.findings.malformed_rows import MALFORMED_TEXT
from typicality.engine.repair.column_types import typed
from typicality.engine.repair.mending import Assignment, Change, MendedBlock, Mending, rows_of
from typicality.errors import RunError
from typicality.records import FaultKind
from typicality.tables.convert import labels_to_arrow, take, texts_of
from typicality.tables.output import staged
from typicality.tables.parquet.writing import write_tables
from typicality.tables.storage.place import Place

CHANGES, SET_ASIDE = "_changes", "_set_aside"
_PLACE = [pa.field("source_shard", pa.string()), pa.field("source_row", pa.int64())]
_TEXTS = ("column", "old", "new", "kind")
_CHANGES_SCHEMA = pa.schema([*_PLACE, *((name, pa.string()) for name in _TEXTS)])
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
        stays = block.stays
        self.rows.update(
            written=int(stays.sum()), set_aside=int(block.set_aside.sum()), dropped=int(block.dropped.sum())
        )
        for change in block.changes:
            self.changes[change.column, change.kind] += len(change.rows)
        for rows, fault, why in block.left:
            self.left[fault.column, fault.kind, why] += int(stays[rows].sum())
        self.dismissed += block.dismissed

    @classmethod
    def total(cls, parts: Iterable["Tally"]) -> "Tally":
        total = cls()
        for part in parts:
            total.rows.update(part.rows)
            total.changes += part.changes
            total.left += part.left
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
                if block.changes or block.dropped.any():
                    changes.add(_changes(block))
                if block.set_aside.any():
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
    changes, dropped = list(block.changes), np.flatnonzero(block.dropped)
    table = take(block.original, dropped)
    for row, *cells in zip(dropped[:, None], *map(texts_of, table.columns), strict=True):
        text = json.dumps(dict(zip(table.column_names, cells, strict=True)), ensure_ascii=False)
        changes.append(Change(row, None, text, None, FaultKind.DUPLICATE.value, None))
    rows, which = rows_of(changes)
    order = np.argsort(rows, kind="stable")
    texts = [pa.array([getattr(each, name) for each in changes], pa.string()).take(which[order]) for name in _TEXTS]
    return pa.table([*_places(block, rows[order]), *texts], schema=_CHANGES_SCHEMA)


def _set_aside(block: MendedBlock, schema: pa.Schema) -> pa.Table:
    """Its reasons have one line for each fault that is left."""
    rows, reasons = np.flatnonzero(block.set_aside), defaultdict(list)
    for row, malformed in block.malformed.items():
        reasons[row].append(f"{FaultKind.MALFORMED_ROW}: {malformed.sentence()}.")
    for some, fault, _ in block.left:
        heading = (fault.kind or "fault") + ("" if fault.column is None else f" in {fault.column}")
        for row in some.tolist():
            reasons[row].append(f"{heading}: {fault.note}" if fault.note else heading)
    lines = {row: malformed.text.encode(errors="backslashreplace") for row, malformed in block.malformed.items()}
    added = [["\n".join(reasons[row]) for row in rows.tolist()], list(map(lines.get, rows.tolist()))]
    return pa.table([*take(block.original, rows).columns, *_places(block, rows), *added], schema=schema)


def _places(block: MendedBlock, rows: Ints) -> list[pa.Array]:
    return [labels_to_arrow(np.zeros(len(rows), np.int32), [str(block.shard)]), pa.array(block.numbers[rows])]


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
