"""A model in plain data, for `inspect` and the run record, and what is worth a warning about it."""

import re
from functools import partial
from typing import Any

import numpy as np

from typicality.christoffel.kernels.transforms import undo_transform
from typicality.detection.block import Key
from typicality.detection.scorer import Profile
from typicality.errors import listing
from typicality.model.model import Model
from typicality.records import GroupRecord, ModelRecord, RuleRecord
from typicality.tables.found import natural_order

_MOST_PROFILED = 1000


def group_order(key: Key) -> tuple[bool, list[Any]]:
    return key is None, natural_order(key)


def ordered_keys(model: Model) -> list[Key]:
    return sorted(model.summaries, key=group_order)


def describe(model: Model) -> ModelRecord:
    definition, profiles = model.definition, _profiles(model)
    variables, method = model.absorbing, model.method
    pairs = zip(variables.features, variables.transforms, strict=True)
    transform = {name: each for name, each in pairs if name not in variables.optional}
    return {
        "features": list(transform),
        "transform": transform,
        "columns": model.roles,
        "by": variables.by,
        "method": method.name,
        "degree": method.degree or max(profile.degree for profile in profiles.values()),
        "robust": method.robust,
        "window": definition.window,
        "rule": model.flagging.given(),
        "threshold": None if variables.by else model.thresholds.get(None),
        "rows_fitted": model.rows,
        "accuracy": _accuracy(list(profiles.values())),
        "groups": [_group(model, key, profiles.get(model.fit.served_by(key))) for key in ordered_keys(model)],
    }


def describe_rules(model: Model) -> list[RuleRecord]:
    if not model.method.reads_raw_tables:
        return []
    rulebook = model.learn_rules()
    return rulebook.records(rulebook.training_counts)


def _profiles(model: Model) -> dict[Key, Profile]:
    """Release 0.1.0 stored none. Of very many groups, only those that a run meets are factored to get one."""
    keys = list(model.detectors)
    if model.present is not None and len(keys) - len(model.fit.profiles.known) > _MOST_PROFILED:
        keys = [key for key in keys if key in model.present] or keys[:1]
    return model.fit.profiles.of(keys)


def _accuracy(profiles: list[Profile]) -> dict[str, Any]:
    """The worst case over groups. "exact" sorts before "fast"."""
    worst = {"route": min, "polynomials": max, "terms": max, "rank": min, "condition": max, "error_estimate": max}
    if len(profiles) == 1:
        return {name: value for name in worst if (value := getattr(profiles[0], name)) is not None}
    return {name: worst[name](getattr(profile, name) for profile in profiles) for name in _accuracy(profiles[:1])}


def _group(model: Model, key: Key, profile: Profile | None) -> GroupRecord:
    summary = model.summaries[key]
    return {
        "group": key,
        "rows_fitted": summary.rows,
        "rows_sampled": len(summary.sample),
        "degree": profile.degree if profile else None,
        "threshold": model.thresholds.get(model.fit.served_by(key)),
        "accuracy": _accuracy([profile]) if profile else None,
    }


def _where(model: Model, keys: list[Key]) -> str:
    by = model.definition.variables.by
    return f" for {by} = {group_listing(model, keys, 8)}" if by else ""


def group_listing(model: Model, keys: list[Key], most: int = 12) -> str:
    """A key of several columns has commas of its own."""
    return listing([f"({key})" for key in keys] if model.definition.variables.groups[1:] else keys, most)


def model_warnings(model: Model) -> list[str]:
    where = partial(_where, model)
    unscored = [key for key in ordered_keys(model) if model.fit.served_by(key) not in model.detectors]
    warnings = [f"too few rows to fit{where(unscored)}: such rows are left unscored."] if unscored else []
    return warnings + model.fit.warnings(model.definition.variables.features, where)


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
