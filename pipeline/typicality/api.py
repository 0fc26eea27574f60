"""The commands as functions. Options are keyword arguments named as the flags are."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Unpack, cast

from dask.system import CPU_COUNT

from typicality.commands import fit as fitting
from typicality.commands import merge as merging
from typicality.commands import run as running
from typicality.commands import score as scoring
from typicality.commands.nightly import check as checking
from typicality.commands.nightly import update as updating
from typicality.commands.repair.result import RepairResult
from typicality.commands.result import Result
from typicality.commands.steps import required
from typicality.engine.job import start_job
from typicality.errors import InputError
from typicality.jobfile import with_job_file
from typicality.model.describe import describe, describe_rules
from typicality.model.file import format_of, load_model
from typicality.options import (
    CheckOptions,
    FitOptions,
    MergeOptions,
    Path,
    Paths,
    RepairOptions,
    RunOptions,
    ScoreOptions,
    Table,
    UpdateOptions,
    documented,
)
from typicality.records import Inspection
from typicality.settings import Settings, is_table, parse_option

if TYPE_CHECKING:
    from typicality.inmemory.scanning import ScanResult


def _settings(command: str, input: Paths | None, config: Path | None, options: Mapping[str, Any]) -> Settings:
    given = {"input": input, **options}
    return Settings.parse(command, with_job_file(config, command, given) if config else given)


@documented
def scan(
    input: Paths | Table | None = None, *, config: Path | None = None, **options: Unpack[RunOptions]
) -> "ScanResult":
    """Find the wrong cells in files, or in a pandas, polars, Arrow or Dask table, and say what they should have been.

    This is `run` with `method="local"`, `robust=True` and `explain=True`. Without `out` it writes nothing, and with it
    the folder also holds `_report.html`. The result's `faults`, `findings`, `suspects` and `columns` are DataFrames.

    >>> scan("trips.csv").faults  # doctest: +SKIP
    """
    from typicality.inmemory.scanning import as_files, as_table, with_frames

    input, faults = as_table(input), list[Any]()
    if not is_table(input):
        return with_frames(_scan(cast(Paths | None, input), faults, config=config, **options), faults)
    with as_files(input) as (folder, starts):
        # Only this process can see that folder.
        here: dict[str, Any] = {"scheduler": None, "workers": options.get("workers") or CPU_COUNT}
        return with_frames(_scan(folder, faults, config=config, **{**options, **here}), faults, starts)


def _scan(
    input: Paths | None, fault_tables: list[Any] | None = None, *, config: Path | None = None, **options: Any
) -> Result:
    from typicality.commands.scan import scan, scan_options

    given = {"input": input, **options}
    with start_job(
        Settings.parse("scan", scan_options(with_job_file(config, "scan", given) if config else given))
    ) as job:
        job.fault_tables = fault_tables
        return scan(job)


@documented
def repair(input: Paths | None = None, *, config: Path | None = None, **options: Unpack[RepairOptions]) -> RepairResult:
    """Write the input again to the folder `out`, as Parquet, with the `faults` that a scan found in it mended.

    `faults` is a path, or a DataFrame such as a scan's. docs/reference/repair.md says which fixes are applied.

    >>> repair("trips.csv", faults="faults.csv", out="clean")  # doctest: +SKIP
    """
    from typicality.commands.repair import flow

    with ExitStack() as stack:
        if in_memory := is_table(options.get("faults")):
            from typicality.inmemory.scanning import as_faults_file

            options["faults"] = stack.enter_context(as_faults_file(options["faults"]))
        job = stack.enter_context(start_job(_settings("repair", input, config, options)))
        return flow.repair(job, faults_in_memory=in_memory)


@documented
def run(input: Paths | None = None, *, config: Path | None = None, **options: Unpack[RunOptions]) -> Result:
    """Fit a model to files, folders or globs, then score the same rows into the folder `out`.

    >>> run("events/", out="scores", features=["duration", "bytes"], degree=3)  # doctest: +SKIP
    """
    with start_job(_settings("run", input, config, options)) as job:
        return running.run(job)


@documented
def fit(input: Paths | None = None, *, config: Path | None = None, **options: Unpack[FitOptions]) -> Result:
    """Fit a model in one read, and write it to the file `model`."""
    with start_job(_settings("fit", input, config, options)) as job:
        return fitting.fit(job)


@documented
def score(input: Paths | None = None, *, config: Path | None = None, **options: Unpack[ScoreOptions]) -> Result:
    """Score rows with the file `model` into the folder `out`."""
    with start_job(_settings("score", input, config, options)) as job:
        return scoring.score(job)


@documented
def update(input: Paths | None = None, *, config: Path | None = None, **options: Unpack[UpdateOptions]) -> Result:
    """Absorb the shards that `model` has not seen. With `out`, append their scores under the old model.

    With `check`, a batch that has a problem is held back, and the result's `problems` say why.
    """
    with start_job(_settings("update", input, config, options)) as job:
        return updating.update(job)


@documented
def check(input: Paths | None = None, *, config: Path | None = None, **options: Unpack[CheckOptions]) -> Result:
    """Judge new batches against those that `model` has seen, and change nothing. See the result's `problems`.

    >>> check("incoming/2026-04-01.csv", model="orders.typicality").problems  # doctest: +SKIP
    """
    if options.get("faults"):
        raise InputError("check writes nothing. To list a batch's faults, use score --faults.")
    with start_job(_settings("check", input, config, options)) as job:
        return checking.check(job)


@documented
def merge(models: Paths, **options: Unpack[MergeOptions]) -> Result:
    """Write to `model` the model of all the rows that some models, fitted apart, have seen."""
    with start_job(_settings("merge", models, None, options)) as job:
        return merging.merge(job, job.settings.paths.input)


def inspect(model: Path, *, storage: dict[str, Any] | None = None) -> dict[str, Any]:
    """Describe a model file: its features, groups, thresholds, accuracy and past updates."""
    with start_job(Settings.parse("inspect", {"model": model, "storage": storage})) as job:
        loaded = load_model(required(job, "model"), job.spread)
        inspection: Inspection = {
            "format": format_of(loaded),
            **describe(loaded),
            "shards": len(loaded.shards),
            "periods": list(loaded.fit.periods) if loaded.definition.window else [],
            "history": loaded.history,
            "batches": [batch.name for batch in loaded.watch.history.batches if batch.shards],
            "problems": [problem for batch in loaded.watch.history.held for problem in batch.problems],
            "warnings": loaded.warnings,
            "rules": describe_rules(loaded),
        }
        return dict(inspection)


def export(model: Path, *, sql: str, table: str, storage: dict[str, Any] | None = None) -> str:
    """One query that gives the rows of `table` with `outlier_score` and `is_outlier`, as `score` would.

    `sql` is "duckdb" or "postgresql". docs/guides/sql.md says which models it can serve.
    """
    from typicality.sql import export as exporting

    with start_job(Settings.parse("export", {"model": model, "storage": storage})) as job:
        return exporting.export(job, load_model(required(job, "model"), job.spread), sql, table)


def evaluate(
    scores: Path,
    *,
    label: str,
    by: str | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    storage: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Measure scores against a column that is true or 1 for outliers, overall and for each value of `by`.

    Gives ROC AUC and average precision, within 0.001 of scikit-learn's, and the curves. `by` defaults to the
    run's own. docs/reference/output.md describes each key.
    """
    from typicality.reporting import evaluate as evaluating

    options = {"input": scores, "scheduler": scheduler, "workers": workers, "storage": storage}
    with start_job(Settings.parse("evaluate", options)) as job:
        return dict(evaluating.evaluate(job, evaluating.Scores.open(job), label, by))


def report(
    scores: Path,
    *,
    out: Path,
    model: Path | None = None,
    label: str | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    storage: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write to `out` one self-contained HTML page about a folder of scores: what was flagged, and why.

    `model` defaults to the one that the run recorded. With `label`, the page also evaluates the scores.
    """
    from typicality.commands.report import write_report

    paths = {"input": scores, "out": out, "model": model}
    with start_job(
        Settings.parse("report", {**paths, "scheduler": scheduler, "workers": workers, "storage": storage})
    ) as job:
        return dict(write_report(job, label, overwrite=parse_option("overwrite", overwrite, "--overwrite")))
