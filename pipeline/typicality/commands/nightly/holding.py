"""Which new batches an update lets in, which it holds back, and what accepting one changes."""

import posixpath
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from typicality.batches.case import ProblemKind
from typicality.batches.history import Batch
from typicality.batches.judge import unchecked
from typicality.batches.kinds.columns import changes
from typicality.commands.nightly.checker import Checker, announce
from typicality.commands.steps import refitted
from typicality.engine.batches.survey_pass import Delivery
from typicality.engine.job import Job
from typicality.errors import InputError, did_you_mean, listing
from typicality.model.model import Model
from typicality.model.periods import without_columns
from typicality.progress import log
from typicality.records import RunRecord
from typicality.tables.shards import Shard, Unreadable
from typicality.tables.table import Table


class Admission(NamedTuple):
    model: Model  # without any column that was accepted as gone
    table: Table  # of the batches that are let in
    batches: list[Batch]
    fields: RunRecord


def is_called(job: Job, batch: Batch, name: str) -> bool:
    """By its name, or by the path of its file or its folder."""
    if name.rstrip("/") == batch.name:
        return True
    path = str(job.place(name).resolved())
    return path in batch.shards or (batch.is_folder and {posixpath.dirname(each) for each in batch.shards} == {path})


def admit(job: Job, model: Model, shards: Sequence[Shard], damaged: Sequence[Unreadable]) -> Admission:
    model.watch.is_checked, history = True, model.watch.history
    notes, held = unchecked(history), {batch.name: batch for batch in history.held}
    deliveries = Checker(job, model).deliveries(shards, damaged)
    accepted = _accepted(job, model, deliveries)
    for name in accepted:
        model = _with_its_columns(job, model, name, shards, damaged)
    checker = Checker(job, model)
    deliveries = checker.deliveries(shards, damaged) if accepted else deliveries
    forgiven = {(each["kind"], each["column"]) for name in accepted if name in held for each in held[name].problems}

    def stays(batch: Batch) -> bool:
        """Until it changes, or all that is wrong with it has been accepted in another batch."""
        before = held.get(batch.name)
        if not before or batch.name in accepted or before.contents != batch.contents or before.shards != batch.shards:
            return False
        causes = {(each["kind"], each["column"]) for each in before.problems}
        return not causes <= forgiven or (ProblemKind.TAKEN_BACK, None) in causes

    fresh = [each for each in deliveries if not stays(each.batch)]
    # What is accepted is part of the past for the others that wait.
    fresh.sort(key=lambda each: each.batch.name not in accepted)
    checker.judge(fresh, accepted)
    passed = [each for each in fresh if not each.batch.problems or each.batch.name in accepted]
    if refused := next((each for each in passed if each.refusal), None):
        raise InputError(f"{refused.batch.name} cannot be accepted: {refused.refusal}")
    for batch in (each.batch for each in passed if each.batch.name in held and each.batch.name not in accepted):
        batch.is_replacement = held[batch.name].problems[0]["kind"] == ProblemKind.TAKEN_BACK
    _note_additions(job, passed)
    _advise_a_new_fit(job, model, [each.batch for each in passed])
    listed, judged = {each.batch.name for each in deliveries}, {each.batch.name for each in fresh}
    history.held = [
        *(
            batch
            for name, batch in held.items()
            if name not in judged and (name in listed or _is_elsewhere(job, batch))
        ),
        *(each.batch for each in fresh if each.batch.problems and each.batch.name not in accepted),
    ]
    for batch in history.held:
        batch.outline, batch.digests = None, []
    problems = [problem for batch in history.held for problem in batch.problems]
    problems += [] if job.settings.holding.take_back or accepted else checker.absence(fresh)
    report_held(job, history.held)
    announce(job, [problem for problem in problems if not problem["batch"]])
    fields = RunRecord(
        batches_checked=[each.batch.name for each in fresh],
        batches_held=[batch.name for batch in history.held],
        problems=problems,
        unchecked=notes,
    )
    admitted = sorted(passed, key=deliveries.index)
    return Admission(
        model, Table([s for each in admitted for s in each.table.shards]), [e.batch for e in admitted], fields
    )


def report_held(job: Job, held: Sequence[Batch]) -> None:
    for batch in held:
        is_readable = all(each["kind"] != ProblemKind.UNREADABLE for each in batch.problems)
        accepting = (
            f", remove it, or update with --accept {shlex.quote(batch.name)}" if is_readable else " or remove it"
        )
        announce(job, batch.problems, f" It is held back: correct it{accepting}.")


def _accepted(job: Job, model: Model, deliveries: Sequence[Delivery]) -> list[str]:
    """A batch that is in the model already may be named too, so that the command can be run again."""
    names = []
    for name in job.settings.holding.accept:
        found = [each.batch.name for each in deliveries if is_called(job, each.batch, name)]
        if not found and not any(is_called(job, batch, name) for batch in model.watch.history.batches):
            waiting = [each.batch.name for each in deliveries]
            hint = did_you_mean(name, waiting) or (f" It has {listing(waiting)}." if waiting else "")
            raise InputError(f'--accept names "{name}", and the input has no new or held batch of that name.{hint}')
        names += found
    return names


def _with_its_columns(
    job: Job, model: Model, name: str, shards: Sequence[Shard], damaged: Sequence[Unreadable]
) -> Model:
    """Take over an accepted batch's renames, and do without the features that it lacks."""
    checker, watch = Checker(job, model), model.watch
    (delivery,) = (each for each in checker.deliveries(shards, damaged) if each.batch.name == name)
    if not delivery.batch.rows:
        return model
    checker.read([delivery])
    renamed, lost, _ = changes(checker.case(delivery)) if delivery.batch.outline else ({}, [], [])
    for new, old in renamed.items():
        log.info('"%s" is read as "%s" from now on', new, old)
    watch.renamed |= renamed
    watch.dropped += lost
    variables = model.definition.variables
    if gone := [each for each in lost if each in (*variables.features, *variables.groups)]:
        log.info("the model does without %s from now on", listing(gone))
        return refitted(job, without_columns(model, gone, job.spread), model)
    return model


def _note_additions(job: Job, passed: Sequence[Delivery]) -> None:
    for delivery in passed:
        if any(problem["kind"] == ProblemKind.ADDED for problem in delivery.batch.problems):
            log.info("new columns are checked from now on, but they are scored only by a model that is fitted again")


def _advise_a_new_fit(job: Job, model: Model, passed: Sequence[Batch]) -> None:
    """After a change of unit, the model holds rows in both units."""
    for batch in passed:
        moved = [each["column"] for each in batch.problems if each["kind"] == ProblemKind.LEVEL]
        moved = [name for name in moved if name in model.definition.variables.features]
        if moved and batch.outline and 2 * batch.outline.flagged > (batch.outline.scored or 0):
            job.warn(
                f"most rows of {batch.name} are flagged, because the model knows {listing(moved)} at the earlier "
                "level. If the change lasts, later batches will be too, so fit a new model to those since the change."
            )


def _is_elsewhere(job: Job, batch: Batch) -> bool:
    """Whether a held batch is still there, although this call's input does not cover it."""
    places = [job.place(name) for name in batch.shards]
    is_covered = any(source.resolved().holds(places[0]) for source in job.input_places())
    return not is_covered and bool(job.input_places()) and any(place.exists() for place in places)
