"""A model in plain data, for `inspect` and the run record, and what is worth a warning about it."""

import re
from functools import partial
from typing import Any

import numpy as np

from typicality.engine.model import Model
from typicality.engine.verdicts import Tally
from typicality.errors import listing
from typicality.maths.detector import Detector
from typicality.maths.factor import PROMISE
from typicality.maths.precise import PreciseFactor
from typicality.maths.recipe import EXACT_TERMS
from typicality.maths.summary import Key
from typicality.maths.transforms import undo_transform
from typicality.tables.discover import natural_order


def ordered_keys(model: Model) -> list[Key]:
    return sorted(model.summaries, key=lambda key: (key is None, natural_order(key)))


def describe(model: Model) -> dict[str, Any]:
    definition, detectors = model.definition, list(model.detectors.values())
    variables, recipe = definition.variables, definition.recipe
    return {
        "features": list(variables.features),
        "transform": dict(zip(variables.features, variables.transforms, strict=True)),
        "by": variables.by,
        "method": "polynomial" if recipe.degree else "ensemble",
        "degree": recipe.degree or max(detector.degree for detector in detectors),
        "robust": recipe.robust,
        "window": definition.window,
        "rule": model.flagging.given(),
        "threshold": None if variables.by else model.thresholds.get(None),
        "rows_fitted": sum(summary.rows for summary in model.summaries.values()),
        "accuracy": _accuracy(detectors),
        "groups": [_group(model, key) for key in ordered_keys(model)],
    }


def _accuracy(detectors: list[Detector]) -> dict[str, Any]:
    """The worst case over groups and polynomials."""
    factors = [term.factor for detector in detectors for term in detector.terms]
    return {
        "route": "exact" if any(isinstance(factor, PreciseFactor) for factor in factors) else "fast",
        "polynomials": max(len(detector.terms) for detector in detectors),
        "terms": max(sum(term.factor.basis.size for term in detector.terms) for detector in detectors),
        "rank": min(sum(term.factor.rank for term in detector.terms) for detector in detectors),
        "condition": 10 ** min(max(float(factor.log_condition) for factor in factors), 300),
        "error_estimate": max(float(factor.error) for factor in factors),
    }


def _group(model: Model, key: Key) -> dict[str, Any]:
    summary, detector = model.summaries[key], model.detectors.get(key)
    return {
        "group": key,
        "rows_fitted": summary.rows,
        "rows_sampled": len(summary.sample),
        "degree": detector and detector.degree,
        "threshold": model.thresholds.get(key),
        "accuracy": detector and _accuracy([detector]),
    }


def drift(model: Model, tally: Tally) -> list[dict[str, Any]]:
    """How some scored rows compare with the training rows, group by group."""
    return [
        {
            "group": key,
            "rows_scored": tally.scored[key],
            "rows_flagged": tally.flagged[key],
            "flagged_share": tally.flagged[key] / tally.scored[key],
            "mean_score": tally.mean_score([key]),
            "expected_mean_score": model.expected_mean(key),
        }
        for key in ordered_keys(model)
        if tally.scored[key]
    ]


def _where(model: Model, keys: list[Key]) -> str:
    by = model.definition.variables.by
    return f" for {by} = {listing(keys, 8)}" if by else ""


def model_warnings(model: Model) -> list[str]:
    variables, asked = model.definition.variables, model.definition.recipe.degree
    detectors, warnings, where = model.detectors, [], partial(_where, model)
    if unscored := [key for key in ordered_keys(model) if key not in detectors]:
        warnings.append(f"too few rows to fit{where(unscored)}: such rows are left unscored.")
    for degree in range(1, asked or 1):
        if lowered := [key for key, detector in detectors.items() if detector.degree == degree]:
            warnings.append(f"too few rows for degree {asked}{where(lowered)}: degree {degree} is used there.")
    relations: dict[tuple[int, ...], dict[Key, None]] = {}
    for key, detector in detectors.items():
        for columns in detector.related_columns():
            relations.setdefault(columns, {})[key] = None
    if relations:
        named = [
            " & ".join(variables.features[j] for j in columns) + where(list(keys))
            for columns, keys in relations.items()
        ]
        warnings.append(
            f"the moment matrix is singular: every training row obeys a polynomial relation in {listing(named, 8)} "
            "(a constant, few distinct values, or a column computed from others). Scores use the independent "
            "terms, and a row that breaks a relation scores above every training row."
        )
    discrete = [variables.features[columns[0]] for columns in relations if len(columns) == 1]
    if discrete and model.definition.recipe.robust:
        warnings.append(
            f"--robust treats a rare value of {listing(discrete)} as a cluster of outliers. If these are ordinary "
            "categories, use --by or --exclude."
        )
    return warnings + accuracy_warnings(model)


def accuracy_warnings(model: Model) -> list[str]:
    errors = {key: detector.error for key, detector in model.detectors.items() if detector.error > PROMISE}
    if not errors:
        return []
    if any(view.size > EXACT_TERMS for view in model.definition.recipe.views):
        cause = f"exact sums stop at {EXACT_TERMS:,} terms. Lower --degree, use --transform log or drop a feature"
    else:
        cause = "its stored part was summed in double precision. Fit again from all the rows"
    return [
        f"scores may be off by a relative {max(errors.values()):.0e}{_where(model, list(errors))}: "
        f"the moment matrix is badly conditioned, and {cause}."
    ]


def identifier_warnings(model: Model) -> list[str]:
    """Features whose sampled values are whole, all different, and either dense or named like an id."""
    variables, warnings = model.definition.variables, []
    sample = np.concatenate([s.sample.values[:, :2000] for s in model.summaries.values()], axis=1)
    for name, transform, values in zip(variables.features, variables.transforms, sample, strict=True):
        values = undo_transform(transform, values)
        if len(values) < 20 or not np.allclose(values, values.round(), rtol=1e-12, atol=1e-9):
            continue
        named = re.search(r"(^|[\W_])(?i:id|key|index|idx|row|uid)$|[a-z]I[dD]$", name)
        dense = values.max() / 2 - values.min() / 2 <= model.positions
        if len(np.unique(values)) == len(values) and (named or dense):
            warnings.append(
                f'"{name}" looks like a row counter or an id, and is used as a feature. Try --exclude {name}.'
            )
    return warnings
