"""The one read that summarises a table."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

from typicality.detection.block import Block
from typicality.detection.summary import Periods
from typicality.engine.batches.recording import Recorder
from typicality.engine.batches.sampling import Sampler, Taken, joined
from typicality.engine.job import Job
from typicality.engine.reading.blocks import Invalid, remedy_for_invalid
from typicality.engine.reading.source import Source
from typicality.engine.workers.heap import release_memory
from typicality.errors import InputError, listing
from typicality.model import window
from typicality.model.absorb import absorb, merge_periods, require_enough_rows
from typicality.model.definition import Definition
from typicality.model.lineage import column_names
from typicality.model.model import Absorbed, Model
from typicality.tables.found import natural_order
from typicality.tables.table import Table
from typicality.tables.tasks import Task, plan_tasks

#: From this many features on, merging samples takes as much memory as reading the rows did.
_WIDE = 16


class _PeriodTask(NamedTuple):
    period: str
    rows: Task
    share: float  # of its period's sample, to keep


class _Summarised(NamedTuple):
    periods: Periods
    invalid: Invalid
    taken: dict[int, Taken]  # of each batch, for the history


class Absorbing(NamedTuple):
    """How new rows join a model, where that is not as its window says."""

    stored: Periods | None = None  # what is kept of the earlier model's summaries
    periods: Mapping[str, str] = MappingProxyType({})  # of some shards, by their identities
    recorder: Recorder | None = None


def fit_table(
    job: Job, table: Table, definition: Definition, earlier: Model | None, how: Absorbing | None = None
) -> tuple[Model, Invalid]:
    """A model of a table's rows, together with those of an earlier model. It has no rule yet."""
    how, base = how or Absorbing(), earlier
    if earlier and how.stored is not None and how.stored is not earlier.fit.periods:
        base = replace(earlier, fit=earlier.fit.with_periods(how.stored))
    stored, start = (list(base.fit.periods), base.positions) if base else ([], 0)
    tasks = _plan(job, table, definition, stored, start, how.periods)
    new = _Summarised({}, Invalid(), {})
    if tasks:
        variables = earlier.absorbing if earlier else definition.variables
        source = Source.of(table, variables, strict=job.settings.reading.strict)
        watched, sampler = how.recorder.plan(source) if how.recorder else (source, None)
        new = job.read("fit", _summarise, tasks, (watched, definition, sampler), partial(_merge, definition))
    if how.recorder:
        how.recorder.finish(new.taken)

    def reread(step: str, work: Callable[[str, Block], Any], merge: Callable[[list[Any]], Any]) -> Any:
        return job.read(step, _reread, tasks, (source, work, merge), merge)

    model = absorb(definition, [base] if base else [], new.periods, reread, job.spread)
    if earlier:
        model.watch = earlier.watch
        if earlier.watch.is_checked:
            model.fit.keep_roles(earlier.fit)
    try:
        require_enough_rows(model)
    except InputError as error:
        raise _with_causes(error, new.invalid, table.rows, definition) from None
    model.positions += table.rows
    model.shards |= {each.file.identity: Absorbed.of(each) for each in table.shards}
    model.named = (earlier.named if earlier else {}) | column_names(shard.file for shard in table.shards)
    return model, new.invalid


def _with_causes(error: InputError, invalid: Invalid, rows: int, definition: Definition) -> InputError:
    """More rows would not help where there were enough, and unusable values took them away."""
    causes = listing(f'"{name}" is {cause.replace("_", " ")} in {n:,}' for (name, cause), n in invalid.most_common(3))
    if not invalid or rows < definition.method.least_rows:
        return InputError(f"{error} Of the rows read, {causes}." if invalid else str(error))
    problem = str(error).partition(". ")[0].removesuffix(".")
    return InputError(f"{problem}. Of the {rows:,} rows read, {causes}. {remedy_for_invalid(invalid)}")


def _plan(
    job: Job, table: Table, definition: Definition, stored: list[str], start: int, given: Mapping[str, str]
) -> list[_PeriodTask]:
    """Shards go in the order of their paths, so the model does not depend on the order they were named in."""
    periods = defaultdict(list)
    for shard in sorted(table.shards, key=lambda shard: natural_order(shard.file.identity)):
        if shard.rows:
            periods[given.get(shard.file.identity) or window.period_of(shard.file, definition)].append(shard)
    length = 12 if definition.variables.by else 1  # With groups, every task draws a whole sample.
    kept, tasks = window.inside([*stored, *periods], definition), []
    for period in sorted(periods, key=natural_order):
        rows = sum(shard.rows for shard in periods[period])
        if period in kept:
            for task in plan_tasks(periods[period], job.runner.threads, definition.method.features, start, length):
                # Twice its due leaves room for chance and for unusable rows. One task may hold all of a group.
                share = 1.0 if definition.variables.by else min(1.0, 2 * task.rows / rows)
                tasks.append(_PeriodTask(period, task, share))
        start += rows
    if stored and (late := [period for period in periods if period not in kept]):
        job.warn(f"the rows of {listing(late, 5)} are older than the window, and are not absorbed.")
    return tasks


def _summarise(task: _PeriodTask, shared: tuple[Source, Definition, Sampler | None]) -> _Summarised:
    (source, definition, sampler), invalid, taken = shared, Invalid(), dict[int, Taken]()

    def blocks() -> Iterator[Block]:
        for block in source.blocks(task.rows):
            invalid.update(block.invalid)
            if sampler:
                sampler.take(task.rows, block, taken)
            yield block

    summary = definition.method.summarise(blocks(), task.share, window.sample_share(definition))
    return _Summarised({task.period: summary}, invalid, taken)


def _merge(definition: Definition, parts: list[_Summarised]) -> _Summarised:
    if definition.method.features >= _WIDE:
        release_memory()
    periods = merge_periods(definition, [part.periods for part in parts])
    return _Summarised(periods, sum((part.invalid for part in parts), Invalid()), joined(part.taken for part in parts))


def _reread(task: _PeriodTask, shared: tuple[Source, Callable[[str, Block], Any], Callable[[list[Any]], Any]]) -> Any:
    source, work, merge = shared
    total = merge([])
    for block in source.blocks(task.rows):
        total = merge([total, work(task.period, block)])
    return total
