"""What an update that does not check its batches still says of them."""

import difflib
import shlex
from collections.abc import Sequence

from typicality.commands.nightly.holding import report_held
from typicality.engine.job import Job
from typicality.errors import InputError, listing
from typicality.model.model import Model
from typicality.tables.names import Names
from typicality.tables.schema import no_such_column, shard_fields
from typicality.tables.shards import Shard
from typicality.tables.table import Table


def without_held(job: Job, model: Model, shards: Sequence[Shard]) -> list[Shard]:
    """A batch that an earlier check has held back stays so until it changes."""
    if not model.watch.is_checked:
        return list(shards)
    history, digests = model.watch.history, {shard.file.identity: shard.digest for shard in shards}
    changed = [
        b for b in history.held if digests.keys() & b.shards and [digests.get(n) for n in b.shards] != b.contents
    ]
    history.held = [batch for batch in history.held if batch not in changed]
    waiting = [batch for batch in history.held if digests.keys() & batch.shards]
    report_held(job, waiting)
    held = {name for batch in waiting for name in batch.shards}
    return [shard for shard in shards if shard.file.identity not in held]


def _known(model: Model) -> Names:
    variables = model.definition.variables
    return Names([*model.watch.history.names, *variables.features, *variables.groups])


def require_features(job: Job, model: Model, table: Table) -> None:
    """Refuse a shard that lacks a feature, with a remedy that an update can carry out."""
    variables, seen, known = model.scoring, model.watch.history.names, _known(model)
    shards = [shard for shard in table.shards if shard.rows]
    for shard in [] if job.settings.reading.skip_bad_shards else {id(each.schema): each for each in shards}.values():
        fields = shard_fields(shard)
        if name := next(
            (name for name in variables.names if not fields.find(name) and name not in variables.groups), None
        ):
            new = [each for each in shard.schema.names if not known.match(each)]
            heir = next(iter(difflib.get_close_matches(name, new, 1) or (new if seen and len(new) == 1 else [])), None)
            guess = f'"{heir}" is new, so it was probably renamed. ' if heir else ""
            effect = f'read "{heir}" as "{name}"' if heir else "go on without the column"
            remedy = f"{guess}Fix the shard or, to {effect}, update with --accept {shlex.quote(str(shard))}."
            hint = " --skip-bad-shards would go on without it." if len(shards) > 1 else ""
            raise InputError(no_such_column(shard, name, fields.names, remedy + hint))


def warn_of_new_columns(job: Job, model: Model, table: Table) -> None:
    known = _known(model)
    added = [
        f'"{name}"' for name, each in table.columns.items() if each.partition_values is None and not known.match(name)
    ]
    if added and model.watch.history.names and not job.settings.fitting.features:
        job.warn(
            f"the new shards have a column that the model does not know: {listing(added)}. It is not scored until "
            "the model is fitted again, with run --overwrite on files that all have it. --check watches it meanwhile."
        )
