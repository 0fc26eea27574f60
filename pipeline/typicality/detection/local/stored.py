"""A local model in its file: the summaries, for updates, and all that was fitted from them.

See docs/reference/model.md.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from typicality.columns.census import Census, Labels
from typicality.columns.feature import Feature, Notation
from typicality.columns.words import MOST_CODES
from typicality.detection.archive import Reader, Writer
from typicality.detection.block import Key
from typicality.detection.local.layout import Layout
from typicality.detection.summary import Periods, Summary, TableSummary, Weight

Arrays = Mapping[str, np.ndarray]


def write_fit(
    columns: Sequence[Feature], periods: Periods, layout: Layout, fitted: Mapping[Key, Arrays], writer: Writer
) -> dict[str, Any]:
    return {
        "columns": list(map(_feature_entry, columns)),
        "periods": [{"period": period, **_write_table(table, writer)} for period, table in periods.items()],
        "layout": layout.to_json(),
        "fitted": [
            [key, {name: writer.put_raw(each) for name, each in arrays.items()}] for key, arrays in fitted.items()
        ],
    }


def format_of(columns: Sequence[Feature], layout: Layout) -> int:
    """The oldest format that can hold a fit."""
    has_notation = any(feature.notation for feature in columns)
    has_words = any(column.words for column in layout.columns)
    return 3 if has_notation or has_words or any(term.days for term in layout.terms) else 2


def _feature_entry(feature: Feature) -> list[Any]:
    entry: list[Any] = [feature.name, feature.kind, feature.role, feature.named, feature.floating, feature.zoned]
    return [*entry, feature.notation] if feature.notation else entry


def read_features(header: dict[str, Any]) -> tuple[Feature, ...]:
    return tuple(
        Feature(name, kind, role, named, floating, zoned, Notation(*notation[0]) if notation else None)
        for name, kind, role, named, floating, zoned, *notation in header["columns"]
    )


def _commonest_words(words: Labels) -> list[Any]:
    """Only a word that many rows share needs its text. A few more are kept, as they may yet become common."""
    kept = np.sort(np.argsort(-words.counts, kind="stable")[: 2 * MOST_CODES]).tolist()
    return [words.values[kept].tolist(), words.counts[kept].tolist(), [words.texts[k] for k in kept]]


def _write_table(table: TableSummary, writer: Writer) -> dict[str, Any]:
    census = table.extra
    writer.put(census.low, census.high, census.missing)
    for labels in census.labels.values():
        writer.put(labels.values, labels.counts)
    return {
        "labels": [[j, labels.complete, labels.texts] for j, labels in census.labels.items()],
        "words": [[j, *_commonest_words(words)] for j, words in census.words.items()],
        "groups": [
            {"group": key, "rows": summary.rows, "weight": summary.weight, **writer.put_sample(summary.sample)}
            for key, summary in table.groups.items()
        ],
    }


def read_periods(header: dict[str, Any], reader: Reader, features: int) -> Periods:
    periods = {}
    for entry in header["periods"]:
        low, high, missing = reader.floats(3, features)
        labels = {
            int(j): Labels(reader.floats(len(texts)), reader.floats(len(texts)), texts, complete)
            for j, complete, texts in entry["labels"]
        }
        groups = {
            each["group"]: Summary(int(each["rows"]), (Weight(float(each["weight"])),), reader.sample(each, features))
            for each in entry["groups"]
        }
        words = {
            int(j): Labels(np.array(ids, float), np.array(counts, float), texts, True)
            for j, ids, counts, texts in entry.get("words", [])
        }
        periods[entry["period"]] = TableSummary(groups, Census(low, high, missing, labels, words))
    return periods


def read_fitted(header: dict[str, Any], reader: Reader) -> dict[Key, Arrays]:
    if not header["fitted"]:
        raise ValueError("it holds no fit")
    return {key: {name: reader.raw(*entry) for name, entry in entries.items()} for key, entries in header["fitted"]}
