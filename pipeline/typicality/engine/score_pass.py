"""The read that scores rows and writes them, one part per task."""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from typicality.christoffel.arrays import Floats
from typicality.engine.counts import Counts
from typicality.engine.decide import GroupScorers, ScoredBlock, TopThreshold
from typicality.engine.findings.malformed_rows import free_text_column, text_column_among
from typicality.engine.findings.suspect_cells import complete_cells, shown_names
from typicality.engine.job import Job
from typicality.engine.output_columns import SCORE, rows_to_write
from typicality.engine.reading.blocks import TableBlock
from typicality.engine.reading.source import Source
from typicality.errors import InputError, RunError
from typicality.model.model import Model
from typicality.settings import Writing
from typicality.tables.names import Names
from typicality.tables.output import staged
from typicality.tables.parquet.copying import CopyPlan, Original, write_copy
from typicality.tables.parquet.writing import write_tables
from typicality.tables.storage.place import Place
from typicality.tables.table import Table
from typicality.tables.tasks import Task, plan_tasks


@dataclass(frozen=True, eq=False)
class Sink:
    """Where parts are staged, and what they look like."""

    workspace: Place
    schema: pa.Schema
    kept: int  # how many of its columns are the input's own
    batch: int  # counts the runs that have added to the output
    tag: str
    recipe: CopyPlan | None  # for copying the input's columns, if they are not to be rewritten
    int96: bool  # whether rewritten timestamps are of that type

    def encoded(self) -> tuple[pa.Schema, int]:
        """The columns that are not copied, and how many of them are the input's own."""
        return (self.recipe.fresh, self.kept - len(self.recipe.copied)) if self.recipe else (self.schema, self.kept)

    def name(self, task: Task) -> str:
        return f"part-{self.batch:06d}-{task.index:06d}-{self.tag}.parquet"


class Scoring(NamedTuple):
    """What every task needs."""

    source: Source
    scorers: GroupScorers
    sink: Sink | None


@dataclass(frozen=True, eq=False)
class ScorePlan:
    table: Table
    tasks: list[Task]
    scoring: Scoring
    shown: Callable[[], Source]  # reads the columns that a suspect row is shown with

    @classmethod
    def of(
        cls,
        job: Job,
        model: Model,
        table: Table,
        sink: Sink | None,
        top: TopThreshold | None,
        every_column: Sequence[pa.Field] | None = None,
    ) -> "ScorePlan":
        """With `every_column`, the columns that the model leaves out are read too, and so are those fields."""
        writing, shown = job.settings.writing, list(sink.schema)[: sink.kept] if sink else []
        if sink is None:
            gathers = writing.explain and model.method.reads_raw_tables
            writing = Writing(explain=gathers, score_missing=writing.score_missing)
            may_be_wrong = set(filter(None, map(Names(table.columns).match, model.scoring.names)))
            shown = readable(table, shown_names(_unencrypted(table, table.columns), may_be_wrong)) if gathers else []
        source, copied = Source(pa.schema([]), model.scoring, False), sink.recipe.copied if sink and sink.recipe else ()
        reading = partial(Source.of, table, model.scoring, strict=job.settings.reading.strict)
        if table.rows:
            source = reading(first=[member for member in shown if member.name not in copied])
        tasks = plan_tasks(table.shards, job.runner.threads, len({*source.schema.names, *copied}))
        if table.rows and every_column is not None:
            source = source.widened(table, model.absorbing, every_column)
        text_column = (sink and text_column_among(sink.schema.names[sink.kept :])) or free_text_column(table.columns)
        scorers = GroupScorers(
            model.scorers(writing), source.variables.features, writing, top, model.method.reads_raw_tables, text_column
        )
        return cls(table, tasks, Scoring(source, scorers, sink), partial(reading, first=shown))

    def finish(self, job: Job, counts: Counts) -> tuple[Counts, list[str]]:
        """Returns the counts and the parts' names."""
        sink = self.scoring.sink
        if sink and sink.recipe and sink.recipe.copied and counts.findings.counts:
            suspects = [*counts.findings.suspects, *counts.findings.gravest_examples()]
            complete_cells(job, suspects, self.table.shards, self.shown().schema)
        return counts, [sink.name(task) for task in self.tasks] if sink else []


def score_table(
    job: Job, model: Model, table: Table, sink: Sink | None, top: TopThreshold | None
) -> tuple[Counts, list[str]]:
    """Score every row, and stage the parts if there is a sink. Returns the counts and the parts' names."""
    plan = ScorePlan.of(job, model, table, sink, top)
    return plan.finish(job, job.read("score", score_task, plan.tasks, plan.scoring, Counts.total))


def readable(table: Table, names: Iterable[str]) -> list[pa.Field]:
    """Columns that are read only to be shown or compared, so that none may stop the job."""
    fields = []
    for name in _unencrypted(table, names):
        with suppress(InputError):
            fields += table.schema([name])
    return fields


def _unencrypted(table: Table, names: Iterable[str]) -> list[str]:
    encrypted = {name for shard in table.shards for name in shard.encrypted}
    return [name for name in names if name not in encrypted]


def score_task(task: Task, scoring: Scoring, watch: Callable[[TableBlock, Floats], None] | None = None) -> Counts:
    """`watch` is shown each block with its scores, even if an earlier attempt has written the task's part.

    That is how the rules get the rows: `faults.fault_pass` gives `TaskChecker.check` for it.
    """
    (source, scorers, sink), counts = scoring, Counts()

    def decided() -> Iterator[tuple[TableBlock, ScoredBlock]]:
        for block in source.blocks(task):
            scored = scorers.decide(block, counts)
            if watch:
                watch(block, scored.scores)
            yield block, scored

    if sink is None:
        deque(decided(), 0)
        return counts
    part, receipt = staged(sink.workspace, sink.name(task)), sink.workspace / f"{sink.name(task)}.json"
    span = [task.start, task.rows]
    if done := _finished_before(part, receipt, span):
        deque(decided() if watch else (), 0)
        return done
    if sink.workspace.is_local and not sink.workspace.exists():
        raise RunError(f"a worker cannot see {sink.workspace}. Workers and driver must share the output's storage.")
    schema, kept = sink.encoded()
    tables = (rows_to_write(block, scored, task, scorers.reasons, schema, kept) for block, scored in decided())
    receipt.remove()
    size = _copy_part(part, sink.recipe, task, tables) if sink.recipe else write_part(part, sink, tables)
    receipt.write(json.dumps({"span": span, "bytes": size, "counts": counts.to_json()}).encode(), durable=False)
    return counts


def _finished_before(part: Place, receipt: Place, span: list[int]) -> Counts | None:
    try:
        done = json.loads(receipt.read())
        whole = done["span"] == span and (part.info() or {}).get("size") == done["bytes"]
        return Counts.from_json(done["counts"]) if whole else None
    except (FileNotFoundError, KeyError, TypeError, ValueError):  # There is none, or it is from another release.
        return None


def write_part(part: Place, sink: Sink, tables: Iterator[pa.Table]) -> int:
    with part.writing(durable=False) as scratch:
        return write_tables(scratch, sink.schema, tables, [SCORE], int96=sink.int96)


def _copy_part(part: Place, recipe: CopyPlan, task: Task, tables: Iterator[pa.Table]) -> int:
    originals = [
        Original(shard.file, shard.checksum, {k: shard.row_groups[k] for k in groups if shard.row_groups[k]})
        for shard, groups in ((piece.shard, piece.groups) for piece in task.pieces)
    ]
    with part.writing(durable=False) as scratch:
        return write_copy(scratch, recipe, originals, tables)
