"""Hand each fault to the task that has its row, through files, so that no process holds them all."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.christoffel.arrays import Ints
from typicality.engine.faults.origins import Origins
from typicality.engine.job import Job
from typicality.engine.repair.policy import APPROVED, Fault
from typicality.engine.repair.shard_names import match_shards
from typicality.errors import InputError, RunError, listing
from typicality.progress import checkpoint
from typicality.records import FaultKind
from typicality.rules.rule import alike
from typicality.tables.faults.fault_reader import FaultFile
from typicality.tables.storage.place import Place
from typicality.tables.table import Table
from typicality.tables.tasks import Task

_HELD_BYTES = 2**25
#: An address is a shard's index and a `source_row` in one number, which sorts as the table does.
_ROW_BITS = 40
_ADDRESS = "address"


def addresses_of(shard: int | Ints, rows: Ints) -> Ints:
    return (np.asarray(shard, np.int64) << _ROW_BITS) + rows


@dataclass
class Routes:
    """Where each task finds its faults, and what the faults as a whole call for."""

    files: dict[int, list[Place]] = field(default_factory=lambda: defaultdict(list))  # by task
    count: int = 0
    elsewhere: int = 0  # faults of shards that are not in the input
    columns: set[str] = field(default_factory=set)
    row_notes: set[str] = field(default_factory=set)  # the first sentences of the duplicate rows
    removes_rows: bool = False  # whether any fault of a whole row may drop it or set it aside


def route_faults(job: Job, files: Sequence[FaultFile], table: Table, tasks: Sequence[Task], folder: Place) -> Routes:
    shards, routes = _shard_indexes(job, files, table), Routes()
    index = {shard: k for k, shard in enumerate(table.shards)}
    firsts = [task.pieces[0] for task in tasks[1:]]
    starts = np.array(
        [addresses_of(index[p.shard], p.shard.stored_numbers(np.array([p.first_row])))[0] for p in firsts]
    )
    held, size, origins = defaultdict[int, list[pa.Table]](list), 0, Origins(table.shards)
    for batch in _batches(files):
        faults = _addressed(batch, shards, origins)
        routes.count += faults.num_rows
        routes.elsewhere += batch.num_rows - faults.num_rows
        routes.columns.update(faults["column"].unique().drop_null().to_pylist())
        whole = faults.filter(faults["column"].is_null())
        is_wanted = job.settings.repairing.drop_duplicates or APPROVED in whole["confidence"].unique().to_pylist()
        routes.removes_rows |= is_wanted and whole.num_rows > 0
        notes = whole.filter(pc.equal(whole["kind"], str(FaultKind.DUPLICATE)))["note"].drop_null()
        routes.removes_rows |= (
            job.settings.repairing.set_aside and FaultKind.DUPLICATE in whole["kind"].unique().to_pylist()
        )
        routes.row_notes.update(
            pc.replace_substring_regex(notes, r"\. (The first|This) is .*", "").unique().to_pylist()
        )
        owners = starts.searchsorted(faults[_ADDRESS].to_numpy(), "right")
        for some in alike(np.arange(len(owners)), owners):
            held[int(owners[some[0]])].append(faults.take(some))
        if (size := size + faults.nbytes) > _HELD_BYTES:
            _flush(held, routes, folder)
            size = 0
    _flush(held, routes, folder)
    return routes


def _batches(files: Sequence[FaultFile]) -> Iterator[pa.Table]:
    for file in files:
        for batch in file.batches():
            checkpoint()
            yield batch


def _shard_indexes(job: Job, files: Sequence[FaultFile], table: Table) -> dict[str, int]:
    names = {name for file in files for name in file.shard_names()}
    job.warn(*(warning for file in files for warning in file.warnings))
    if names - {None} and None in names and table.shards[1:]:
        raise InputError("some faults have no source_shard, and the input has several shards. Fill it in.")
    matched = match_shards(named := sorted(filter(None, names)), table.shards)
    if others := [name for name in named if name not in matched]:
        if not matched:
            raise InputError(
                f"the faults are of {listing(others, 3)}, and the input is {listing(table.shards, 3)}. "
                "Give the input that was scanned."
            )
        job.warn(
            f"the faults of shards that are not in the input are passed over: {listing(others, 5)}. "
            "If the table has changed since its scan, scan it again."
        )
    return matched


def _addressed(batch: pa.Table, shards: dict[str, int], origins: Origins) -> pa.Table:
    """Those of the input's shards. A fault with no shard is of a table in memory, and has its position there."""
    names = batch["source_shard"].combine_chunks().dictionary_encode(null_encoding="encode")
    codes = names.indices.to_numpy()
    indexes = np.array([shards.get(name, -1) for name in names.dictionary.to_pylist()], np.int64)[codes]
    rows, is_position = batch["source_row"].to_numpy().copy(), batch["source_shard"].is_null().to_numpy()
    if (beyond := rows[is_position & (rows >= origins.rows)]).size:
        raise InputError(f"a fault is of row {beyond[0]}, and the input has {origins.rows:,} rows. Scan it again.")
    indexes[is_position], rows[is_position] = origins.locate(rows[is_position])
    addresses = pa.array(addresses_of(indexes, rows))
    return batch.select(Fault._fields).append_column(_ADDRESS, addresses).filter(indexes >= 0)


