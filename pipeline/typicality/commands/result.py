"""What a job reports: to the caller, to `--json` and in `_run.json`."""

import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from typicality.christoffel.factor import PROMISE
from typicality.commands.cautions import cautions, most_to_blame
from typicality.engine.counts import Counts
from typicality.engine.findings.recording import count_deleted_rows, record_of
from typicality.engine.job import Job
from typicality.engine.reading.blocks import Invalid
from typicality.engine.reading.features import LeftOut
from typicality.engine.thresholds import GRAVE_ROWS
from typicality.errors import listing
from typicality.model.describe import describe, group_listing, group_order
from typicality.model.model import Model
from typicality.progress import redact
from typicality.records import (
    CodeRecord,
    ColumnRecord,
    DriftRecord,
    FaultGroupRecord,
    FindingRecord,
    GroupRecord,
    ProblemRecord,
    RuleRecord,
    RunRecord,
    SuspectRecord,
)
from typicality.tables.table import Table
from typicality.version import __version__


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of a job. docs/reference/output.md describes each field."""

    command: str
    version: str = __version__
    finished: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    model: str | None = None
    out: str | None = None
    kept_columns: str | None = None
    why_rewritten: str | None = None
    shards_read: int = 0
    shards_skipped: list[str] = field(default_factory=list)
    shards_moved: dict[str, str] = field(default_factory=dict)
    rows_read: int = 0
    rows_skipped: int = 0
    rows_scored: int = 0
    rows_flagged: int = 0
    rows_partly_scored: int = 0
    rows_without_model: int = 0
    invalid: dict[str, dict[str, int]] = field(default_factory=dict)
    mean_score: float | None = None
    drift: list[DriftRecord] = field(default_factory=list)
    alert: bool = False
    problems: list[ProblemRecord] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    batches_checked: list[str] = field(default_factory=list)
    batches_held: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    findings: list[FindingRecord] = field(default_factory=list)
    suspects: list[SuspectRecord] = field(default_factory=list)
    fault_count: int | None = None
    rows_with_faults: int | None = None
    faults_dismissed: int = 0
    suspects_with_faults: list[int] = field(default_factory=list)
    fault_groups: list[FaultGroupRecord] = field(default_factory=list)
    rules: list[RuleRecord] = field(default_factory=list)
    faults_path: str | None = None
    features: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    columns: list[ColumnRecord] = field(default_factory=list)
    transform: dict[str, str] = field(default_factory=dict)
    by: str | None = None
    method: str | None = None
    degree: int | None = None
    robust: bool = False
    window: str | None = None
    rule: dict[str, Any] = field(default_factory=dict)
    threshold: float | None = None
    rows_fitted: int = 0
    accuracy: dict[str, Any] = field(default_factory=dict)
    groups: list[GroupRecord] = field(default_factory=list)
    reads: int = 0
    seconds: float = 0.0
    timings: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def _redacted(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_redacted(each) for each in value]
    return redact(value) if isinstance(value, str) else value


def recorded_settings(job: Job) -> dict[str, Any]:
    return {name: _redacted(value) for name, value in job.settings.recorded().items()}


def build_result(job: Job, model: Model | None, fields: RunRecord, left_out: LeftOut | None = None) -> Result:
    """The result as the job stands. `fields` is what the command's steps have said."""
    record: RunRecord = {**(describe(model) if model else {}), **job.written, **fields}
    record["left_out"] = list(left_out or ())
    if record.get("columns"):
        record["columns"] = record["columns"] + [
            {"column": name, "role": role, "used": False, "why": why, "missing_codes": []}
            for name, (role, why) in (left_out or {}).items()
        ]
        record["left_out"] = [each["column"] for each in record["columns"] if not each["used"]]
    record |= {
        "command": job.settings.command,
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "settings": recorded_settings(job),
        "reads": job.reads,
        "seconds": round(time.perf_counter() - job.started, 3),
        "timings": dict(job.timings),
        "warnings": list(job.warnings),
    }
    return Result(**record)


def reading_fields(job: Job, model: Model, table: Table, invalid: Invalid) -> RunRecord:
    by_column: dict[str, dict[str, int]] = {}
    for (name, cause), count in sorted(invalid.items()):
        by_column.setdefault(name, {})[cause] = count
    if invalid and not model.method.reads_raw_tables:
        counts = [f"{name} {cause.replace('_', ' ')} {count:,}" for (name, cause), count in invalid.most_common()]
        job.warn(f"rows with unusable values are left out of the fit and not scored in full: {listing(counts)}.")
    skipped = [redact(reason) for reason in table.skipped]
    return {
        "shards_read": len(table.shards),
        "shards_skipped": skipped,
        "rows_read": table.rows,
        "invalid": by_column,
    }


