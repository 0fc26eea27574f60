"""From a table's columns to the terms that are fitted: numbers, categories, gaps between times, and context."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.detection.block import is_unreadable
from typicality.detection.local import hints, times
from typicality.detection.local.census import Census
from typicality.detection.local.roles import Role, choose_roles
from typicality.detection.method import Feature

#: In a column with fewer negative values than this, a negative value is a fault with a name of its own.
_RARELY = 0.005
#: A column crowds against zero if its first percentile is under this share of its 99th.
_CROWDING = 0.12
_MOST_DECIMALS = 6
#: Each set of cycles is three more terms, and the first few times say nearly all.
_MOST_CYCLING = 2
BLAMED_KINDS = ("number", "levels", "gap")


class Term(NamedTuple):
    kind: str  # one of BLAMED_KINDS, or else context: "calendar", or one of `times.CYCLES`
    column: int
    earlier: int = -1  # for a gap: the column that is subtracted
    ordered: bool = False  # for a gap: it is hardly ever negative


class Column(NamedTuple):
    """What is known of one column. Numbers are in its own units."""

    role: str
    use: str
    why: str
    unit: float
    codes: list[float]  # that stand for "missing"
    code_rows: list[int]  # how many rows have each
    possible: list[float] | None  # the range of a time; `core` never sees times, so they are checked here
    required: bool  # no training row lacked it
    usual: list[float]  # its first, fiftieth and 99th percentiles
    decimals: int | None  # that its values are rounded to
    never_negative: bool
    wordy_rows: int  # that hold unreadable text, if they are so many that it must mean "missing"


@dataclass(frozen=True)
class Layout:
    columns: tuple[Column, ...]
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, features: Sequence[Feature], x: Floats, positions: Ints, census: Census, rows: int) -> "Layout":
        roles = choose_roles(features, x, positions, census)
        columns = [
            _column(feature, role, values, rows, required=bool(missing == 0))
            for feature, role, values, missing in zip(features, roles, x, census.missing, strict=True)
        ]
        terms = [Term(role.use, j) for j, role in enumerate(roles) if role.use in BLAMED_KINDS]
        moments = {j: _clean(c, x[j]) * c.unit for j, c in enumerate(columns) if c.use == "moment"}
        pairs = times.related_pairs(moments)
        terms += [Term("gap", j, earlier, _is_ordered(moments[j] - moments[earlier])) for j, earlier in pairs]
        if not terms:  # There are only lone times, so all that can be wrong is when in the day or the year they are.
            terms = [Term("number", j) for j, column in enumerate(columns) if column.use][:1]
        for j in [j for j in moments if j not in dict(pairs)][:_MOST_CYCLING]:
            terms += [Term(cycle, j) for cycle in times.cycles_seen(moments[j])]
        alone = sum(column.role == "time" and column.use != "" for column in columns) == 1
        for j, column in enumerate(columns):
            if column.use == "clock":
                terms.append(Term("hour", j))
            elif column.use == "calendar" and _is_seen_whole(features[j].name, _clean(column, x[j])):
                # Beside a month or a date, the rest of the last year would look like the wrong year.
                terms.append(Term("number" if alone and _is_year(column) else "calendar", j))
        return cls(tuple(columns), tuple(terms))

    def to_json(self) -> dict[str, Any]:
        return {"columns": [column._asdict() for column in self.columns], "terms": self.terms}

    @classmethod
    def from_json(cls, data: dict[str, Any], features: int) -> "Layout":
        layout = cls(tuple(Column(**each) for each in data["columns"]), tuple(Term(*each) for each in data["terms"]))
        if len(layout.columns) != features or not all(0 <= t.column < features > t.earlier for t in layout.terms):
            raise ValueError("its terms do not match its features")
        return layout

    @cached_property
    def used(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.use]

    @cached_property
    def checked(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.possible]

    def derive(self, x: Floats) -> Floats:
        """The terms of a block, shape (terms, rows). A code for "missing" and an impossible time become NaN."""
        z = np.empty((len(self.terms), x.shape[1]))
        for values, (kind, j, earlier, _) in zip(z, self.terms, strict=True):
            column = self.columns[j]
            values[:] = _clean(column, x[j])
            if kind == "gap":
                values[:] = (
                    values * column.unit - _clean(self.columns[earlier], x[earlier]) * self.columns[earlier].unit
                )
            elif _is_year(column):
                values[values > column.usual[2]] = np.nan  # Nothing is known of the years to come.
            elif kind in times.CYCLES:
                values[:] = times.phase(kind, values * column.unit)
            if column.use == "number" and not column.wordy_rows:
                values[is_unreadable(x[j])] = np.inf  # which is wrong whatever its row holds
        return z

    def negative(self, z: Floats) -> Mask:
        """The terms that are negative where their column hardly ever is."""
        unsigned = [t.ordered or (t.kind == "number" and self.columns[t.column].never_negative) for t in self.terms]
        return (z < 0) & np.array(unsigned)[:, None]

    @cached_property
    def floored(self) -> list[int]:
        """The terms that crowd against zero. A value just below it is near the others, and wrong all the same."""

        def crowds(column: Column) -> bool:
            return column.never_negative and column.usual[0] < _CROWDING * column.usual[2]

        return [
            k for k, t in enumerate(self.terms) if t.ordered or (t.kind == "number" and crowds(self.columns[t.column]))
        ]

    def impossible(self, x: Floats) -> Mask:
        """Shape (checked, rows): the times that are out of all range, unreadable, or missing where none was."""
        found = np.zeros((len(self.checked), x.shape[1]), dtype=bool)
        for wrong, j in zip(found, self.checked, strict=True):
            column, absent = self.columns[j], np.isnan(x[j])
            wrong[:] = np.where(absent, column.required, np.isnan(_clean(column, x[j])) & ~np.isin(x[j], column.codes))
            wrong |= is_unreadable(x[j]) & (not column.wordy_rows)
        return found


def _is_year(column: Column) -> bool:
    return column.use == "calendar" and column.usual[1] > 1000


def _clean(column: Column, values: Floats) -> Floats:
    if column.codes:
        values = np.where(np.isin(values, column.codes), np.nan, values)
    if column.possible:
        values = np.where((column.possible[0] <= values) & (values <= column.possible[1]), values, np.nan)
    return values


def _column(feature: Feature, role: Role, sample: Floats, rows: int, *, required: bool) -> Column:
    codes, possible = list(role.codes), None
    values = sample[np.isfinite(sample) & ~np.isin(sample, codes)]
    if role.use == "moment":
        codes += _placeholders(values, role.unit)
        values = values[~np.isin(values, codes)]
        possible = [end / role.unit for end in times.possible_range(values * role.unit)]
    elif role.use == "calendar":
        possible = list(map(float, hints.CALENDAR[hints.calendar_part(feature.name) or ""]))
    elif role.use == "clock":
        possible = [0.0, times.DAY]
    counts = [round(np.count_nonzero(sample == code) * rows / len(sample)) for code in codes]
    known = len(values) > 0 and role.use != "" and feature.kind != "text"
    edge = min(max(0.01, 1 / max(len(values), 1)), 0.25)  # In a small table too, one wild value is not usual.
    usual = np.quantile(values, [edge, 0.5, 1 - edge], method="nearest").tolist() if known else []
    never_negative = known and role.use == "number" and _stops_at_zero(values)
    decimals = _decimals(values[:2000]) if known else None
    words = np.count_nonzero(is_unreadable(sample)) * bool(role.use)
    wordy = round(words * rows / len(sample)) if words >= max(5, _RARELY * len(sample)) else 0
    return Column(*role[:3], role.unit, codes, counts, possible, required, usual, decimals, never_negative, wordy)


def _is_ordered(gaps: Floats) -> bool:
    known = gaps[~np.isnan(gaps)]
    return bool(np.count_nonzero(known < 0) <= max(_RARELY * len(known), len(known) >= 30))


def _stops_at_zero(values: Floats) -> bool:
    """As prices do, and temperatures do not: those thin out towards zero, and go on a little beyond it."""
    if 30 <= len(values) <= 1 / _RARELY and np.count_nonzero(values < 0) == 1:
        return bool(-values.min() > np.quantile(values, 0.1) > 0)  # One is no rarity here, unless it stands apart.
    near = np.quantile(values, 4 * _RARELY, method="higher")
    just_below = np.count_nonzero((-near <= values) & (values < 0))
    return bool(np.mean(values < 0) < _RARELY and 20 * just_below <= np.count_nonzero((values >= 0) & (values <= near)))


def _placeholders(values: Floats, unit: float) -> list[float]:
    """Dates such as 1900-01-01 and 9999-12-31, which many rows share and which are far from all the others."""
    distinct, counts = np.unique(values, return_counts=True)
    low, high = times.possible_range(distinct * unit)
    far = (distinct * unit < low) | (distinct * unit > high)
    return distinct[far & (counts >= max(5, 0.001 * len(values)))][:4].tolist()


def _decimals(values: Floats) -> int | None:
    """A few values may have more, as a wrong one often has. Single precision is allowed for."""
    with np.errstate(all="ignore"):
        fits = (np.abs(values - values.round(k)) <= 2e-7 * np.abs(values) for k in range(_MOST_DECIMALS + 1))
        return next((k for k, close in enumerate(fits) if close.mean() > 0.98 and np.abs(values).max() > 0), None)


def _is_seen_whole(name: str, values: Floats) -> bool:
    """Part of a cycle would make the rest of it, when it comes, look like the last value that was seen."""
    part, seen = hints.calendar_part(name) or "", len(np.unique(values[np.isfinite(values)]))
    low, high = hints.CALENDAR[part]
    return seen >= 3 if high > 1000 else seen >= high - max(low, 1) + (part != "week") and part != "day"
