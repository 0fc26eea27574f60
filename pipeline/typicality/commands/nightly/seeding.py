"""A first history for a model that has none: the sizes of its shards, and an outline of its sample."""

import posixpath
from collections import defaultdict
from difflib import get_close_matches

import numpy as np

from typicality.batches import gauges
from typicality.batches.case import Case
from typicality.batches.gauges import Figure
from typicality.batches.history import Batch
from typicality.batches.judge import record
from typicality.batches.outline import ColumnOutline, Kind, Outline
from typicality.detection.sample import Sample
from typicality.model.model import Model
from typicality.model.window import date_in
from typicality.tables.found import natural_order

_SAMPLED_ROWS = 4096


def seed_history(model: Model, new: Batch) -> None:
    """The new batch shows whether a batch is a file or a folder."""
    history, shards = model.watch.history, defaultdict(list)
    for name in sorted(model.shards, key=natural_order):
        shards[posixpath.dirname(name) if new.is_folder else name].append(name)
    for path, names in list(shards.items())[-history.length :]:
        name = "/".join(path.split("/")[-1 - new.name.count("/") :])
        day, rows = date_in(name), sum(model.shards[each].rows for each in names)
        batch = Batch(name, day.toordinal() if day else None, names, rows, new.is_folder)
        history.add(record(Case(batch, history)))
    # Its other columns are taken to have always been there, but for one that may be a feature under a new name.
    features, names = model.definition.variables.features, new.outline.names if new.outline else []
    others = [name for name in names if name not in features]
    heirs = {heir for name in features if name not in names for heir in get_close_matches(name, others, 1)}
    history.names = [name for name in names if name not in heirs]
    if history.batches and model.summaries:
        history.add(_of_the_sample(model, history.batches[-1]))


def _of_the_sample(model: Model, latest: Batch) -> Batch:
    history, variables = model.watch.history, model.definition.variables
    x = Sample.union([summary.sample for summary in model.summaries.values()], _SAMPLED_ROWS).values
    unfitted = 0.0 if model.definition.window else max(1 - model.rows / max(model.positions, 1), 0.0)
    outline, missing = Outline(x.shape[1], list(variables.features)), {}
    for name, transform, values in zip(variables.features, variables.transforms, x, strict=True):
        present = values[np.isfinite(values)]
        missing[Figure(gauges.MISSING.name, name)] = max(1 - len(present) / max(len(values), 1), unfitted)
        if history.kinds.get(name) is Kind.NUMBER and transform == "none" and not variables.groups:
            outline.columns[name] = column = ColumnOutline("written numbers", len(values), len(values) - len(present))
            column.add_numbers(present)
    batch = Batch("the training rows", latest.day, [], outline.rows, latest.is_folder, True, outline=outline)
    record(Case(batch, history)).figures |= missing
    return batch
