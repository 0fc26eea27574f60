"""The scoring pass, when it also finds faults. It is one graph of three stages.

1. Each task scores and checks its rows. It sends a small record of each row to a bucket, by a hash.
2. Each bucket holds all the records that share a hash, so it finds duplicates however far apart they lie.
3. Each task gets the counts of the whole table and the buckets' findings, and writes its faults.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from typicality.engine.counts import Counts
from typicality.engine.decide import TopThreshold
from typicality.engine.faults.block_faults import Describer
from typicality.engine.faults.block_rows import Widening
from typicality.engine.faults.checking import Checking, RuleCounts, TaskChecker, judge_bucket, total_counts
from typicality.engine.faults.dismissal import dismissal_warnings
from typicality.engine.faults.finishing import FaultSink, Finishing, Totals, finish
from typicality.engine.faults.origins import Origins
from typicality.engine.faults.tally import FaultTally
from typicality.engine.job import Job
from typicality.engine.reading.source import Source
from typicality.engine.score_pass import ScorePlan, Scoring, Sink, readable, score_task
from typicality.engine.workers.parcels import Parcel, open_scratch
from typicality.model.model import Model
from typicality.records import RuleRecord
from typicality.rules.rule import JointRule
from typicality.tables.names import Names
from typicality.tables.schema import pandas_index
from typicality.tables.table import Table
from typicality.tables.tasks import Task

_BUCKET_ROWS = 2**19
#: The records of fewer rows stay in memory.
_LEAST_SPILLED_ROWS = 2**19


class FaultsWanted(NamedTuple):
    """What is to become of the faults."""

    sink: FaultSink | None
    in_memory: bool
    of_training_rows: bool


class Faults(NamedTuple):
    tally: FaultTally
    rules: list[RuleRecord]
    parts: list[str]  # that are staged


class _Summary(NamedTuple):
    scored: Counts
    by_rule: RuleCounts


def score_and_check(
    job: Job, model: Model, table: Table, sink: Sink | None, top: TopThreshold | None, wanted: FaultsWanted
) -> tuple[Counts, list[str], Faults]:
    """As `score_table`, with the faults."""
    rulebook, index = model.learn_rules(), _index_columns(table)
    known = Names([*model.definition.variables.features, *model.definition.variables.groups, *index])
    others = readable(table, [name for name in table.columns if known.match(name) is None])
    plan = ScorePlan.of(job, model, table, sink, top, every_column=others)
    dismissals = job.settings.checking.dismiss
    job.warn(*dismissal_warnings(dismissals, model.definition.variables.features))
    describer = Describer(rulebook, Origins(table.shards), wanted.of_training_rows, bool(index))
    finishing = Finishing(describer, dismissals, _joint_source(model, table), wanted.sink, wanted.in_memory)
    detectors = {key: scorer.detector for key, scorer in plan.scoring.scorers.scorers.items()}
    widening = Widening(rulebook.columns, model.scoring, [member.name for member in others], detectors)
    with open_scratch() if job.runner.is_local and table.rows >= _LEAST_SPILLED_ROWS else nullcontext() as scratch:
        task_starts = np.array([task.start for task in plan.tasks])
        checking = Checking(rulebook, widening, table.rows // _BUCKET_ROWS + 1, task_starts, scratch)
        summary, tally = _run(job, plan, checking, finishing)
    counts = {**{k: np.zeros_like(each) for k, each in enumerate(rulebook.counts)}, **summary.by_rule}
    rules = rulebook.records(partial(describer.counted, counts=counts))
    parts = list(map(wanted.sink.name, plan.tasks)) if wanted.sink else []
    return *plan.finish(job, summary.scored), Faults(tally, rules, parts)


def _index_columns(table: Table) -> list[str]:
    """A pandas index numbers the rows, so it would hide every duplicate."""
    layouts = {id(shard.schema): shard for shard in table.shards}.values()
    return [
        name for name in {"", *(name for shard in layouts for name in pandas_index(shard))} if name in table.columns
    ]


def _joint_source(model: Model, table: Table) -> Source:
    joint = [rule for rule in model.learn_rules().rules if isinstance(rule, JointRule)]
    watched, variables = {column.name for rule in joint for column in rule.watched}, model.absorbing
    variables = replace(variables, groups=(), unread=frozenset(variables.features) - watched)
    return Source.of(table, variables, strict=False)


def _run(job: Job, plan: ScorePlan, checking: Checking, finishing: Finishing) -> tuple[_Summary, FaultTally]:
    graph, tasks, buckets = job.runner.graph(), plan.tasks, range(checking.buckets)
    shared, work = graph.constant((plan.scoring, checking, finishing)), job.with_spare_threads(_check, len(tasks))
    checks = [graph.call("score", partial(work, task), shared, has_parts=True) for task in tasks]
    graph.kept.update(checks)  # Every bucket needs every task, so one lost bucket would repeat the whole pass.
    judged = [
        graph.call("judge", _judge, shared, *(graph.part(check, 1 + bucket) for check in checks), has_parts=True)
        for bucket in buckets
    ]
    summary = graph.merged([graph.part(each, 0) for each in [*checks, *judged]], _total)
    totals = graph.call("count", _totals, summary)
    finished = [
        graph.call(
            "finish",
            partial(_finish, task),
            shared,
            totals,
            graph.part(check, 1 + checking.buckets),
            *(graph.part(bucket, 1 + task.index) for bucket in judged),
        )
        for task, check in zip(tasks, checks, strict=True)
    ]
    root = graph.call("both", _both, summary, graph.merged(finished, FaultTally.total))
    return job.read_by("score", graph, root, checks)


_Shared = tuple[Scoring, Checking, Finishing]


def _check(task: Task, shared: _Shared) -> Sequence[_Summary | Parcel]:
    checker = TaskChecker(shared[1])
    scored = score_task(task, shared[0], checker.check)
    return [_Summary(scored, checker.counts), *checker.outbox.close()]


def _judge(shared: _Shared, *parcels: Parcel) -> Sequence[_Summary | Parcel]:
    counts, findings = judge_bucket(shared[1], parcels)
    return [_Summary(Counts(), counts), *findings]


def _total(parts: list[_Summary]) -> _Summary:
    return _Summary(Counts.total(part.scored for part in parts), total_counts([part.by_rule for part in parts]))


def _totals(summary: _Summary) -> Totals:
    return Totals(summary.by_rule, [suspect.position for suspect in summary.scored.findings.suspects])


def _finish(task: Task, shared: _Shared, totals: Totals, own: Parcel, *joint: Parcel) -> FaultTally:
    return finish(task, shared[2], totals, own, joint)


def _both(*results: Any) -> tuple[Any, ...]:
    return results
