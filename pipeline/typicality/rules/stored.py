"""Rules in a model file. A rule is stored as its fields, so their names and its class's are part of model format 3."""

import dataclasses
import math
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from typicality.detection.archive import Reader, Writer
from typicality.detection.method import Fit
from typicality.rules.column import Column
from typicality.rules.rulebook import RULES, Rulebook
from typicality.rules.training import columns_of, witnesses

FORMAT = 3


def write_rules(rulebook: Rulebook, writer: Writer) -> dict[str, Any]:
    entries = [
        {"rule": type(rule).__name__, "fields": _encoded(rule, writer), "counts": writer.put_raw(counts)}
        for rule, counts in zip(rulebook.rules, rulebook.counts, strict=True)
    ]
    return {"complete": rulebook.complete, "rules": entries}


def read_rules(data: dict[str, Any], reader: Reader, fit: Fit, by: str | None) -> Rulebook:
    classes, columns = {kind.__name__: kind for kind in RULES}, columns_of(fit, by)
    rules, counts = [], []
    for entry in data["rules"]:
        rules.append(_decoded(classes[entry["rule"]], entry["fields"], reader, columns))
        counts.append(reader.raw(*entry["counts"]))
    return Rulebook(columns, rules, counts, bool(data["complete"]), witnesses(fit))


def _field_names(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _encoded(value: Any, writer: Writer) -> Any:
    if isinstance(value, Column):
        return value.index
    if isinstance(value, np.ndarray):
        return writer.put_raw(value)
    if names := _field_names(type(value)):
        return {name: _encoded(getattr(value, name), writer) for name in names}
    if isinstance(value, list):
        return [_encoded(each, writer) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _decoded(kind: Any, data: Any, reader: Reader, columns: list[Column]) -> Any:
    if isinstance(kind, UnionType) or type(None) in get_args(kind):
        return None if data is None else _decoded(get_args(kind)[0], data, reader, columns)
    if kind is Column:
        return columns[data]
    if get_origin(kind) is list:
        return [_decoded(get_args(kind)[0], each, reader, columns) for each in data]
    if kind in (bool, int, float, str):
        return kind(data)
    if names := _field_names(kind):
        types = get_type_hints(kind)
        return kind(*(_decoded(types[name], data[name], reader, columns) for name in names))
    return reader.raw(*data)
