"""How each column is read, as a result's `columns` tells it."""

from collections.abc import Sequence

from typicality.columns.feature import Feature
from typicality.columns.phrases import Phrasing, joined, quoted
from typicality.columns.profile import ColumnProfile
from typicality.columns.roles import Use
from typicality.detection.finding import ANY_WORD
from typicality.detection.local.explaining.sentences import term_name
from typicality.detection.local.layout import Layout, TermKind
from typicality.records import CodeRecord, ColumnRecord


def describe_columns(features: Sequence[Feature], layout: Layout) -> list[ColumnRecord]:
    derived: dict[int, list[str]] = {}  # for each time, the names of the terms that come of it
    for term in layout.terms:
        if term.kind not in (TermKind.NUMBER, TermKind.LEVELS) or layout.columns[term.column].use == Use.CALENDAR:
            derived.setdefault(term.column, []).append(term_name(term, features))
    return [
        {
            "column": feature.name,
            "role": column.role,
            "used": bool(column.use),
            "why": "; ".join(filter(None, [column.why, _use_of_time(column, derived.get(j, []))])),
            "missing_codes": _missing_codes(feature, column),
        }
        for j, (feature, column) in enumerate(zip(features, layout.columns, strict=True))
    ]


def _use_of_time(column: ColumnProfile, terms: list[str]) -> str:
    if not column.possible:
        return ""
    if not terms:
        return "only its range is checked"
    if column.use == Use.CALENDAR:
        return "helps to judge the other columns"
    return f"gives the {joined(list(dict.fromkeys(terms)))}"


def _missing_codes(feature: Feature, column: ColumnProfile) -> list[CodeRecord]:
    """In the order of `ColumnProfile.count_codes`."""
    exact = Phrasing(feature, column).exact
    codes = [(exact(code), rows) for code, rows in zip(column.codes, column.code_rows, strict=True)]
    codes += [(quoted(word.text), word.rows) for word in column.words]
    if column.wordy_rows:
        codes.append((ANY_WORD, column.wordy_rows))
    return [{"value": value, "rows": rows} for value, rows in codes]
