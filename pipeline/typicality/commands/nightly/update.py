"""`update`: score the shards that a model has not seen, then absorb them."""

from typing import NamedTuple

from typicality.batches.history import Batch
from typicality.commands.destination import Destination, ModelSlot, Scored
from typicality.commands.faults_output import FaultsOutput, faults_output
from typicality.commands.fit import fit_into
from typicality.commands.nightly.checker import announce, as_the_model_knows, no_batch
from typicality.commands.nightly.holding import admit
from typicality.commands.nightly.retyping import with_the_outputs_times
from typicality.commands.nightly.taking_back import batches_named, without_batches
from typicality.commands.nightly.unchecked import require_features, warn_of_new_columns, without_held
from typicality.commands.result import Result, build_result, reading_fields, scoring_fields
from typicality.commands.scoring import require_rules, score_and_find
from typicality.commands.steps import (
    absorbing,
    apply_given_rule,
    first_fit,
    fit_recording,
    prepare,
    refitted,
    required,
    warn_and_rank,
)
from typicality.engine.counts import Counts
from typicality.engine.findings.gathering import Findings
from typicality.engine.fit_pass import fit_table
from typicality.engine.job import Job
from typicality.engine.reading.features import group_names, transforms_for
from typicality.engine.reading.inputs import check_shards, open_each, open_table
from typicality.engine.score_pass import score_table
from typicality.engine.thresholds import focus
from typicality.errors import InputError, listing
from typicality.model.file import load_model
from typicality.model.ledger import is_unchanged, reconcile
from typicality.model.lineage import Followed, follow, require_same_names
from typicality.model.model import Absorbed, Model
from typicality.progress import log
from typicality.records import RunRecord, UpdateRecord
from typicality.settings import flag_of
from typicality.tables.discover import list_inputs
from typicality.tables.found import Found
from typicality.tables.names import rejoined
from typicality.tables.shards import Shard
from typicality.tables.table import Table

#: The history keeps the latest runs, up to this many runs times groups.
_HISTORY_ENTRIES = 50_000


class _Scored(NamedTuple):
    fresh: Table  # the new shards that the output does not hold yet
    made: Scored  # of those


class _NewRows(NamedTuple):
    model: Model
    table: Table
    batches: list[Batch] | None  # None unless they were checked
    fields: RunRecord


class _Outputs(NamedTuple):
    destination: Destination | None
    faults: FaultsOutput | None


def update(job: Job) -> Result:
    place, paths = required(job, "model"), job.settings.paths
    inputs = list_inputs(paths.input, job.settings.running.storage, may_be_empty=True)
    files = inputs.files
    destination = Destination(job, files, place) if paths.out else None
    # The folder's lock covers a model that is yet to be made in it.
    slot = None if destination and destination.model_name and not place.exists() else ModelSlot(job, place)
    old = load_model(place, job.spread) if slot and slot.taken else None
    outputs = _Outputs(destination, faults_output(job, destination))
    if old:
        require_rules(job, old.method)
        _require_same_fitting(job, old)
    if job.settings.holding.take_back:
        old = _take_back(job, old, slot, files, outputs)
    followed = follow(inputs, old.shards if old else {}, destination.written if destination else [])
    job.warn(*inputs.warnings, *followed.warnings)
    is_followed = old is not None and not followed.ledger.items() <= old.shards.items()
    unread = [*(file for file in files if not file.logged), *followed.new]
    fields: RunRecord = {"model": str(place), "out": str(destination.place) if destination else None}
    batches, before = None, old and old.watch.header()
    if old:
        old, table, batches, said = _new_rows(job, unread, old, followed)
        table = with_the_outputs_times(job, old, table, destination.schema if destination else None)
        fields |= said
    else:
        table = open_table(job, unread, to_fit=True)
    if not table.rows:
        log.info("nothing new")
        if not old and job.settings.expecting.expect_batch:
            fields |= {"problems": (problems := no_batch(job)), "alert": True}
            announce(job, problems)
        elif not files and not job.settings.expecting.expect_batch:
            job.warn(f"there are no files in {listing(paths.input)}.")
        if old and batches:  # They are empty.
            old.shards |= {shard.file.identity: Absorbed.of(shard) for shard in table.shards}
        # The table's history that explains a compaction will expire.
        if old and slot and (is_followed or before != old.watch.header()):
            slot.save(old)
        if destination:
            destination.tidy()
        return build_result(job, old, {**fields, "shards_skipped": table.skipped})

    left_out = None
    if old:
        model, scored = _score_then_absorb(job, old, table, batches, outputs, fields)
    else:
        if outputs.faults:
            job.settings = job.settings.with_local_by_default()
        table, definition, left_out = prepare(job, table)
        require_rules(job, definition.method)
        if slot and not any(outputs):
            return fit_into(job, table, definition, left_out, slot)
        model, _ = first_fit(job, table, definition)
        model.shards |= followed.ledger
        scored = _score(job, model, table, outputs, fields, was_fitted=True)
    fields["alert"] = fields["alert"] or bool(fields.get("problems"))
    result = build_result(job, model, fields, left_out)
    model.history = _extended(old.history, result) if old else []

    # The output goes first. After a kill between the two, the rerun finds these shards in the output's
    # record, and absorbs them without writing them again.
    if destination and scored.made.parts:
        destination.commit(result, scored.fresh, scored.made, model)
    if slot and not (destination and scored.made.parts and destination.model_name):
        slot.save(model)
    if destination:
        destination.tidy()
    return result


