"""The steps of a repair, from its settings to its result."""

import time
from collections.abc import Collection
from datetime import UTC, datetime

import pyarrow as pa

from typicality.commands.destination import refuse_existing
from typicality.commands.repair.places import RepairOutput, fault_files
from typicality.commands.repair.result import RepairResult
from typicality.commands.result import recorded_settings
from typicality.commands.steps import input_files, required
from typicality.engine.job import Job
from typicality.engine.passthrough import changes_in_joining, changes_in_rewriting, survey_int96, warn_of
from typicality.engine.reading.inputs import open_table, require_rows
from typicality.engine.reading.kinds import ColumnKinds
from typicality.engine.repair.mending import Assignment, Mending
from typicality.engine.repair.policy import Policy
from typicality.engine.repair.respelling import Style
from typicality.engine.repair.review import review
from typicality.engine.repair.rewrite import Rewriting, Tally, aside_fields, rewrite_task
from typicality.engine.repair.routing import Routes, route_faults
from typicality.errors import InputError
from typicality.progress import redact
from typicality.tables.faults.fault_reader import FaultFile
from typicality.tables.metadata import output_metadata
from typicality.tables.names import Fields
from typicality.tables.schema import no_such_column
from typicality.tables.shards import is_text
from typicality.tables.table import Table
from typicality.tables.tasks import plan_tasks
from typicality.version import __version__


def repair(job: Job, *, faults_in_memory: bool = False) -> RepairResult:
    out, (faults_place, faults) = required(job, "out"), fault_files(job)
    refuse_existing(job, out)
    files = input_files(job)
    table = open_table(job, files)
    require_rows(table)
    output = RepairOutput(job, files, faults_place)
    workspace = output.begin(table, faults)
    table, source = _input_schema(job, table)
    tasks = plan_tasks(table.shards, job.runner.threads, len(source))

    routes = route_faults(job, list(map(FaultFile, faults)), table, tasks, workspace)
    index = {shard: k for k, shard in enumerate(table.shards)}
    assignments = [Assignment(t, [index[piece.shard] for piece in t.pieces], routes.files[t.index]) for t in tasks]
    policy = Policy(job.settings.repairing, job.settings.checking.dismiss)
    mending = Mending(policy, _styles(job, table, source, routes.columns), list(map(str, table.shards)))
    types = review(job, table, source, assignments, mending, routes)

    target = pa.schema([pa.field(each.name, types[each.name]) if each.name in types else each for each in source])
    aside = pa.schema([*source, *aside_fields(source.names)])
    schemas = (_described(job, table, each, len(source)) for each in (target, aside))
    plan = Rewriting(mending, workspace, workspace.name[:8], source, *schemas)
    tally = job.read("repair", rewrite_task, assignments, plan, Tally.total)

    result = _result(
        job, table, routes, tally, types, str(output.place), None if faults_in_memory else str(faults_place)
    )
    output.commit(result, list(tally.files))
    return result


def _input_schema(job: Job, table: Table) -> tuple[Table, pa.Schema]:
    table, extent = survey_int96(job, table, list(table.columns))
    schema = table.schema(list(table.columns))
    warn_of(
        job, changes_in_joining(table.shards, list(schema)) | changes_in_rewriting(table.shards, list(schema), extent)
    )
    return table, schema


def _described(job: Job, table: Table, schema: pa.Schema, own: int) -> pa.Schema:
    """With what pandas, Spark and GeoParquet know of the first `own` columns."""
    metadata, changes = output_metadata(table.shards, schema, own)
    warn_of(job, changes)
    return schema.with_metadata(metadata) if metadata else schema


def _styles(job: Job, table: Table, schema: pa.Schema, faulty: Collection[str]) -> dict[str, Style]:
    """What the columns of text that have faults stand for, as a scan would read them."""
    fields, names = Fields(schema), set()
    for name in sorted(faulty):
        if not (path := fields.find(name)):
            raise InputError(
                no_such_column("the input", name, schema.names, "The faults name it. Scan the input again.")
            )
        column = table.columns[path[0].name]
        if is_text(path[-1].type) and not column.time_doubt and column.partition_values is None:
            names.add(".".join(member.name for member in path))
    kinds = ColumnKinds(table, job.settings)
    features = kinds.features(sorted(names), {}, named=False)
    return {each.name: Style(each, kinds.date_order(each.name), ".") for each in features if each.kind != "text"}


def _result(
    job: Job, table: Table, routes: Routes, tally: Tally, types: dict[str, pa.DataType], out: str, faults: str | None
) -> RepairResult:
    assert tally.rows.total() == table.rows
    return RepairResult(
        command="repair",
        version=__version__,
        finished=datetime.now(UTC).isoformat(timespec="seconds"),
        settings=recorded_settings(job) | {"faults": faults},
        out=out,
        faults_path=faults,
        rows_read=table.rows,
        rows_written=tally.rows["written"],
        rows_set_aside=tally.rows["set_aside"],
        rows_dropped=tally.rows["dropped"],
        cells_changed=tally.changes.total(),
        changes=[{"column": column, "kind": kind, "count": n} for (column, kind), n in (+tally.changes).most_common()],
        faults_read=routes.count,
        faults_dismissed=tally.dismissed,
        faults_elsewhere=routes.elsewhere,
        faults_left=tally.left.total(),
        left=[{"column": c, "kind": kind, "why": why, "count": n} for (c, kind, why), n in (+tally.left).most_common()],
        typed_columns={name: str(dtype) for name, dtype in types.items()},
        shards_skipped=list(map(redact, table.skipped)),
        seconds=round(time.perf_counter() - job.started, 3),
        warnings=list(job.warnings),
    )
