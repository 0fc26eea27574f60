"""`score`: apply a stored model."""

from typicality.commands.destination import Destination, refuse_existing
from typicality.commands.result import Result, build_result, reading_fields, scoring_fields
from typicality.commands.steps import apply_given_rule, input_files, required, warn_and_rank
from typicality.engine.job import Job
from typicality.engine.reading.inputs import check_shards, open_table, require_rows
from typicality.engine.score_pass import score_table
from typicality.engine.thresholds import focus
from typicality.model.file import load_model


def score(job: Job) -> Result:
    refuse_existing(job, required(job, "out"))
    place, files = required(job, "model"), input_files(job)
    model = load_model(place, job.spread)
    table = check_shards(job, open_table(job, files), model.scoring)
    if not table.shards:
        require_rows(table)
    destination = Destination(job, files, place)
    destination.begin(table, model.method, model.fingerprint())
    kept = load_model(place) if destination.model_name else None  # It must outlive the folder that it is in.
    focus(job, model, table)
    apply_given_rule(job, model)
    counts, parts = score_table(job, model, table, destination.sink, warn_and_rank(job, model, table))
    fields = reading_fields(job, model, table, counts.invalid) | scoring_fields(job, model, table, counts)
    result = build_result(job, model, {**fields, "model": str(place), "out": str(destination.place)})
    destination.commit(result, table, parts, kept, counts)
    destination.tidy()
    return result
