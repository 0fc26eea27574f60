"""The steps that several commands share."""

from typicality.engine.decide import TopThreshold
from typicality.engine.fit_pass import fit_table
from typicality.engine.job import Job
from typicality.engine.reading.blocks import Invalid
from typicality.engine.reading.features import LeftOut, define
from typicality.engine.reading.inputs import check_shards, require_rows
from typicality.engine.reading.limits import refuse_many_columns, refuse_many_features
from typicality.engine.thresholds import rank_top, set_first_thresholds, set_thresholds
from typicality.errors import InputError, listing
from typicality.model.definition import Definition
from typicality.model.describe import identifier_warnings, model_warnings
from typicality.model.model import Model
from typicality.progress import log
from typicality.tables.discover import list_inputs
from typicality.tables.found import Found
from typicality.tables.storage.place import Place
from typicality.tables.table import Table


def required(job: Job, name: str) -> Place:
    url = getattr(job.settings.paths, name)
    if url is None:
        raise InputError(f"{job.settings.command} needs --{name}.")
    return job.place(url)


def input_files(job: Job) -> list[Found]:
    inputs = list_inputs(job.settings.paths.input, job.settings.running.storage)
    job.warn(*inputs.warnings)
    return inputs.files


def prepare(job: Job, table: Table) -> tuple[Table, Definition, LeftOut]:
    """The usable shards of a table that is to be fitted, what to fit, and the columns left out."""
    require_rows(table)
    refuse_many_columns(job.settings, table)
    definition, left_out = define(job, table)
    refuse_many_features(len(definition.variables.features))
    table = check_shards(job, table, definition.variables)
    require_rows(table)
    return table, definition, left_out


def first_fit(job: Job, table: Table, definition: Definition) -> tuple[Model, Invalid]:
    raw = definition.method.reads_raw_tables  # It then chooses among the columns, once it has seen them.
    log.info("%s: %s", "columns" if raw else "features", listing(definition.variables.features))
    model, invalid = fit_table(job, table, definition, None)
    if not job.settings.flagging.top:
        set_first_thresholds(job, model, None if definition.window else table)
    model.warnings = model_warnings(model) + (
        identifier_warnings(model) if job.settings.fitting.features is None and not raw else []
    )
    return model, invalid


def apply_given_rule(job: Job, model: Model) -> None:
    """Let the call's rule replace a stored model's own."""
    flagging = job.settings.flagging
    if flagging.given() and flagging != model.flagging and not flagging.top:
        set_thresholds(job, model, flagging, None)


def warn_and_rank(job: Job, model: Model, table: Table) -> TopThreshold | None:
    """Repeat a model's warnings, and rank the table if the call flags a top N."""
    job.warn(*model.warnings)
    return rank_top(job, model, table, job.settings.flagging.top) if job.settings.flagging.top else None
