"""Outcomes that the owner of an unattended run must not miss: far too many flags, or many unscored rows."""

from collections import Counter
from math import sqrt

import numpy as np

from typicality.engine.counts import Counts
from typicality.engine.reading.blocks import Invalid, remedy_for_invalid
from typicality.errors import listing
from typicality.model.model import Model
from typicality.settings import Settings

_MOST_UNSCORED, _FEW_ROWS = 0.05, 5
#: "Far more" is so many times what the rule implies, and more than chance can give among few rows.
_TIMES_IMPLIED, _STANDARD_ERRORS = 3, 5


def cautions(settings: Settings, model: Model, counts: Counts) -> list[str]:
    found = [
        too_many_malformed(counts.malformed, counts.rows),
        _too_many_flags(settings, model, counts),
        _too_many_unscored(settings, model, counts),
    ]
    return [text for text in found if text]


def too_many_malformed(malformed: int, rows: int) -> str | None:
    if malformed <= max(_MOST_UNSCORED * rows, _FEW_ROWS):
        return None
    return (
        f"{malformed / rows:.1%} of the rows are malformed, so their cells are not used. In a CSV file, check that "
        "the writer quotes values that hold the delimiter, or give --csv-delimiter."
    )


def _too_many_flags(settings: Settings, model: Model, counts: Counts) -> str | None:
    scored, flagged, rule = +counts.scored, counts.flagged.total(), model.flagging
    if settings.flagging.top or settings.holds_back or flagged <= _STANDARD_ERRORS:
        return None
    if share := rule.contamination or rule.false_alarm:
        implied = share * scored.total()
    else:
        served = {key: model.fit.served_by(key) for key in scored}
        each = model.calibrations.of(dict.fromkeys(served.values()))
        implied = sum(scored[key] * each[own].chance_above(model.thresholds[own]) for key, own in served.items())
    if flagged <= max(_TIMES_IMPLIED * implied, implied + _STANDARD_ERRORS * sqrt(implied + 1)):
        return None
    problem = (
        f"{flagged / scored.total():.1%} of the scored rows are flagged, where the rule implies about "
        f"{100 * implied / scored.total():.2g}%."
    )
    blamed, lacking = _blamed(model, counts)
    if lacking.total() > blamed.total():
        name = lacking.most_common(1)[0][0]
        return (
            f'{problem} Most of them lack "{name}", and differ from the training rows that have it. '
            f"Fit a new model, on rows like these or with --exclude {name}."
        )
    name, count = blamed.most_common(1)[0]
    return (
        f'{problem} "{name}" is most to blame, for about {count / blamed.total():.0%} of them. Check that column. '
        f"If it has changed for good, fit a new model, on recent rows or with --exclude {name}."
    )


def most_to_blame(model: Model, counts: Counts) -> str | None:
    """The column behind most of the flagged rows."""
    blamed, lacking = _blamed(model, counts)
    return next((name for name, _ in (blamed + lacking).most_common(1)), None)


def _blamed(model: Model, counts: Counts) -> tuple[Counter[str], Counter[str]]:
    """Among the sampled flagged rows: the reasons of those that are complete, and what the others lack."""
    names, blamed, lacking = model.definition.variables.features, Counter[str](), Counter[str]()
    for _, key, values in counts.examples:
        x = np.array(values)[:, None]
        if not model.method.reads_raw_tables and len(missing := np.flatnonzero(~np.isfinite(x))):
            lacking.update(names[j] for j in missing)
        else:
            blamed[names[model.detectors[model.fit.served_by(key)].blame(x).argmax()]] += 1
    return blamed, lacking


def _too_many_unscored(settings: Settings, model: Model, counts: Counts) -> str | None:
    unscored = counts.rows - counts.scored.total() - counts.malformed
    if unscored <= _MOST_UNSCORED * counts.rows:
        return None
    problem = f"{unscored / counts.rows:.1%} of the rows have no score"
    if model.method.reads_raw_tables:
        used = [role["column"] for role in model.roles if role["used"]]
        return f"{problem}, as they have no value in any of {listing(used)}. Check for empty rows."
    if 2 * counts.without_model > unscored or not counts.invalid:
        return (
            f'{problem}, because their value of "{model.definition.variables.by}" had too few training rows or none. '
            "Absorb such rows with update, or give --by a coarser column."
        )
    remedy = remedy_for_invalid(counts.invalid)
    if not settings.writing.score_missing:
        remedy += " Or add --score-missing, to score such rows on the values that they have."
    return f"{problem}: {_worst(counts.invalid, counts.rows)}. {remedy}"


def unfitted(invalid: Invalid, skipped: int, rows: int) -> list[str]:
    """The same caution for a run that only fits."""
    if skipped <= _MOST_UNSCORED * rows or not invalid:
        return []
    problem = f"{skipped / rows:.1%} of the rows are not in the model: {_worst(invalid, rows)}."
    return [f"{problem} {remedy_for_invalid(invalid)}"]


def _worst(invalid: Invalid, rows: int) -> str:
    return listing(
        f'"{name}" is {cause.replace("_", " ")} in {count / rows:.1%}'
        for (name, cause), count in invalid.most_common(3)
    )