def _take_back(job: Job, old: Model | None, slot: ModelSlot | None, files: list[Found], outputs: _Outputs) -> Model:
    """The output goes first here too, so that the same command finishes what a kill has cut short."""
    if not (old and slot):
        raise InputError(f"--take-back needs a model, and {job.settings.paths.model} does not exist.")
    if not (batches := batches_named(job, old, files)):
        return old
    model, paths = without_batches(job, old, batches, files), {name for batch in batches for name in batch.shards}
    if outputs.faults:
        outputs.faults.withdraw(paths | {str(file.place) for file in files if file.identity in paths})
    if outputs.destination:
        outputs.destination.withdraw(paths, sum(b.rows if b.scored is None else b.scored for b in batches) or None)
    slot.save(model)
    return model


def _new_rows(job: Job, files: list[Found], model: Model, followed: Followed) -> _NewRows:
    """The shards to absorb. If the call asks for checks, they are those of the batches that pass."""
    if job.settings.holds_back:
        shards, damaged = open_each(job, [file for file in files if not is_unchanged(file, model.shards)])
        damaged = [
            each
            for each in damaged
            if each.file.identity not in model.shards or not model.shards[each.file.identity].rows
        ]
        new, moved = _new_shards(job, files, shards, model, followed)
        model, table, batches, fields = admit(job, model, new, damaged)
        fields |= {"shards_moved": moved, "alert": bool(fields["problems"])}
        return _NewRows(model, check_shards(job, table, model.scoring), batches, fields)
    opened = open_table(job, [file for file in files if not is_unchanged(file, model.shards)])
    new, moved = _new_shards(job, files, opened.shards, model, followed)
    table = Table(as_the_model_knows(job, model, without_held(job, model, new)), opened.skipped)
    require_features(job, model, table)
    return _NewRows(model, check_shards(job, table, model.scoring), None, {"shards_moved": moved})


def _new_shards(
    job: Job, files: list[Found], opened: list[Shard], model: Model, followed: Followed
) -> tuple[list[Shard], dict[str, str]]:
    """A table's log has said which of its files are new. The others are known by their contents."""
    require_same_names(model, files, all_matter=bool(job.settings.paths.out))
    ledger = {name: entry for name, entry in model.shards.items() if name not in followed.ledger}
    new, moved, warnings = reconcile(
        ledger,
        job.input_places(),
        [file for file in files if not file.logged],
        [shard for shard in opened if not shard.file.logged],
        is_checked=job.settings.holds_back,
    )
    model.shards = ledger | followed.ledger
    job.warn(*warnings)
    return [*new, *(shard for shard in opened if shard.file.logged)], moved


