"""The passes that write nothing: they refuse faults that are stale, and settle the types of the columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from typicality.engine.faults.cells import digests_of
from typicality.engine.job import Job
from typicality.engine.repair.column_types import Typing, typing_of
from typicality.engine.repair.mending import Assignment, MendedBlock, Mending
from typicality.engine.repair.routing import Routes
from typicality.errors import InputError
from typicality.rules.rows import Digests, combined
from typicality.tables.names import Fields
from typicality.tables.schema import examples_of, pandas_index
from typicality.tables.shards import is_text
from typicality.tables.table import Table

#: In the note of a duplicate, these words come before the ids in which it differs.
_BUT_FOR = " are the same in every column but "


@dataclass(frozen=True, eq=False)
class _Review:
    mending: Mending
    schema: pa.Schema  # of the columns to read
    texts: list[str]  # the columns that may become typed
    compared: list[str]  # the columns in which a copy agrees with its original


class _Reviewed(NamedTuple):
    typings: dict[str, Typing]
    copies: Digests  # of the duplicates to drop or set aside


def review(
    job: Job, table: Table, schema: pa.Schema, assignments: Sequence[Assignment], mending: Mending, routes: Routes
) -> dict[str, pa.DataType]:
    """Returns the new type of each column that was text only because of its faults."""
    fields = Fields(schema)
    named = {fields.find(name)[0].name for name in routes.columns}
    may_remove_rows = routes.removes_rows or mending.policy.options.set_aside
    texts = [each.name for each in schema if is_text(each.type) and (may_remove_rows or each.name in named)]
    texts = [name for name in texts if table.columns[name].partition_values is None]
    wanted = schema if routes.removes_rows else pa.schema([each for each in schema if each.name in {*named, *texts}])
    plan = _Review(mending, wanted or pa.schema(list(schema)[:1]), texts, _compared(table, schema, routes))
    found = job.read("review", _review_task, assignments, plan, _merged)
    if len(found.copies):
        _require_originals(job, assignments, plan, found.copies)
    return {name: dtype for name, typing in found.typings.items() if (dtype := typing.verdict()) is not None}


def _compared(table: Table, schema: pa.Schema, routes: Routes) -> list[str]:
    index = {"", *(name for shard in examples_of(table.shards) for name in pandas_index(shard))}
    lists = {note.partition(_BUT_FOR)[2].removesuffix(", the index aside") for note in routes.row_notes} - {""}
    ids = {name for name in schema.names for text in lists if f" and {name} and " in f" and {text} and "}
    return [name for name in schema.names if name not in index | ids]


def _review_task(assignment: Assignment, plan: _Review) -> _Reviewed:
    typings, copies = dict.fromkeys(plan.texts, Typing()), [np.empty(0, np.uint64)]
    for block in plan.mending.blocks(assignment, plan.schema):
        for name, typing in typings.items():
            if typing.dtype != pa.string():
                typings[name] = typing.joined(typing_of(block, name))
        if block.removed_copies.any():
            copies.append(_digests(block, plan)[block.removed_copies])
    return _Reviewed(typings, np.unique(np.concatenate(copies)))


def _merged(parts: list[_Reviewed]) -> _Reviewed:
    typings = dict(parts[0].typings)
    for part in parts[1:]:
        typings = {name: typing.joined(part.typings[name]) for name, typing in typings.items()}
    return _Reviewed(typings, np.unique(np.concatenate([part.copies for part in parts])))


def _digests(block: MendedBlock, plan: _Review) -> Digests:
    return combined([digests_of(block.original[name]) for name in plan.compared], block.original.num_rows)


def _require_originals(job: Job, assignments: Sequence[Assignment], plan: _Review, copies: Digests) -> None:
    """The fault of a whole row has no value to check, so each copy that goes must have a twin that does not."""
    twins = job.read("twins", _twins, assignments, (plan, copies), _distinct)
    if len(lone := np.setdiff1d(copies, twins)):
        where = job.read("twins", _first_lone, assignments, (plan, lone), _first)
        raise InputError(
            f"the faults call {where} a duplicate, but no row like it would be left. If the input has changed, scan it "
            "again. If the rows differ in an id, keep the column note, which says so."
        )


def _twins(assignment: Assignment, shared: tuple[_Review, Digests]) -> Digests:
    (plan, copies), found = shared, [np.empty(0, np.uint64)]
    for block in plan.mending.blocks(assignment, plan.schema):
        digests = np.delete(_digests(block, plan), [*np.flatnonzero(block.removed_copies), *block.malformed])
        found.append(digests[copies.take(copies.searchsorted(digests), mode="clip") == digests])
    return _distinct(found)


def _distinct(parts: list[Digests]) -> Digests:
    return np.unique(np.concatenate(parts))


def _first_lone(assignment: Assignment, shared: tuple[_Review, Digests]) -> str | None:
    plan, lone = shared
    for block in plan.mending.blocks(assignment, plan.schema):
        if block.removed_copies.any() and len(rows := np.flatnonzero(np.isin(_digests(block, plan), lone))):
            return f"row {block.numbers[rows[0]]} of {block.shard}"
    return None


def _first(places: list[str | None]) -> str | None:
    return next(filter(None, places), None)