def _flush(held: dict[int, list[pa.Table]], routes: Routes, folder: Place) -> None:
    for task, tables in held.items():
        data = pa.BufferOutputStream()
        with pa.ipc.new_stream(data, tables[0].schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
            writer.write_table(pa.concat_tables(tables))
        place = folder / f"faults-{task}-{len(routes.files[task])}"
        place.write(data.getvalue().to_pybytes(), durable=False)
        routes.files[task].append(place)
    held.clear()


def _grouped(faults: pa.Table, rows: Ints) -> list[tuple[Fault, Ints]]:
    """A code for "missing" may be the same fault in a million rows."""
    codes = [faults[name].combine_chunks().dictionary_encode("encode").indices.to_numpy() for name in Fault._fields]
    groups = sorted(alike(np.arange(len(rows)), *codes), key=lambda group: group[0])
    firsts = faults.select(Fault._fields).take([group[0] for group in groups])
    distinct = map(Fault, *(column.to_pylist() for column in firsts.columns))
    return list(
        zip(distinct, (rows[group] if len(group) == 1 else np.unique(rows[group]) for group in groups), strict=True)
    )


class TaskFaults:
    """The faults of one task, which its blocks take in turn."""

    def __init__(self, files: Sequence[Place], shards: Sequence[str]) -> None:
        try:
            tables = [pa.ipc.open_stream(place.read()).read_all() for place in files]
        except FileNotFoundError:
            raise RunError(
                f"a worker cannot see {files[0].parent}. Workers and driver must share the output's storage."
            ) from None
        self._faults = pa.concat_tables(tables).sort_by(_ADDRESS) if tables else pa.table({})
        self._addresses = self._faults[_ADDRESS].to_numpy() if tables else np.empty(0, np.int64)
        self._shards, self._taken = shards, 0

    def of_rows(self, addresses: Ints) -> list[tuple[Fault, Ints]]:
        """The distinct faults of the next rows, each with the places of the rows that have it."""
        start, end = self._taken, int(self._addresses.searchsorted(addresses[-1], "right"))
        if start == end:
            return []
        rows = addresses.searchsorted(self._addresses[start:end])
        if (lost := np.flatnonzero(addresses[rows] != self._addresses[start:end])).size:
            raise self._no_such_row(start + int(lost[0]))
        self._taken = end
        return _grouped(self._faults[start:end], rows)

    def require_all_taken(self) -> None:
        if self._taken < len(self._addresses):
            raise self._no_such_row(self._taken)

    def _no_such_row(self, fault: int) -> InputError:
        shard, row = divmod(int(self._addresses[fault]), 1 << _ROW_BITS)
        return InputError(
            f"a fault is of row {row} of {self._shards[shard]}, which has no such row now. Scan it again."
        )
