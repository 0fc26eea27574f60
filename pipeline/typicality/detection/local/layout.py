"""From a table's columns to the terms that are fitted: numbers, categories, gaps between times, and context."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Mask
from typicality.columns import hints, times
from typicality.columns.feature import Feature
from typicality.columns.monthdays import Divide, Run, special_days
from typicality.columns.profile import RARELY, ColumnProfile
from typicality.columns.roles import Use

#: Each time's cycles are three more terms, and the first few times say nearly all.
_MOST_CYCLING = 2
#: Special days of the month are sought in this many rows and quantities.
_SEARCHED_ROWS, _SEARCHED_QUANTITIES = 20_000, 50


class TermKind(StrEnum):
    """The words are part of the model format."""

    NUMBER = "number"
    LEVELS = "levels"
    GAP = "gap"  # from one time to another
    # The rest are context: they help to judge other terms, and are never blamed.
    CALENDAR = "calendar"
    HOUR = "hour"
    WEEKDAY = "weekday"
    SEASON = "season"
    MONTHDAY = "monthday"


class Term(NamedTuple):
    kind: TermKind
    column: int
    earlier: int = -1  # for a gap: the column that is subtracted
    ordered: bool = False  # for a gap: it is hardly ever negative
    days: Run | None = None  # for a day of the month: the days that it marks

    @property
    def is_context(self) -> bool:
        return self.kind not in (TermKind.NUMBER, TermKind.LEVELS, TermKind.GAP)

    def to_json(self) -> list[Any]:
        """Model format 2 has no days."""
        return [self.kind, self.column, self.earlier, self.ordered, *(self.days or ())]

    @classmethod
    def from_json(cls, data: Sequence[Any]) -> "Term":
        kind, column, earlier, ordered, *days = data
        return cls(TermKind(kind), column, earlier, ordered, Run(*days) if days else None)


class Peak(NamedTuple):
    """A quantity that is far from its usual values on some days of the month, and only then."""

    quantity: int  # its term
    marker: int  # the term that marks those days
    divide: Divide


@dataclass(frozen=True)
class Layout:
    columns: tuple[ColumnProfile, ...]
    terms: tuple[Term, ...]
    peaks: tuple[Peak, ...] = ()
    #: Whether a word among booleans or numeric codes is a wrong cell. To a model of release 0.2.0 it is missing.
    judges_words_in_levels: bool = True

    @classmethod
    def of(cls, features: Sequence[Feature], columns: Sequence[ColumnProfile], sample: Floats) -> "Layout":
        terms = [Term(TermKind(c.use), j) for j, c in enumerate(columns) if c.use in (Use.NUMBER, Use.LEVELS)]
        moments = {j: column.seconds(sample[j]) for j, column in enumerate(columns) if column.use == Use.MOMENT}
        gaps = [
            Term(TermKind.GAP, later, earlier, _is_ordered(moments[later] - moments[earlier]))
            for later, earlier in times.related_pairs(moments)
        ]
        terms += gaps
        if not terms:  # There are only lone times, so all that can be wrong is when in the day or the year they are.
            terms = [Term(TermKind.NUMBER, j) for j, column in enumerate(columns) if column.use][:1]
        starts = [j for j in moments if all(gap.column != j for gap in gaps)]
        for j in starts[:_MOST_CYCLING]:
            terms += [Term(TermKind(cycle), j) for cycle in times.cycles_seen(moments[j])]
            terms += [Term(TermKind.MONTHDAY, j, days=days) for days in _special_days(moments[j], columns, sample)]
        layout = cls(tuple(columns), (*terms, *_terms_of_parts(features, columns, sample)))
        return replace(layout, peaks=layout._find_peaks(sample[:, :_SEARCHED_ROWS]))

    def _find_peaks(self, sample: Floats) -> tuple[Peak, ...]:
        if not self._markers:
            return ()
        z, peaks = self.derive(sample), []
        is_ordinary = (z[self._markers] == 0).all(axis=0)
        quantities = [k for k, term in enumerate(self.terms) if self.columns[term.column].role == "quantity"]
        for k, marker in product(quantities, self._markers):
            if divide := Divide.between(z[k, z[marker] == 1], z[k, is_ordinary]):
                peaks.append(Peak(k, marker, divide))
        return tuple(peaks)

    def to_json(self) -> dict[str, Any]:
        return {
            "columns": [column.to_json() for column in self.columns],
            "terms": [term.to_json() for term in self.terms],
            "peaks": self.peaks,
            "judges_words_in_levels": self.judges_words_in_levels,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any], features: int) -> "Layout":
        columns, terms = tuple(map(ColumnProfile.from_json, data["columns"])), tuple(map(Term.from_json, data["terms"]))
        if len(columns) != features or not all(0 <= t.column < features and t.earlier < features for t in terms):
            raise ValueError("its terms do not match its features")
        peaks = tuple(Peak(k, marker, Divide.from_json(divide)) for k, marker, divide in data.get("peaks", []))
        if not all(0 <= k < len(terms) for peak in peaks for k in (peak.quantity, peak.marker)):
            raise ValueError("its peaks do not match its terms")
        return cls(columns, terms, peaks, bool(data.get("judges_words_in_levels")))

    @cached_property
    def used(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.use]

    @cached_property
    def time_columns(self) -> list[int]:
        """`core` never sees a time itself, so these columns are checked apart from it."""
        return [j for j, column in enumerate(self.columns) if column.possible]

    @cached_property
    def floored_terms(self) -> list[int]:
        """The terms that crowd against zero."""
        return [
            k
            for k, term in enumerate(self.terms)
            if term.ordered or (term.kind == TermKind.NUMBER and self.columns[term.column].crowds_against_zero)
        ]

    @cached_property
    def _markers(self) -> list[int]:
        return [k for k, term in enumerate(self.terms) if term.kind == TermKind.MONTHDAY]

    def derive(self, x: Floats) -> Floats:
        """The terms of a block, shape (terms, rows). A code for "missing" and an impossible time become NaN."""
        z = np.empty((len(self.terms), x.shape[1]))
        for values, term in zip(z, self.terms, strict=True):
            values[:] = self._values(term, x)
            column = self.columns[term.column]
            if column.use == Use.NUMBER or (column.use == Use.LEVELS and self.judges_words_in_levels):
                values[column.stray_words(x[term.column])] = np.inf  # which is wrong whatever its row holds
        return z

    def _values(self, term: Term, x: Floats) -> Floats:
        column, raw = self.columns[term.column], x[term.column]
        if term.kind == TermKind.GAP:
            return column.seconds(raw) - self.columns[term.earlier].seconds(x[term.earlier])
        if term.days:
            return term.days.marks(column.seconds(raw))
        if term.kind in times.CYCLES:
            return times.phase(term.kind, column.seconds(raw))
        if column.is_year and column.usual:  # Nothing is known of the years to come.
            return np.where(raw > column.usual.high, np.nan, column.clean(raw))
        return column.clean(raw)

    def negative(self, z: Floats) -> Mask:
        """The terms that are negative where they hardly ever are."""
        unsigned = [
            term.ordered or (term.kind == TermKind.NUMBER and self.columns[term.column].never_negative)
            for term in self.terms
        ]
        return (z < 0) & np.array(unsigned)[:, None]

    def on_the_wrong_day(self, z: Floats) -> Mask:
        """The quantities that peak on an ordinary day, or fail to on their special one.

        Either value is a common one in its column, so the odds in `core` make too little of it.
        """
        found = np.zeros(z.shape, dtype=bool)
        for k, marker, divide in self.peaks:
            is_ordinary, has_peak = (z[self._markers] == 0).all(axis=0), divide.looks_special(z[k])
            found[k] |= np.isfinite(z[k]) & np.where(has_peak, is_ordinary, z[marker] == 1)
        return found

    def impossible(self, x: Floats) -> Mask:
        """Shape (time columns, rows): the times that cannot be right."""
        found = [self.columns[j].impossible(x[j]) for j in self.time_columns]
        return np.array(found, dtype=bool).reshape(len(found), x.shape[1])


def _is_ordered(gaps: Floats) -> bool:
    known = gaps[~np.isnan(gaps)]
    allowed = max(RARELY * len(known), 1 if len(known) >= 30 else 0)
    return bool(np.count_nonzero(known < 0) <= allowed)


def _special_days(seconds: Floats, columns: Sequence[ColumnProfile], sample: Floats) -> list[Run]:
    quantities = [j for j, column in enumerate(columns) if column.role == "quantity"][:_SEARCHED_QUANTITIES]
    return special_days(seconds[:_SEARCHED_ROWS], (columns[j].clean(sample[j, :_SEARCHED_ROWS]) for j in quantities))


def _terms_of_parts(features: Sequence[Feature], columns: Sequence[ColumnProfile], sample: Floats) -> list[Term]:
    """The terms of the columns that hold a time of day, or a part of a date."""
    terms = []
    is_only_time = sum(column.role == "time" and column.use != Use.NONE for column in columns) == 1
    for j, column in enumerate(columns):
        if column.use == Use.CLOCK:
            terms.append(Term(TermKind.HOUR, j))
        elif column.use == Use.CALENDAR and _is_seen_whole(features[j].name, column.clean(sample[j])):
            # Beside a month or a date, the rest of the last year would look like the wrong year.
            terms.append(Term(TermKind.NUMBER if is_only_time and column.is_year else TermKind.CALENDAR, j))
    return terms


def _is_seen_whole(name: str, values: Floats) -> bool:
    """Part of a cycle would make the rest of it, when it comes, look like the last value that was seen."""
    part, seen = hints.calendar_part(name) or "", len(np.unique(values[np.isfinite(values)]))
    if hints.is_year(part):
        return seen >= 3
    if part == "day":
        return False
    return seen >= (52 if part == "week" else hints.CALENDAR[part][1])
