"""`update`: score the shards that a model has not seen, then absorb them."""

from typing import Any

from typicality.engine import commands
from typicality.engine.describe import model_warnings
from typicality.engine.destination import Destination, ModelSlot
from typicality.engine.fit import fit_table, transforms_for
from typicality.engine.job import Job
from typicality.engine.ledger import unseen_shards
from typicality.engine.model import Model
from typicality.engine.modelfile import load_model
from typicality.engine.result import Result, conclude, reading_fields, scoring_fields
from typicality.engine.rules import settle
from typicality.engine.score import score_table
from typicality.engine.table import Table, check_shards, open_table
from typicality.engine.verdicts import Tally
from typicality.errors import InputError
from typicality.progress import log
from typicality.settings import flag_of
from typicality.tables.discover import discover

#: The history keeps the latest runs, up to this many runs times groups.
_HISTORY_ENTRIES = 50_000


def update(job: Job) -> Result:
    """The output is committed before the model. After a kill between the two, the rerun finds the shards
    in the output's record, so it absorbs them without writing them again."""
    place, paths = commands.required(job, "model"), job.settings.paths
    files = discover(paths.input, job.settings.running.storage, may_be_empty=True)
    destination = Destination(job, files, place) if paths.out else None
    # The folder's lock covers a model that is yet to be made in it.
    slot = None if destination and destination.model_name and not place.exists() else ModelSlot(job, place)
    old = load_model(place) if slot and slot.taken else None
    if old:
        _require_same_fitting(job, old)
        variables = old.definition.variables
        table = check_shards(job, unseen_shards(job, files, old.shards), variables.features, variables.by)
    else:
        table = open_table(job, files)
    where: dict[str, Any] = {"model": str(place), "out": destination and str(destination.place)}
    if not table.rows:
        log.info("nothing new")
        if destination:
            destination.tidy()
        return conclude(job, old, shards_skipped=table.skipped, **where)
    if old is None:
        table, definition, left_out = commands.prepare(job, table)
        if slot and not destination:
            return commands.fit_into(job, table, definition, left_out, slot)
        model, _ = commands.first_fit(job, table, definition)
        where["left_out"] = left_out
    judge = old or model

    written = destination.written_shards() if destination else {}
    fresh = Table([s for s in table.shards if s.file.identity not in written]) if destination else Table([])
    stale = Table([s for s in table.shards if not destination or s.file.identity in written])
    if destination and fresh.rows:
        destination.begin(fresh, commands.identity_of(judge))
    flagging, rule = job.settings.flagging, judge.flagging
    if old and flagging.given() and flagging != rule and not flagging.top:
        settle(job, old, rule := flagging, None)
    top = commands.adopt(job, judge, fresh if fresh.rows else stale)
    tally, parts = (
        score_table(job, judge, fresh, destination.sink, top) if destination and fresh.rows else (Tally(), [])
    )
    appended = tally
    if stale.rows:
        tally = Tally.total([tally, score_table(job, judge, stale, None, None if fresh.rows else top)[0]])
    fields = reading_fields(job, table, tally.invalid) | scoring_fields(job, judge, tally) | where

    if old:
        model, _ = fit_table(job, table, old.definition, old)
        settle(job, model, rule, None)
        model.warnings = model_warnings(model)
        for warning in model.warnings:
            job.warn(warning)
    result = conclude(job, model, **fields)
    if old:
        model.history = _extended(old.history, result)
    if destination and fresh.rows:
        destination.commit(result, fresh, parts, model, appended)
    if slot and not (destination and destination.model_name and fresh.rows):
        slot.save(model)
    if destination:
        destination.tidy()
    return result


def _extended(history: list[dict[str, Any]], result: Result) -> list[dict[str, Any]]:
    names = ("finished", "shards_read", "rows_read", "rows_scored", "rows_flagged", "mean_score", "drift")
    entry = {name: getattr(result, name) for name in names}
    return [*history, entry][-max(_HISTORY_ENTRIES // len(result.groups), 2) :]


def _require_same_fitting(job: Job, model: Model) -> None:
    fitting, definition = job.settings.fitting, model.definition
    variables = definition.variables
    excluded = {name.casefold() for name in fitting.exclude}
    features = [name for name in fitting.features or variables.features if name.casefold() not in excluded]
    pairs = {
        "features": (sorted(map(str.casefold, features)), sorted(map(str.casefold, variables.features))),
        "transform": (
            fitting.transform and transforms_for(variables.features, fitting),
            variables.transforms,
        ),
        "by": (fitting.by and fitting.by.casefold(), variables.by and variables.by.casefold()),
        "degree": (fitting.degree, definition.recipe.degree),
        "robust": (fitting.robust, definition.recipe.robust),
        "window": (fitting.window, definition.window),
        "window_by": (fitting.window_by, definition.window_by),
    }
    for name, (asked, stored) in pairs.items():
        if asked is not None and asked != stored:
            raise InputError(
                f"{flag_of(name)} asks for {asked}, but the model was fitted with {stored}. "
                "Drop the option, or fit a new model."
            )