def _score(job: Job, model: Model, table: Table, outputs: _Outputs, fields: RunRecord, *, was_fitted: bool) -> _Scored:
    """Score a table, staging the shards that are not in the output yet, and put the counts in `fields`."""
    (destination, faults), new = outputs, {shard.file.identity for shard in table.shards}
    absorbed = [entry.digest for name, entry in model.shards.items() if name not in new]
    fresh = Table(destination.unwritten(table, absorbed) if destination else [])
    to_write = set(fresh.shards)
    rest = Table([shard for shard in table.shards if shard not in to_write])
    sink = None
    if destination and fresh.rows:
        destination.begin(fresh, model.method, model.fingerprint())
        sink = destination.sink
    top = warn_and_rank(job, model, fresh if sink else rest)
    made = Scored(Counts(), [], [], RunRecord())
    if sink or not destination:  # Rows that the output already holds were checked by the run that wrote them.
        made = score_and_find(job, model, fresh if sink else rest, sink, top, faults, was_fitted=was_fitted)
    rest_counts = Counts()
    if destination and rest.rows:
        rest_counts, _ = score_table(job, model, rest, None, None if sink else top)
    if sink:  # And they were reported by it.
        rest_counts.findings = Findings()
    counts = Counts.total([made.counts, rest_counts])
    fields |= reading_fields(job, model, table, counts.invalid) | made.fields
    fields |= scoring_fields(job, model, fresh if sink else rest, counts)
    return _Scored(fresh, made)


def _score_then_absorb(
    job: Job, old: Model, table: Table, batches: list[Batch] | None, outputs: _Outputs, fields: RunRecord
) -> tuple[Model, _Scored]:
    """`batches` are those that a check has put into the history already."""
    old.present = None
    focus(job, old, table)
    apply_given_rule(job, old)
    rule = old.flagging  # A top N, which changes it next, is for this batch alone.
    scored = _score(job, old, table, outputs, fields, was_fitted=False)
    if batches is None:
        warn_of_new_columns(job, old, table)
        model, _ = fit_recording(job, table, old.definition, old, old.watch)
    else:
        how = absorbing(table, old.definition, old, batches, old.watch.history.batches, keeps_apart=True)
        model, _ = fit_table(job, table, old.definition, old, how)
    job.warn(*refitted(job, model, old, rule).warnings)
    changed = [
        f"{now['column']} ({was['role']}, now {now['role']})"
        for was, now in zip(old.roles, model.roles, strict=True)
        if was["role"] != now["role"]
    ]
    if changed and batches is not None:  # These batches are sound, and the change is clear.
        log.info("the new rows change how these columns are read: %s", listing(changed))
    elif changed:
        job.warn(
            f"the new rows change how these columns are read: {listing(changed)}. A fit with --roles fixes a role."
        )
    return model, scored


def _extended(history: list[UpdateRecord], result: Result) -> list[UpdateRecord]:
    entry = UpdateRecord(
        finished=result.finished,
        shards_read=result.shards_read,
        rows_read=result.rows_read,
        rows_scored=result.rows_scored,
        rows_flagged=result.rows_flagged,
        mean_score=result.mean_score,
        drift=result.drift,
    )
    return [*history, entry][-max(_HISTORY_ENTRIES // len(result.groups), 2) :]


def _require_same_fitting(job: Job, model: Model) -> None:
    fitting, definition = job.settings.fitting, model.definition
    variables = definition.variables
    excluded = set(map(str.casefold, rejoined(fitting.exclude, variables.features)))
    named = rejoined(fitting.features, variables.features) if fitting.features else variables.features
    features = [name for name in named if name.casefold() not in excluded and name not in model.watch.dropped]
    excluded |= set(map(str.casefold, model.watch.dropped))
    roles = {column.name.casefold(): column.role for column in model.method.columns if column.role}
    groups = group_names(fitting.by, variables.groups)
    pairs = {
        "method": (fitting.method, model.method.name),
        "features": (sorted(map(str.casefold, features)), sorted(map(str.casefold, variables.features))),
        "transform": (
            transforms_for(variables.features, fitting) if fitting.transform and not variables.raw else None,
            variables.transforms,
        ),
        "by": (",".join(groups).casefold() or None, variables.by and variables.by.casefold()),
        "roles": (
            fitting.roles and {k.casefold(): role for k, role in fitting.roles.items() if k.casefold() not in excluded},
            roles,
        ),
        "missing": (fitting.missing, variables.missing),
        "degree": (fitting.degree, definition.method.degree),
        "robust": (fitting.robust, definition.method.robust),
        "window": (fitting.window, definition.window),
        "window_by": (fitting.window_by, definition.window_by),
    }
    if not fitting.features and (used := [name for name in variables.features if name not in features]):
        raise InputError(
            f"--exclude names {listing(used)}, which the model was fitted with. Drop the option, or fit a new model."
        )
    for name, (asked, stored) in pairs.items():
        if asked is not None and asked != stored:
            raise InputError(
                f"{flag_of(name)} asks for {asked}, but the model was fitted with {stored}. "
                "Drop the option, or fit a new model."
            )
