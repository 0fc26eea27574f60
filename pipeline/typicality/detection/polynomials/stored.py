"""Model format 1: each summary's sample and moments. See docs/reference/model.md."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from typicality.christoffel.basis import basis_of
from typicality.christoffel.exact.mixed import MixedSums
from typicality.christoffel.exact.sums import ExactSums
from typicality.christoffel.moments import Extent, MomentSums
from typicality.detection.archive import Reader, Writer
from typicality.detection.block import Key
from typicality.detection.polynomials.recipe import Recipe, View
from typicality.detection.scorer import Profile
from typicality.detection.summary import Periods, Summary, TableSummary


def write_fit(recipe: Recipe, periods: Periods, profiles: dict[Key, Profile], writer: Writer) -> dict[str, Any]:
    header: dict[str, Any] = {"views": recipe.views, "profiles": list(profiles.items())}
    for name, part in (("summaries", "groups"), ("incomplete", "extra")):
        header[name] = [
            {"period": period, "group": key, **_write_summary(summary, writer)}
            for period, table in periods.items()
            for key, summary in getattr(table, part).items()
        ]
    return header


def _write_summary(summary: Summary, writer: Writer) -> dict[str, Any]:
    entry = {"rows": summary.rows, **writer.put_sample(summary.sample)}
    for moments in summary.sums:
        if rounded := moments.rounded:
            writer.put(*rounded.extent, rounded.gram)
        if exact := moments.exact:
            writer.put(exact.low, exact.high, exact.grid)
            writer.put_lines(exact.gram[np.triu_indices(len(exact.gram))])
    return entry | {"parts": [("r" if m.rounded else "") + ("e" if m.exact else "") for m in summary.sums]}


def read_periods(header: dict[str, Any], reader: Reader, recipe: Recipe) -> Periods:
    if [[list(view.columns), view.degree] for view in recipe.views] != header["views"]:
        raise ValueError("its views do not match its features")
    if not header["summaries"]:
        raise ValueError("it holds no moments")
    periods: Periods = {}
    for entries, part, views in (
        (header["summaries"], "groups", recipe.views),
        (header.get("incomplete", []), "extra", ()),
    ):
        for entry in entries:
            table = periods.setdefault(entry["period"], TableSummary({}, {}))
            getattr(table, part)[entry["group"]] = _read_summary(entry, reader, recipe.features, views)
    return periods


def read_profiles(header: dict[str, Any]) -> dict[Key, Profile]:
    return {key: Profile(*entry) for key, entry in header.get("profiles", [])}


def _read_summary(entry: dict[str, Any], reader: Reader, features: int, views: Sequence[View]) -> Summary:
    sample = reader.sample(entry, features)
    sums = tuple(_read_moments(reader, view, parts) for view, parts in zip(views, entry["parts"], strict=True))
    if not all(each.weight > 0 for each in sums):
        raise ValueError("moments of no rows")
    return Summary(int(entry["rows"]), sums, sample)


def _read_moments(reader: Reader, view: View, parts: str) -> MixedSums:
    width, rounded, exact = len(view.columns), None, None
    basis = basis_of(width, view.degree)
    if "r" in parts:
        rounded = MomentSums(basis, Extent(*reader.floats(3, width)), reader.floats(basis.size, basis.size))
    if "e" in parts:
        (low, high), grid = reader.floats(2, width), reader.integers(width)
        gram, upper = np.empty((basis.size, basis.size), dtype=object), np.triu_indices(basis.size)
        gram[upper] = gram.T[upper] = [Decimal(reader.line()) for _ in upper[0]]
        exact = ExactSums(basis, low, high, grid, gram)
    return MixedSums(rounded, exact)
