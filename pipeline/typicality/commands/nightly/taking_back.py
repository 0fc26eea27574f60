"""`update --take-back`: take absorbed batches out of the model, the output and the faults."""

import posixpath
from collections.abc import Sequence

from typicality.batches.case import ProblemKind
from typicality.batches.history import Batch
from typicality.commands.nightly.checker import as_the_model_knows
from typicality.commands.nightly.holding import is_called
from typicality.commands.steps import refitted
from typicality.engine.fit_pass import Absorbing, fit_table
from typicality.engine.job import Job
from typicality.engine.reading.inputs import open_table
from typicality.errors import InputError, did_you_mean, listing
from typicality.model import window
from typicality.model.ledger import AFRESH, is_unchanged
from typicality.model.model import Model
from typicality.model.watch import batches_of
from typicality.progress import log
from typicality.tables.found import Found
from typicality.tables.table import Table

_MESSAGE = "it was taken back."


def batches_named(job: Job, model: Model, files: Sequence[Found]) -> list[Batch]:
    """Those that the call names. One that is older than the history is known from the ledger."""
    history, batches = model.watch.history, []
    absorbed = [file for file in files if file.identity in model.shards]
    unchanged = {file.identity for file in absorbed if is_unchanged(file, model.shards)}
    for name in job.settings.holding.take_back:
        known = [batch for batch in history.batches if batch.shards and is_called(job, batch, name)]
        known += [
            each for each in history.batches if known and each.is_addition and each.name.startswith(f"{known[0].name}/")
        ]
        older = [
            *batches_of(absorbed, model.definition, type(history)()),
            *(Batch(posixpath.basename(path), None, [path], 0) for path in model.shards),
        ]
        known = known[-1:] if len({batch.name for batch in known}) < len(known) else known
        if known and known[0].is_replacement and unchanged.issuperset(known[0].shards):  # The call is being run again.
            log.info("%s has been replaced already. To take it back again, change or remove its file", name)
        elif found := known or [batch for batch in older if is_called(job, batch, name)][:1]:
            batches += [batch for batch in found if batch not in batches]
        elif not any(is_called(job, batch, name) for batch in history.held):
            hint = did_you_mean(name, [batch.name for batch in history.batches])
            raise InputError(f'--take-back names "{name}", and the model has absorbed no batch of that name.{hint}')
    return batches


def without_batches(job: Job, old: Model, batches: Sequence[Batch], files: Sequence[Found]) -> Model:
    """A summary cannot give rows back, so each period that held some is summarised again from its other shards."""
    history, gone = old.watch.history, {name for batch in batches for name in batch.shards}
    listed = {file.identity: file for file in files}
    periods = _periods(old, listed)
    if unknown := [name for name in gone if name not in periods and name in old.shards]:
        raise InputError(
            f"the window's period of {listing(unknown, 3)} is known only while the file is there. {AFRESH}"
        )
    touched = {periods[name] for name in gone if name in periods} & old.fit.periods.keys()
    others = [
        name for name, period in periods.items() if period in touched and name not in gone and old.shards[name].rows
    ]
    shards = open_table(job, [listed[name] for name in others if name in listed]).shards
    intact = {shard.file.identity for shard in shards if shard.digest == old.shards[shard.file.identity].digest}
    if lacking := [name for name in others if name not in intact]:
        raise InputError(
            f"{batches[0].name} is summed up with other batches, which must be read again to take it back, and the "
            f"input no longer has {listing(lacking, 3)} as it was. Restore that. {AFRESH}"
        )
    kept = {name: summary for name, summary in old.fit.periods.items() if name not in touched}
    if not kept and not shards:
        raise InputError(f"taking {batches[0].name} back would leave the model with no rows. {AFRESH}")
    old.watch.is_checked = True
    table = Table(as_the_model_knows(job, old, shards))
    model, _ = fit_table(job, table, old.definition, old, Absorbing(kept, periods))
    model.shards, model.history = {k: entry for k, entry in old.shards.items() if k not in gone}, old.history
    history.batches = [batch for batch in history.batches if gone.isdisjoint(batch.shards)]
    for batch in batches:
        log.info("%s is taken back", batch.name)
        batch.contents = [old.shards[name].digest for name in batch.shards if name in old.shards]
        batch.problems = [
            {"kind": ProblemKind.TAKEN_BACK.value, "column": None, "batch": batch.name, "message": _MESSAGE}
        ]
        batch.outline = None
        history.held.append(batch)
    return refitted(job, model, old)


def _periods(model: Model, listed: dict[str, Found]) -> dict[str, str]:
    """The period of each absorbed shard, as far as that is known."""
    recorded = {name: batch.period for batch in model.watch.history.batches for name in batch.shards}
    if not model.definition.window:
        return {
            name: period if (period := recorded.get(name, "")) in model.fit.periods else "" for name in model.shards
        }
    found = {name: window.period_of(listed[name], model.definition) for name in model.shards if name in listed}
    return found | {name: period for name, period in recorded.items() if period and name in model.shards}
