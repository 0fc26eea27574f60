"""`score`: apply a stored model."""

from typicality.commands.destination import Destination, refuse_existing
from typicality.commands.faults_output import faults_output
from typicality.commands.result import Result, build_result, reading_fields, scoring_fields
from typicality.commands.scoring import require_rules, score_and_find
from typicality.commands.steps import apply_given_rule, input_files, required, warn_and_rank
from typicality.engine.job import Job
from typicality.engine.reading.inputs import check_shards, open_table, require_rows
from typicality.engine.thresholds import focus
from typicality.model.file import load_model


def score(job: Job) -> Result:
    paths = job.settings.paths
    if paths.out or not job.settings.checking.faults:
        refuse_existing(job, required(job, "out"))
    place, files = required(job, "model"), input_files(job)
    model = load_model(place, job.spread)
    require_rules(job, model.method)
    table = check_shards(job, open_table(job, files), model.scoring)
    if not table.shards:
        require_rows(table)
    destination = Destination(job, files, place) if paths.out else None
    faults, kept = faults_output(job, destination), None
    if destination:
        destination.begin(table, model.method, model.fingerprint())
        kept = load_model(place) if destination.model_name else None  # It must outlive the folder that it is in.
    focus(job, model, table)
    apply_given_rule(job, model)
    sink, top = destination.sink if destination else None, warn_and_rank(job, model, table)
    scored = score_and_find(job, model, table, sink, top, faults, was_fitted=False)
    fields = reading_fields(job, model, table, scored.counts.invalid) | scoring_fields(job, model, table, scored.counts)
    out = str(destination.place) if destination else None
    result = build_result(job, model, {**fields, **scored.fields, "model": str(place), "out": out})
    if destination:
        destination.commit(result, table, scored, kept)
        destination.tidy()
    return result
