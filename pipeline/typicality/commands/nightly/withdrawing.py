"""Take the rows of some shards out of a folder that updates have written. Parts that have none are left alone."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from typicality.engine.job import Job, concatenated
from typicality.engine.output_columns import FLAG, SCORE, SHARD
from typicality.engine.reading.inputs import open_table
from typicality.errors import InputError
from typicality.records import Manifest
from typicality.tables.convert import codes_of, floats_of, to_arrow
from typicality.tables.discover import discover
from typicality.tables.output import Output, staged
from typicality.tables.parquet.writing import write_tables
from typicality.tables.shards import Shard
from typicality.tables.storage.place import Place
from typicality.tables.tasks import Piece, Task, read_task

_ROWS = 2**17


class _Part(NamedTuple):
    name: str  # in the folder
    shard: Shard
    spans: list[tuple[int, int]] | None  # of the rows to go. With None, its `source_shard` says which they are.


class _Thinned(NamedTuple):
    name: str
    left: int
    scored: int
    flagged: int


def withdraw(job: Job, output: Output, paths: Collection[str], scored: int | None = None) -> None:
    """`scored` is how many of their rows had a score, which an output of flagged rows cannot show."""
    manifest = output.manifest or {}
    leaving = [entry for entry in manifest.get("inputs", []) if entry["path"] in paths]
    if not leaving:
        return
    by_column = manifest.get("holds_faults") or SHARD in manifest["added"]
    faults = [name for name in manifest["extras"] if name.endswith(".parq")]
    parts = [*_parts(job, output.place, manifest["files"], None if by_column else _spans(manifest, paths))]
    parts += _parts(job, output.place, faults, None)
    workspace = output.workspace("taking-back")
    for name in faults:
        staged(workspace, name).parent.make_folder()
    thinned = job.runner.reduce("take back", _thin, parts, (workspace, set(paths)), concatenated) if parts else []
    record: Manifest = {**manifest, "inputs": [entry for entry in manifest["inputs"] if entry["path"] not in paths]}
    record["batches"] = manifest["batches"] + 1
    record.pop("all_findings", None)  # A report finds them again among the rows that stay.
    if totals := manifest.get("totals"):
        rows, own = sum(entry["rows"] for entry in leaving), [each for each in thinned if each.name not in faults]
        scored = (rows if scored is None else scored) if by_column else sum(each.scored for each in own)
        record["totals"] = {
            **totals,
            "rows_read": totals["rows_read"] - rows,
            "rows_scored": max(totals["rows_scored"] - scored, 0),
            "rows_flagged": totals["rows_flagged"] - sum(each.flagged for each in own),
        }
    changed = {each.name for each in thinned}
    staying = {name for name in [*manifest["files"], *manifest["extras"]] if name not in changed}
    files, extras = (
        [name for name in manifest["files"] if name in changed],
        [name for name in faults if name in changed],
    )
    output.publish(workspace, record, files, extras, staying, in_order=manifest["files"])
    output.tidy()


def _spans(manifest: Manifest, paths: Collection[str]) -> tuple[list[tuple[int, int]], int]:
    """Where the shards' rows lie in an output that has every row in order, and how many it should have."""
    ends = np.cumsum([0, *(entry["rows"] for entry in manifest["inputs"])]).tolist()
    return [(ends[k], ends[k + 1]) for k, entry in enumerate(manifest["inputs"]) if entry["path"] in paths], ends[-1]


def _parts(
    job: Job, folder: Place, names: list[str], placed: tuple[list[tuple[int, int]], int] | None
) -> Iterator[_Part]:
    names = [name for name in names if (folder / name).exists()]
    files = [replace(discover([str(folder / name)], job.settings.running.storage)[0], partition=()) for name in names]
    shards, start = open_table(job, files).shards, 0
    if len(shards) < len(names) or (placed and placed[1] != sum(shard.rows for shard in shards)):
        raise InputError(
            f"{folder} lacks some of the rows that were written to it, so a batch's rows cannot be found there. "
            "Restore its parts, or leave out --out."
        )
    for name, shard in zip(names, shards, strict=True):
        spans = placed and [(a - start, b - start) for a, b in placed[0] if a < start + shard.rows and b > start]
        if shard.rows and (spans is None or spans):
            yield _Part(name, shard, spans)
        start += shard.rows


def _thin(part: _Part, shared: tuple[Place, set[str]]) -> list[_Thinned]:
    (workspace, paths), shard = shared, part.shard
    whole = Task(0, 0, (Piece(shard, range(len(shard.row_groups)), 0, shard.rows),))
    counts = {"left": 0, "scored": 0, "flagged": 0}

    def leaves(position: int, table: pa.Table) -> np.ndarray:
        if part.spans is None:
            codes, names = codes_of(table[SHARD])
            return np.array([bool(name) and _resolved(name or "") in paths for name in names])[codes]
        rows = position + np.arange(table.num_rows)
        return np.any([(first <= rows) & (rows < end) for first, end in part.spans], axis=0)

    def tables() -> Iterator[pa.Table]:
        for position, table in read_task(whole, shard.schema, _ROWS):
            gone = leaves(position, table)
            counts["left"] += int(np.count_nonzero(~gone))
            if FLAG in table.schema.names:
                counts["scored"] += int(np.count_nonzero(~np.isnan(floats_of(table[SCORE])[gone])))
                counts["flagged"] += int(np.count_nonzero(floats_of(table[FLAG])[gone] == 1))
            yield table.filter(to_arrow(~gone))

    if part.spans is None:
        origins = read_task(whole, pa.schema([shard.schema.field(SHARD)]), _ROWS)
        if not any(leaves(position, table).any() for position, table in origins):
            return []
    with staged(workspace, part.name).writing(durable=False) as scratch:
        write_tables(scratch, shard.schema, tables(), [SCORE], int96=bool(shard.layout and shard.layout.int96))
    return [_Thinned(part.name, **counts)]


def _resolved(name: str) -> str:
    """The output names a shard as the input did, and the ledger with its links resolved."""
    return name if "://" in name else str(Place.of(name, None).resolved())
