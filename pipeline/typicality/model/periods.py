"""Change a model's summaries: keep batches apart, so that they can be taken back, or drop a column."""

from collections.abc import Collection
from dataclasses import replace

from typicality.batches.history import RECENT
from typicality.detection.pergroup import Spread
from typicality.detection.summary import Periods
from typicality.errors import InputError, listing
from typicality.model.absorb import absorb
from typicality.model.definition import Definition
from typicality.model.model import Model

#: The summaries that are kept apart may take about so much room.
_APART_BYTES = 2**26


def batches_apart(definition: Definition, groups: int) -> int:
    """How many of the latest batches get a period of their own. A window has periods already."""
    return 0 if definition.window else min(RECENT, _APART_BYTES // (max(groups, 1) * definition.method.group_bytes))


def folded(model: Model, apart: Collection[str]) -> Periods:
    """The model's periods, with all but those `apart` made one. Each keeps four times its due of the sample."""
    periods, method = model.fit.periods, model.method
    if model.definition.window or periods.keys() <= {""}:
        return periods
    rest = [each for name, each in periods.items() if name not in apart]
    rows = {name: sum(group.rows for group in each.groups.values()) for name, each in periods.items()}
    total = max(sum(rows.values()), 1)
    kept = {name: method.merge([periods[name]], min(1, 4 * rows[name] / total)) for name in periods if name in apart}
    return ({"": method.merge(rest)} if rest else {}) | kept


def without_columns(model: Model, names: Collection[str], spread: Spread) -> Model:
    """The model of the same rows in its other columns, with no read and no thresholds yet."""
    variables = model.definition.variables
    kept = [j for j, name in enumerate(variables.features) if name not in names]
    if not kept or set(names) & set(variables.groups):
        raise InputError(f"the model cannot do without {listing(names)}. Correct the batch, or fit a new model.")
    method = model.method.narrowed(kept)
    narrower = replace(
        variables,
        features=tuple(variables.features[j] for j in kept),
        transforms=tuple(variables.transforms[j] for j in kept),
        raw=method.columns,
    )
    periods = {name: method.narrow(summary, kept) for name, summary in model.fit.periods.items()}
    fitted = absorb(replace(model.definition, variables=narrower, method=method), [], periods, None, spread)
    return replace(model, definition=fitted.definition, fit=fitted.fit, thresholds={}, rulebook=None)
