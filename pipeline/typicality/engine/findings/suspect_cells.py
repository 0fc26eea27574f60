"""Give the suspect rows their cells, as text."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from typicality.engine.findings.suspect import Suspect
from typicality.engine.job import Job
from typicality.engine.workers.cluster import concatenated
from typicality.records import Cells
from typicality.tables.convert import take, texts_of
from typicality.tables.names import Names
from typicality.tables.shards import Shard
from typicality.tables.tasks import Piece, Task, read_task
from typicality.tables.text.parsed import source_name

#: A wider row is shown as its first columns and its wrong cells.
_MOST_CELLS, _CELL_CHARACTERS = 60, 200
#: These say where a row of an output came from, so they are always shown, and whole.
_ORIGIN = ("source_shard", "source_row")
_BATCH_ROWS = 2**14


class _Visit(NamedTuple):
    """A row group to read again, and the positions of the rows that are wanted from it."""

    task: Task
    positions: list[int]


def add_cells(table: pa.Table, suspects: Mapping[int, Suspect]) -> None:
    """From the block that was scored. `suspects` are by their rows in `table`."""
    if not suspects:
        return
    names = table.schema.names
    spelling = Names(names).match
    for suspect in suspects.values():
        suspect.wrong = {spelling(name) or name: expected for name, expected in suspect.wrong.items()}
    always = set(shown_names(names, ()))
    wanted = shown_names(names, {name for suspect in suspects.values() for name in suspect.wrong})
    for suspect, cells in zip(suspects.values(), _cells_at(table, wanted, list(suspects)), strict=True):
        suspect.cells = {name: text for name, text in cells.items() if name in always or name in suspect.wrong}


def complete_cells(job: Job, suspects: Sequence[Suspect], shards: Sequence[Shard], schema: pa.Schema) -> None:
    """Add the columns of `schema` that the scoring pass copied, and so never decoded.

    At most a few hundred rows are shown, so at most that many row groups are read, each up to its last such row.
    """
    shown = [shown_names(schema.names, suspect.wrong) for suspect in suspects]
    lacking = {name for each, names in zip(suspects, shown, strict=True) for name in names if name not in each.cells}
    found: dict[int, Cells] = {}
    if lacking:
        wanted = pa.schema([member for member in schema if member.name in lacking])
        visits = _visits(shards, sorted({suspect.position for suspect in suspects}))
        with job.timing("suspects"):
            pairs = job.runner.reduce("suspects", _read_cells, visits, wanted, concatenated, minor=True)
        found.update(pairs)
    for suspect, names in zip(suspects, shown, strict=True):
        cells = suspect.cells | found.get(suspect.position, {})
        suspect.cells = {name: cells[name] for name in names}


def shown_names(names: Iterable[str], wrong: Collection[str]) -> list[str]:
    real = (name for name in names if source_name(name) == name)
    return [name for k, name in enumerate(real) if k < _MOST_CELLS or name in wrong or name in _ORIGIN]


def _cells_at(table: pa.Table, names: Sequence[str], rows: Sequence[int]) -> list[Cells]:
    some, found = take(table.select(names), np.array(rows, dtype=np.int64)), [Cells() for _ in rows]
    for name in names:
        for cells, text in zip(found, texts_of(some[name]), strict=True):
            cells[name] = text if text is None or name in _ORIGIN else text[:_CELL_CHARACTERS]
    return found


def _visits(shards: Sequence[Shard], positions: Sequence[int]) -> list[_Visit]:
    shard_starts = list(accumulate((shard.rows for shard in shards), initial=0))
    visits: list[_Visit] = []
    for position in positions:
        if not visits or position >= visits[-1].task.start + visits[-1].task.rows:
            j = bisect_right(shard_starts, position) - 1
            group_starts = list(accumulate(shards[j].row_groups, initial=0))
            k = bisect_right(group_starts, position - shard_starts[j]) - 1
            piece = Piece(shards[j], range(k, k + 1), group_starts[k], shards[j].row_groups[k])
            visits.append(_Visit(Task(len(visits), shard_starts[j] + group_starts[k], (piece,)), []))
        visits[-1].positions.append(position)
    return visits


def _read_cells(visit: _Visit, schema: pa.Schema) -> list[tuple[int, Cells]]:
    found: list[tuple[int, Cells]] = []
    for start, table in read_task(visit.task, schema, _BATCH_ROWS):
        here = visit.positions[len(found) : bisect_right(visit.positions, start + table.num_rows - 1)]
        found += zip(here, _cells_at(table, schema.names, [position - start for position in here]), strict=True)
        if len(found) == len(visit.positions):
            break
    return found
