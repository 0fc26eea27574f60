"""Make the suspect rows whole, after a pass that decoded only the columns which it scored.

At most a few hundred rows are shown, so at most that many row groups are read, each up to its last such row.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import pyarrow as pa

from typicality.engine.findings import Findings, cells_of, shown_names
from typicality.engine.job import Job, concatenated
from typicality.tables.shards import Shard
from typicality.tables.tasks import Piece, Task, read_task

_ROWS = 2**14
_Cells = dict[str, str | None]


def complete_suspects(job: Job, findings: Findings, shards: Sequence[Shard], schema: pa.Schema) -> None:
    """Give the rows the cells that they would have if `schema` had been read."""
    rows = findings.shown()
    shown = [shown_names(schema.names, row["wrong"]) for row in rows]
    lacking = {name for row, names in zip(rows, shown, strict=True) for name in names if name not in row["cells"]}
    found: dict[int, _Cells] = {}
    if lacking:
        wanted = pa.schema([member for member in schema if member.name in lacking])
        calls = _by_row_group(shards, sorted({row["position"] for row in rows}))
        with job.timing("suspects"):
            pairs = job.runner.reduce("suspects", _cells, calls, wanted, concatenated, minor=True)
        found.update(pairs)
    for row, names in zip(rows, shown, strict=True):
        cells = row["cells"] | found.get(row["position"], {})
        row["cells"] = {name: cells[name] for name in names}


def _by_row_group(shards: Sequence[Shard], positions: Sequence[int]) -> list[tuple[Task, list[int]]]:
    starts = list(accumulate((shard.rows for shard in shards), initial=0))
    calls: list[tuple[Task, list[int]]] = []
    for position in positions:
        if not calls or position >= calls[-1][0].start + calls[-1][0].rows:
            shard = shards[j := bisect_right(starts, position) - 1]
            firsts = list(accumulate(shard.row_groups, initial=0))
            k = bisect_right(firsts, position - starts[j]) - 1
            piece = Piece(shard, range(k, k + 1), firsts[k], shard.row_groups[k])
            calls.append((Task(len(calls), starts[j] + firsts[k], (piece,)), []))
        calls[-1][1].append(position)
    return calls


def _cells(call: tuple[Task, list[int]], schema: pa.Schema) -> list[tuple[int, _Cells]]:
    (task, positions), found = call, list[tuple[int, _Cells]]()
    for start, table in read_task(task, schema, _ROWS):
        here = positions[len(found) : bisect_right(positions, start + table.num_rows - 1)]
        found += zip(here, cells_of(table, schema.names, [position - start for position in here]), strict=True)
        if len(found) == len(positions):
            break
    return found
