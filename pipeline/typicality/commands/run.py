"""`run`: fit a model, then score the same rows."""

from collections.abc import Callable

from typicality.commands.destination import OWN_MODEL, Destination, ModelSlot, Scored, refuse_existing
from typicality.commands.faults_output import FaultsOutput, faults_output
from typicality.commands.result import Result, build_result, check_training_scores, reading_fields, scoring_fields
from typicality.commands.scoring import require_rules, score_and_find
from typicality.commands.steps import first_fit, input_files, prepare, required, warn_and_rank
from typicality.engine.job import Job
from typicality.engine.reading.inputs import open_table
from typicality.engine.score_pass import Sink
from typicality.model.model import Model
from typicality.records import RunRecord
from typicality.tables.table import Table


def run(job: Job, finish: Callable[[Destination], None] | None = None) -> Result:
    """`finish` may add to the output once it is committed. If it is cut short, the same call resumes the run."""
    refuse_existing(job, out := required(job, "out"))
    place = job.place(job.settings.paths.model) if job.settings.paths.model else out / OWN_MODEL
    files = input_files(job)
    table, definition, left_out = prepare(job, open_table(job, files, to_fit=True))
    destination = Destination(job, files, place)
    require_rules(job, definition.method)
    faults = faults_output(job, destination)
    slot = None if destination.model_name else ModelSlot(job, place)
    destination.begin(table, definition.method, None)
    model = destination.checkpoint()
    if slot:
        slot.require_free(job, own=model)
    if model is None:
        model, _ = first_fit(job, table, definition)
        destination.save_checkpoint(model)
    fields, scored = _score_fitted(job, model, table, destination.sink, faults)
    result = build_result(job, model, {**fields, "model": str(place), "out": str(destination.place)}, left_out)
    if slot:
        slot.save(model)
    destination.commit(result, table, scored, model)
    if finish:
        finish(destination)
    destination.tidy()
    return result


def run_without_output(job: Job) -> Result:
    """Nothing is written but the model and the faults, if they are asked for, so there is nothing to resume."""
    table, definition, left_out = prepare(job, open_table(job, input_files(job), to_fit=True))
    slot = ModelSlot(job, job.place(job.settings.paths.model)) if job.settings.paths.model else None
    if slot:
        slot.require_free(job)
    faults = faults_output(job, None)
    model, _ = first_fit(job, table, definition)
    fields, _ = _score_fitted(job, model, table, None, faults)
    if slot:
        slot.save(model)
    return build_result(job, model, {**fields, "model": str(slot.place) if slot else None}, left_out)


def _score_fitted(
    job: Job, model: Model, table: Table, sink: Sink | None, faults: FaultsOutput | None
) -> tuple[RunRecord, Scored]:
    """Score the rows that were just fitted. Returns what a result says of them too."""
    scored = score_and_find(job, model, table, sink, warn_and_rank(job, model, table), faults, was_fitted=True)
    fields = reading_fields(job, model, table, scored.counts.invalid) | scoring_fields(job, model, table, scored.counts)
    if not model.definition.window:
        check_training_scores(job, model, scored.counts)
    return fields | scored.fields, scored