def scoring_fields(job: Job, model: Model, table: Table, counts: Counts) -> RunRecord:
    scored, flagged = counts.rows_scored, counts.rows_flagged
    job.warn(*(urgent := cautions(job.settings, model, counts)))
    if unseen := [key for key in counts.unknown if key not in model.summaries]:
        job.warn(
            f"{counts.without_model:,} rows have null scores because their group has no model. "
            f"Not seen in training: {model.definition.variables.by} = {group_listing(model, unseen)}."
        )
    if new := [key for key in +counts.scored if key not in model.summaries]:
        job.warn(
            f"{sum(counts.scored[key] for key in new):,} rows are judged by the whole table, as their group is new: "
            f"{model.definition.variables.by} = {group_listing(model, new)}. Check that it is not misspelt."
        )
    limit = None if job.settings.holds_back else job.settings.alerting.max_flagged  # A check has judged that.
    alert = bool(limit and flagged > limit * scored)
    if alert:
        blame = f' "{name}" is most to blame.' if (name := most_to_blame(model, counts)) else ""
        where = f", in {listing(table.shards, 3)}" if table.shards else ""
        job.warn(
            f"{flagged / scored:.2%} of the scored rows are flagged, above --max-flagged {limit:g}. "
            f"That is {flagged:,} of {scored:,}{where}.{blame}"
        )
    origins = [(str(shard), shard.rows) for shard in table.shards]
    found = record_of(counts.findings, _with_counts(model.roles, counts), origins)
    count_deleted_rows(found, table.shards)
    return {
        "rows_scored": scored,
        "rows_skipped": counts.rows - scored,
        "rows_flagged": flagged,
        "rows_partly_scored": counts.partial,
        "rows_without_model": counts.without_model,
        "mean_score": counts.mean_score(counts.complete),
        "drift": _drift(model, counts),
        "alert": alert,
        "cautions": urgent,
        "findings": found["findings"],
        "suspects": found["suspects"],
    }


def _with_counts(columns: list[ColumnRecord], counts: Counts) -> list[ColumnRecord]:
    """The codes for "missing" as the scored rows have them, where the model counts its training rows."""

    def recounted(j: int, codes: list[CodeRecord]) -> list[CodeRecord]:
        return [{"value": code["value"], "rows": counts.coded[j, k]} for k, code in enumerate(codes)]

    return [{**column, "missing_codes": recounted(j, column["missing_codes"])} for j, column in enumerate(columns)]


def _drift(model: Model, counts: Counts) -> list[DriftRecord]:
    """How some scored rows compare with the training rows, group by group."""
    model.calibrations.of([] if model.fit.mean_is_level else map(model.fit.served_by, +counts.scored))
    return [
        {
            "group": key,
            "rows_scored": counts.scored[key],
            "rows_flagged": counts.flagged[key],
            "flagged_share": counts.flagged[key] / counts.scored[key],
            "mean_score": counts.mean_score([key]),
            "expected_mean_score": model.expected_mean(key),
        }
        for key in sorted(+counts.scored, key=group_order)
    ]


def check_training_scores(job: Job, model: Model, counts: Counts) -> None:
    """The checks that come free when the scored rows are the training rows."""
    if counts.breaking:
        job.warn(
            f"{counts.breaking:,} training rows break a relation by less than the sums could show. They are scored "
            "above all others, and the other scores are those of the rows that obey it."
        )
    elif model.fit.mean_is_level:
        off = max(
            (abs((counts.mean_score([k]) or d.level) / d.level - 1) for k, d in model.detectors.items()),
            default=0,
        )
        if off > PROMISE:
            job.warn(f"the mean score is off the rank by a relative {off:.0e}, so scores are at least that inexact.")
    share, scored, flagged = model.flagging.contamination, counts.scored.total(), counts.flagged.total()
    if (
        share
        and not (model.fit.grave and share * scored < flagged <= GRAVE_ROWS * len(model.detectors))
        and not (counts.partial and job.settings.writing.score_missing)
        and abs(flagged - share * scored) > 0.2 * share * scored + len(model.detectors)
    ):
        job.warn(
            f"{flagged:,} rows ({flagged / scored:.3%}) are flagged where --contamination asks for {share:.3%}: "
            "rows that tie at the threshold all fall on one side of it. --top N breaks ties by position."
        )
