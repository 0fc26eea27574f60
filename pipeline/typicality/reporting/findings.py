"""The findings that a report leads with."""

from collections.abc import Iterable
from typing import Any

from typicality.engine.columns import FLAG, ROW, SCORE, SHARD
from typicality.engine.decide import GroupScorers
from typicality.engine.findings import Findings, finding_fields
from typicality.engine.job import Job
from typicality.engine.reading.source import Source
from typicality.reporting.subject import Subject
from typicality.settings import Writing
from typicality.tables.convert import floats_of
from typicality.tables.tasks import Task, plan_tasks


def findings_of(job: Job, subject: Subject) -> dict[str, Any]:
    """Those that the runs recorded or, if they gave no reasons, those of the flagged rows under today's model."""
    record, table = subject.record, subject.scores.table
    if subject.findings:
        return subject.findings
    if not subject.has_features or not table.rows:
        return {"findings": record["findings"], "suspects": record["suspects"]}
    source = Source.of(table, subject.variables, strict=False, first=table.schema(list(table.columns)))
    writing = Writing(explain=True)
    scorers = GroupScorers(subject.model.scorers(writing), subject.variables.features, writing)
    found = job.read(
        "explain", _explain, plan_tasks(table.shards, job.runner.threads, len(source.schema)), (source, scorers), _total
    )
    fields = finding_fields(found, subject.model.roles, [(each["path"], each["rows"]) for each in record["inputs"]])
    for row in [*fields["suspects"], *(each["example"] for each in fields["findings"] if each["example"])]:
        cells = row["cells"]
        if ROW in cells and subject.scores.only_outliers:
            row["shard"], row["row"] = cells[SHARD], int(cells[ROW])
        row["cells"] = {name: text for name, text in cells.items() if name not in record["added"]}
    return fields


def _explain(task: Task, shared: tuple[Source, GroupScorers]) -> Findings:
    source, scorers = shared
    return _total(
        scorers.explain(block, floats_of(block.table[SCORE]), floats_of(block.table[FLAG]) == 1)
        for block in source.blocks(task)
    )


def _total(parts: Iterable[Findings]) -> Findings:
    total = Findings()
    total.merge(parts)
    return total
