"""The findings that a report leads with."""

from collections.abc import Iterable
from typing import Any

from typicality.engine.columns import FLAG, ROW, SCORE, SHARD
from typicality.engine.decide import GroupScorers
from typicality.engine.findings import Findings, finding_fields, joined_fields, recorded_fields
from typicality.engine.job import Job
from typicality.engine.malformed import text_column_among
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
    tasks = plan_tasks(table.shards, job.runner.threads, len(source.schema))
    text_column = text_column_among(record["added"])
    found = job.read("explain", _explain, tasks, (source, scorers, text_column), _total)
    fields = finding_fields(found, subject.model.roles, [(each["path"], each["rows"]) for each in record["inputs"]])
    for row in [*fields["suspects"], *(each["example"] for each in fields["findings"] if each["example"])]:
        cells = row["cells"]
        if ROW in cells and subject.scores.only_outliers:
            row["shard"], row["row"] = cells[SHARD], int(cells[ROW])
        row["cells"] = {name: text for name, text in cells.items() if name not in record["added"]}
    return joined_fields(_of_malformed(recorded_fields(record) or record, text_column), fields)


def _of_malformed(recorded: dict[str, Any], text_column: str | None) -> dict[str, Any]:
    """Only the runs knew the lines of malformed rows."""
    return {key: [each for each in recorded[key] if each["column"] == text_column] for key in ("findings", "suspects")}


def _explain(task: Task, shared: tuple[Source, GroupScorers, str | None]) -> Findings:
    (source, scorers, text_column), total = shared, Findings()
    for block in source.blocks(task):
        flags = floats_of(block.table[FLAG]) == 1
        if text_column:
            flags &= floats_of(block.table[text_column].is_null()) == 1
        total.merge([scorers.explain(block, floats_of(block.table[SCORE]), flags)])
    return total


def _total(parts: Iterable[Findings]) -> Findings:
    total = Findings()
    total.merge(parts)
    return total
