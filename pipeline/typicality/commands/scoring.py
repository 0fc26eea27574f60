"""The step that scores a table and, if the call asks for that, finds its faults."""

from typicality.commands.destination import Scored
from typicality.commands.faults_output import FaultsOutput
from typicality.detection.method import Method
from typicality.engine.decide import TopThreshold
from typicality.engine.faults.fault_pass import FaultsWanted, score_and_check
from typicality.engine.job import Job
from typicality.engine.score_pass import Sink, score_table
from typicality.errors import InputError
from typicality.model.model import Model
from typicality.records import RunRecord
from typicality.tables.table import Table


def wants_faults(job: Job) -> bool:
    return job.settings.command == "scan" or bool(job.settings.checking.faults)


def require_rules(job: Job, method: Method) -> None:
    if wants_faults(job) and not method.reads_raw_tables:
        raise InputError(
            f"--faults needs a model of the local method, and this one is of the {method.name} method, "
            "which keeps no labels to learn rules from. Fit one with --method local."
        )


def score_and_find(
    job: Job,
    model: Model,
    table: Table,
    sink: Sink | None,
    top: TopThreshold | None,
    faults: FaultsOutput | None,
    *,
    was_fitted: bool,
) -> Scored:
    """`was_fitted` says that the model is of these very rows. Faults outside the output folder are committed here."""
    if not wants_faults(job):
        return Scored(*score_table(job, model, table, sink, top), [], RunRecord())
    wanted = FaultsWanted(faults.begin(table) if faults else None, job.fault_tables is not None, was_fitted)
    with job.timing("rules"):
        model.learn_rules()
    counts, parts, found = score_and_check(job, model, table, sink, top, wanted)
    if job.fault_tables is not None:
        job.fault_tables += found.tally.tables
    groups = found.tally.records()
    fields = RunRecord(
        fault_count=sum(group["count"] for group in groups),
        rows_with_faults=found.tally.rows,
        faults_dismissed=found.tally.dismissed,
        suspects_with_faults=sorted(found.tally.unusual_with_faults),
        fault_groups=groups,
        rules=found.rules,
        faults_path=str(faults.place) if faults else None,
    )
    return Scored(counts, parts, faults.commit(table, found.parts) if faults else [], fields)
