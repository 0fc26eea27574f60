"""The one read of a check: it scores each new batch, under the batch's own schema, and outlines it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from typicality.batches.history import Batch
from typicality.engine.batches.outlining import outline_of, settle_kinds, watched_fields
from typicality.engine.batches.sampling import Sampler, Taken, joined
from typicality.engine.counts import Counts
from typicality.engine.decide import GroupScorers
from typicality.engine.job import Job, concatenated
from typicality.engine.reading.inputs import why_unfit
from typicality.engine.reading.source import Source
from typicality.errors import InputError
from typicality.model.definition import Variables
from typicality.model.model import Model
from typicality.settings import Writing
from typicality.tables.table import Table
from typicality.tables.tasks import Task, plan_tasks

_NO_FEATURES = Variables((), ())


@dataclass(eq=False)
class Delivery:
    """A new batch and its files, and then what the pass has found of them."""

    batch: Batch
    table: Table
    refusal: str | None = None  # why it cannot be read or scored
    counts: Counts = field(default_factory=Counts)
    taken: Taken = field(default_factory=Taken)


class _Reading(NamedTuple):
    source: Source
    sampler: Sampler


class _Part(NamedTuple):
    number: int  # of its delivery
    counts: Counts
    taken: dict[int, Taken]
    refusal: str | None = None


def survey(job: Job, model: Model, deliveries: Sequence[Delivery], excluded: Collection[str]) -> None:
    """Fill in the deliveries, and the outlines of their batches."""
    history, readings, tasks = model.watch.history, dict[int, _Reading](), list[tuple[int, Task]]()
    for number, delivery in enumerate(deliveries):
        if delivery.batch.rows:
            settle_kinds(delivery.table, history, model.scoring, excluded)
            readings[number] = reading = _plan(job, model, delivery)
            planned = plan_tasks(
                delivery.table.shards, job.runner.threads, len(reading.source.wider or reading.source.schema)
            )
            tasks += [(number, task) for task in planned]
    if not tasks:
        return
    writing, variables = Writing(), model.scoring
    scorers = GroupScorers(model.scorers(writing), variables.features, writing, None, model.method.reads_raw_tables)
    parts = job.read("check", _survey, tasks, (readings, scorers), concatenated)
    for number, reading in readings.items():
        delivery, own = deliveries[number], [part for part in parts if part.number == number]
        if failure := next((part.refusal for part in own if part.refusal), None):
            delivery.refusal, delivery.batch.rows = failure, 0
            continue
        delivery.counts = Counts.total(part.counts for part in own)
        delivery.taken = joined(part.taken for part in own)[0]
        delivery.batch.outline = outline = outline_of(delivery.table, delivery.taken, history, variables)
        if reading.source.variables.features:
            outline.scored, outline.flagged = delivery.counts.rows_scored, delivery.counts.rows_flagged


def _plan(job: Job, model: Model, delivery: Delivery) -> _Reading:
    """A batch that cannot be scored is outlined all the same, which shows why."""
    table, history = delivery.table, model.watch.history
    fields = watched_fields(table, history)
    sampler = Sampler.of({0: table.shards}, {name: history.kinds[name] for name in fields})
    delivery.refusal = next(
        filter(None, (why_unfit(shard, model.scoring) for shard in table.shards if shard.rows)), None
    )
    if not delivery.refusal:
        try:
            source = Source.of(table, model.absorbing, strict=job.settings.reading.strict, first=fields.values())
            return _Reading(Source(source.schema, model.scoring, source.strict), sampler)
        except InputError as error:
            delivery.refusal = str(error)
    return _Reading(Source(pa.schema(fields.values()), _NO_FEATURES, False), sampler)


def _survey(item: tuple[int, Task], shared: tuple[dict[int, _Reading], GroupScorers]) -> list[_Part]:
    (number, task), counts, taken = item, Counts(), dict[int, Taken]()
    (source, sampler), scorers = shared[0][number], shared[1]
    try:
        for block in source.blocks(task):
            if source.variables.features:
                scorers.decide(block, counts)
            sampler.take(task, block, taken)
    except InputError as error:  # One damaged batch must not stop the others.
        return [_Part(number, Counts(), {}, str(error))]
    return [_Part(number, counts, taken)]
