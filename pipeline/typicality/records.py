"""The shapes of the JSON that users get: a result, `_run.json`, and what `inspect` and `evaluate` return.

They are dictionaries because they are public, and docs/reference/output.md says what each key means. A released key is
kept for good, and a stored record may lack the keys that came after its release.
"""

from enum import StrEnum
from typing import Any, NotRequired, TypedDict

#: A row's cells as text, by column.
Cells = dict[str, str | None]


class CodeRecord(TypedDict):
    """A value that stands for "missing"."""

    value: str
    rows: int


class ColumnRecord(TypedDict):
    column: str
    role: str
    used: bool
    why: str
    missing_codes: list[CodeRecord]


class SuspectRecord(TypedDict):
    """A flagged row."""

    shard: str
    row: int
    score: float
    reason: str
    expected: str | None
    note: str
    finding: str
    column: str
    cells: Cells
    wrong: Cells  # the expected values


class FindingRecord(TypedDict):
    finding: str
    column: str
    rows: int
    example: SuspectRecord | None  # None for a code, whose rows are not flagged
    code: NotRequired[str]


class FoundRecord(TypedDict):
    findings: list[FindingRecord]
    suspects: list[SuspectRecord]


class FaultKind(StrEnum):
    """The words are those of the faults table."""

    SPELLING = "spelling"
    FORMAT = "format"
    MISSING_CODE = "missing code"
    RANGE = "range"
    DEPENDENCY = "dependency"
    ORDER = "order"
    ARITHMETIC = "arithmetic"
    DUPLICATE = "duplicate"
    STUCK = "stuck"
    MALFORMED_ROW = "malformed row"


class FaultRecord(TypedDict):
    """One row of the faults table."""

    source_shard: str
    source_row: int
    column: str | None
    value: str | None
    expected: str | None
    kind: str
    note: str
    confidence: float


class FaultGroupRecord(TypedDict):
    """The faults of one kind in one column."""

    column: str | None
    kind: str
    count: int
    examples: list[FaultRecord]
    by_stretch: list[int]  # how many lie in each of some equal stretches of the rows


class RuleRecord(TypedDict):
    kind: str
    rule: str


class GroupRecord(TypedDict):
    group: str | None
    rows_fitted: int
    rows_sampled: int
    degree: int | None
    threshold: float | None
    accuracy: dict[str, Any] | None  # some of the fields of a `Profile`


class DriftRecord(TypedDict):
    """How one group's scored rows compare with its training rows."""

    group: str | None
    rows_scored: int
    rows_flagged: int
    flagged_share: float
    mean_score: float | None
    expected_mean_score: float


class UpdateRecord(TypedDict):
    """One entry of a model's history."""

    finished: str
    shards_read: int
    rows_read: int
    rows_scored: int
    rows_flagged: int
    mean_score: float | None
    drift: list[DriftRecord]


class ProblemRecord(TypedDict):
    """A way in which a batch is unlike the earlier ones."""

    kind: str
    column: str | None
    batch: str | None  # None if no batch came
    message: str


class ModelRecord(TypedDict, total=False):
    features: list[str]
    transform: dict[str, str]
    columns: list[ColumnRecord]
    by: str | None
    method: str | None
    degree: int | None
    robust: bool
    window: str | None
    rule: dict[str, Any]  # the one option of `Flagging` that is set
    threshold: float | None
    rows_fitted: int
    accuracy: dict[str, Any]
    groups: list[GroupRecord]


class Inspection(ModelRecord):
    format: int
    shards: int
    periods: list[str]
    history: list[UpdateRecord]
    batches: list[str]
    problems: list[ProblemRecord]  # of the batches that are held back
    rules: list[RuleRecord]
    warnings: list[str]


class RunRecord(ModelRecord, total=False):
    """The fields of a `Result`. Each step of a command gives some of them."""

    command: str
    version: str
    finished: str
    settings: dict[str, Any]  # by option
    model: str | None
    out: str | None
    kept_columns: str | None
    why_rewritten: str | None
    shards_read: int
    shards_skipped: list[str]
    shards_moved: dict[str, str]
    rows_read: int
    rows_skipped: int
    rows_scored: int
    rows_flagged: int
    rows_partly_scored: int
    rows_without_model: int
    invalid: dict[str, dict[str, int]]
    mean_score: float | None
    drift: list[DriftRecord]
    alert: bool
    problems: list[ProblemRecord]
    unchecked: list[str]
    batches_checked: list[str]
    batches_held: list[str]
    cautions: list[str]
    findings: list[FindingRecord]
    suspects: list[SuspectRecord]
    fault_count: int | None
    rows_with_faults: int | None
    faults_dismissed: int
    suspects_with_faults: list[int]
    fault_groups: list[FaultGroupRecord]
    rules: list[RuleRecord]
    faults_path: str | None
    left_out: list[str]
    reads: int
    seconds: float
    timings: dict[str, float]
    warnings: list[str]


class InputRecord(TypedDict):
    """A shard whose rows an output holds."""

    path: str
    rows: int
    digest: str
    deleted_rows: NotRequired[int]  # those of the file that its table had deleted, if any


class Totals(TypedDict):
    rows_read: int
    rows_scored: int
    rows_flagged: int
    rows_malformed: NotRequired[int]


class Publishing(TypedDict):
    """The steps that are left of a commit."""

    remove: list[str]
    add: dict[str, str]  # each file's final name, and where it waits


class Manifest(RunRecord, total=False):
    """`_run.json`: the last run's record, and what the next run and the report need to know of the output."""

    format: int
    files: list[str]
    extras: list[str]
    publishing: Publishing
    holds_faults: bool  # the folder is a table of faults, and not one of scores
    plan: str
    batches: int  # how many runs have added to the output
    totals: Totals
    inputs: list[InputRecord]
    last_cautions: list[str]
    all_findings: FoundRecord
    schema: str  # Arrow's serialised form, in base 64
    added: list[str]  # the columns that are not the input's own
    blank: list[str]  # the columns that have had no value yet
    int96: list[str]
    peculiar: dict[str, Any]


class ChangeGroupRecord(TypedDict):
    """The cells of one column that a repair has changed for one kind of fault."""

    column: str | None
    kind: str
    count: int


class LeftGroupRecord(ChangeGroupRecord):
    """The faults of one column and kind that a repaired table still has."""

    why: str  # estimate, copy, unknown or unfit


class Measures(TypedDict):
    """All but the counts are None if the rows are all outliers, or none is."""

    rows: int
    outliers: int
    roc_auc: float | None
    average_precision: float | None
    error_bound: float | None
    curve: dict[str, list[float]] | None


class GroupMeasures(Measures):
    group: str | None


class Evaluation(Measures):
    label: str
    rows_without_score: int
    rows_without_label: int
    by: str | None
    groups: list[GroupMeasures]


class ReportRecord(TypedDict):
    out: str
    rows_scored: int
    rows_flagged: int
