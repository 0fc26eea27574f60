"""`merge`: one model from several that were fitted apart."""

import posixpath
from collections import defaultdict
from collections.abc import Sequence

from typicality.commands.destination import ModelSlot
from typicality.commands.result import Result, build_result
from typicality.commands.steps import required
from typicality.engine.job import Job
from typicality.engine.thresholds import set_thresholds
from typicality.errors import InputError
from typicality.model.absorb import absorb
from typicality.model.describe import model_warnings
from typicality.model.file import load_model
from typicality.model.model import Absorbed
from typicality.model.watch import Watch
from typicality.tables.digest import may_be_same, shortened


def merge(job: Job, sources: Sequence[str]) -> Result:
    place = required(job, "model")
    if len(sources) < 2:
        raise InputError("merge needs at least two models.")
    slot = ModelSlot(job, place)
    slot.require_free(job)
    models = [load_model(job.place(source)) for source in sources]
    shards: dict[str, Absorbed] = {}
    for source, each in zip(sources, models, strict=True):
        if each.definition != models[0].definition:
            raise InputError(
                f"{source} and {sources[0]} differ in method, features, transform, grouping, degree, --robust or "
                "window. Compare them with inspect."
            )
        known: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name, entry in shards.items():
            if entry.rows:
                known[posixpath.basename(name), shortened(entry.digest)].append(entry.digest)
        for name, entry in each.shards.items():
            namesakes = known[posixpath.basename(name), shortened(entry.digest)]
            if name in shards or any(may_be_same(entry.digest, digest) for digest in namesakes):
                raise InputError(f"{source} and another of the models both hold {name}, whose rows would count twice.")
        shards |= each.shards
    if job.settings.flagging.top:
        raise InputError("--top needs rows to rank, and merge reads none. Give it to score.")
    model = absorb(models[0].definition, models, {}, None, job.spread)
    model.watch = Watch.merge([each.watch for each in models])
    model.named = {key: name for each in models for key, name in each.named.items()}
    set_thresholds(job, model, job.settings.flagging if job.settings.flagging.given() else models[0].flagging, None)
    if any(each.rulebook for each in models):
        model.learn_rules()
    model.warnings = model_warnings(model)
    job.warn(*model.warnings)
    slot.save(model)
    return build_result(job, model, {"model": str(slot.place)})
