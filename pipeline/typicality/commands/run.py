"""`run`: fit a model, then score the same rows."""

from collections.abc import Callable

from typicality.commands.destination import OWN_MODEL, Destination, ModelSlot, refuse_existing
from typicality.commands.result import Result, build_result, check_training_scores, reading_fields, scoring_fields
from typicality.commands.steps import first_fit, input_files, prepare, required, warn_and_rank
from typicality.engine.counts import Counts
from typicality.engine.job import Job
from typicality.engine.reading.inputs import open_table
from typicality.engine.score_pass import Sink, score_table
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
    slot = None if destination.model_name else ModelSlot(job, place)
    destination.begin(table, definition.method, None)
    model = destination.checkpoint()
    if slot:
        slot.require_free(job, own=model)
    if model is None:
        model, _ = first_fit(job, table, definition)
        destination.save_checkpoint(model)
    fields, counts, parts = _score_fitted(job, model, table, destination.sink)
    result = build_result(job, model, {**fields, "model": str(place), "out": str(destination.place)}, left_out)
    if slot:
        slot.save(model)
    destination.commit(result, table, parts, model, counts)
    if finish:
        finish(destination)
    destination.tidy()
    return result


def run_without_output(job: Job) -> Result:
    """Nothing is written but the model, if that is asked for, so there is nothing to resume."""
    table, definition, left_out = prepare(job, open_table(job, input_files(job), to_fit=True))
    slot = ModelSlot(job, job.place(job.settings.paths.model)) if job.settings.paths.model else None
    if slot:
        slot.require_free(job)
    model, _ = first_fit(job, table, definition)
    fields, _, _ = _score_fitted(job, model, table, None)
    if slot:
        slot.save(model)
    return build_result(job, model, {**fields, "model": str(slot.place) if slot else None}, left_out)


def _score_fitted(job: Job, model: Model, table: Table, sink: Sink | None) -> tuple[RunRecord, Counts, list[str]]:
    """Score the rows that were just fitted. Returns what a result says of them, their counts and the parts."""
    counts, parts = score_table(job, model, table, sink, warn_and_rank(job, model, table))
    fields = reading_fields(job, model, table, counts.invalid) | scoring_fields(job, model, table, counts)
    if not model.definition.window:
        check_training_scores(job, model, counts)
    return fields, counts, parts
