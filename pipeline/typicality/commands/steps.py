"""The steps that several commands share."""

from typicality.batches.history import Batch
from typicality.engine.batches.recording import Recorder
from typicality.engine.decide import TopThreshold
from typicality.engine.fit_pass import Absorbing, fit_table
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
from typicality.model.periods import batches_apart, folded
from typicality.model.watch import Watch
from typicality.model.window import period_of
from typicality.progress import log
from typicality.settings import Flagging
from typicality.tables.discover import list_inputs
from typicality.tables.found import Found
from typicality.tables.names import rejoined
from typicality.tables.storage.place import Place
from typicality.tables.table import Table

#: Before a first fit, the room for summaries is shared as if among so many groups.
_UNKNOWN_GROUPS = 200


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
    model, invalid = _fit_and_record(job, table, definition)
    if not job.settings.flagging.top:
        set_first_thresholds(job, model, None if definition.window else table)
    model.warnings = model_warnings(model) + (
        identifier_warnings(model) if job.settings.fitting.features is None and not raw else []
    )
    return model, invalid


def _fit_and_record(job: Job, table: Table, definition: Definition) -> tuple[Model, Invalid]:
    if job.settings.command == "scan" and not (job.settings.paths.model or job.settings.paths.out):
        return fit_table(job, table, definition, None)
    watch = Watch(job.settings.holds_back)
    model, invalid = fit_recording(job, table, definition, None, watch)
    model.watch = watch
    return model, invalid


def fit_recording(
    job: Job, table: Table, definition: Definition, earlier: Model | None, watch: Watch
) -> tuple[Model, Invalid]:
    """Fit a table, and add its batches to the history as they are."""
    fitting = job.settings.fitting
    excluded = rejoined(fitting.exclude, table.columns)
    recorder = Recorder.of(
        table, definition, watch.history, excluded, is_asked=watch.is_checked, may_widen=not fitting.features
    )
    batches = [batch for batch, _ in recorder.deliveries]
    how = absorbing(
        table, definition, earlier, batches, [*watch.history.batches, *batches], keeps_apart=watch.is_checked
    )
    try:
        return fit_table(job, table, definition, earlier, how._replace(recorder=recorder))
    except InputError:
        if not recorder.is_reading_more:
            raise
    recorder.reads_all = False  # A column that the fit does not need must not stop it.
    return fit_table(job, table, definition, earlier, how._replace(recorder=recorder))


def absorbing(
    table: Table,
    definition: Definition,
    earlier: Model | None,
    new: list[Batch],
    every: list[Batch],
    *,
    keeps_apart: bool,
) -> Absorbing:
    """Give each new batch its period. The latest of `every` stay apart, so that they can be taken back."""
    groups = len(earlier.summaries) if earlier else _UNKNOWN_GROUPS if definition.variables.groups else 1
    most = batches_apart(definition, groups) if keeps_apart else 0
    latest, files = every[-most:] if most else [], {shard.file.identity: shard.file for shard in table.shards}
    for batch in new:
        if definition.window:
            batch.period = period_of(files[batch.shards[0]], definition) if batch.rows else ""
        elif any(batch is each for each in latest):
            batch.period = f"batch {batch.shards[0]}"
    stored = folded(earlier, {batch.period for batch in latest if batch.period}) if earlier else None
    return Absorbing(stored, {} if definition.window else {name: b.period for b in new for name in b.shards})


def refitted(job: Job, model: Model, old: Model, rule: Flagging | None = None) -> Model:
    """Give a new fit all else that the old model had."""
    if old.watch.is_checked:
        model.fit.keep_roles(old.fit)
    if old.rulebook:
        model.learn_rules()
    set_thresholds(job, model, rule or old.flagging, None)
    model.warnings = model_warnings(model)
    return model


def apply_given_rule(job: Job, model: Model) -> None:
    """Let the call's rule replace a stored model's own."""
    flagging = job.settings.flagging
    if flagging.given() and flagging != model.flagging and not flagging.top:
        set_thresholds(job, model, flagging, None)


def warn_and_rank(job: Job, model: Model, table: Table) -> TopThreshold | None:
    """Repeat a model's warnings, and rank the table if the call flags a top N."""
    job.warn(*model.warnings)
    return rank_top(job, model, table, job.settings.flagging.top) if job.settings.flagging.top else None
