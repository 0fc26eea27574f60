"""What a repair reports: to the caller, to `--json` and in `_run.json`."""

from dataclasses import dataclass
from typing import Any

from typicality.records import ChangeGroupRecord, LeftGroupRecord


@dataclass(frozen=True, kw_only=True)
class RepairResult:
    """The outcome of a repair. docs/reference/repair.md describes each field."""

    command: str
    version: str
    finished: str
    settings: dict[str, Any]
    out: str
    faults_path: str | None
    rows_read: int
    rows_written: int
    rows_set_aside: int
    rows_dropped: int
    cells_changed: int
    changes: list[ChangeGroupRecord]
    faults_read: int
    faults_dismissed: int
    faults_elsewhere: int
    faults_left: int
    left: list[LeftGroupRecord]
    typed_columns: dict[str, str]
    shards_skipped: list[str]
    seconds: float
    warnings: list[str]
