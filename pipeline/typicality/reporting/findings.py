"""The findings that a report leads with."""

from collections.abc import Iterable

from typicality.engine.decide import GroupScorers
from typicality.engine.findings.gathering import Findings
from typicality.engine.findings.malformed_rows import text_column_among
from typicality.engine.findings.recording import found_by, found_by_every_run, joined, record_of
from typicality.engine.job import Job
from typicality.engine.output_columns import FLAG, ROW, SCORE, SHARD
from typicality.engine.reading.source import Source
from typicality.records import FoundRecord
from typicality.reporting.subject import Subject
from typicality.settings import Writing
from typicality.tables.convert import floats_of
from typicality.tables.tasks import Task, plan_tasks


def findings_of(job: Job, subject: Subject) -> FoundRecord:
    """Those that the runs recorded or, if they gave no reasons, those of the flagged rows under today's model."""
    record, table = subject.record, subject.scores.table
    if subject.findings:
        return subject.findings
    if not subject.has_features or not table.rows:
        return found_by(record)
    source = Source.of(table, subject.variables, strict=False, first=table.schema(list(table.columns)))
    writing = Writing(explain=True)
    scorers = GroupScorers(subject.model.scorers(writing), subject.variables.features, writing)
    tasks = plan_tasks(table.shards, job.runner.threads, len(source.schema))
    text_column = text_column_among(record["added"])
    found = job.read("explain", _explain, tasks, (source, scorers, text_column), _total)
    fields = record_of(found, subject.model.roles, [(each["path"], each["rows"]) for each in record["inputs"]])
    for row in [*fields["suspects"], *(each["example"] for each in fields["findings"] if each["example"])]:
        cells = row["cells"]
        if ROW in cells and subject.scores.only_outliers:
            row["shard"], row["row"] = str(cells[SHARD]), int(str(cells[ROW]))
        row["cells"] = {name: text for name, text in cells.items() if name not in record["added"]}
    return joined(_of_malformed(found_by_every_run(record) or found_by(record), text_column), fields)


def _of_malformed(recorded: FoundRecord, text_column: str | None) -> FoundRecord:
    """Only the runs knew the lines of malformed rows."""
    return {
        "findings": [each for each in recorded["findings"] if each["column"] == text_column],
        "suspects": [each for each in recorded["suspects"] if each["column"] == text_column],
    }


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
