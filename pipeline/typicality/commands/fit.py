"""`fit`: one read, and a model file."""

from typicality.commands.cautions import too_many_malformed, unfitted
from typicality.commands.destination import ModelSlot
from typicality.commands.result import Result, build_result, reading_fields
from typicality.commands.steps import first_fit, input_files, prepare, required, warn_and_rank
from typicality.engine.job import Job
from typicality.engine.reading.features import LeftOut
from typicality.engine.reading.inputs import open_table
from typicality.model.definition import Definition
from typicality.tables.table import Table


def fit(job: Job) -> Result:
    place = required(job, "model")
    table, definition, left_out = prepare(job, open_table(job, input_files(job), to_fit=True))
    slot = ModelSlot(job, place)
    slot.require_free(job)
    return fit_into(job, table, definition, left_out, slot)


def fit_into(job: Job, table: Table, definition: Definition, left_out: LeftOut, slot: ModelSlot) -> Result:
    model, invalid = first_fit(job, table, definition)
    warn_and_rank(job, model, table)
    fields = reading_fields(job, model, table, invalid)
    slot.save(model)
    skipped = table.rows - model.rows
    fields["cautions"] = unfitted(invalid, skipped - table.malformed, table.rows)
    if caution := too_many_malformed(table.malformed, table.rows):
        fields["cautions"].insert(0, caution)
    job.warn(*fields["cautions"])
    return build_result(job, model, {**fields, "rows_skipped": skipped, "model": str(slot.place)}, left_out)
