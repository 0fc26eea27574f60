"""From a term that `core` blames to a doubt about one cell: which cell it is, and in which way it is wrong."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.columns.census import Labels
from typicality.columns.feature import Feature
from typicality.columns.phrases import Phrasing
from typicality.columns.profile import Usual
from typicality.columns.spelling import Speller, Twin
from typicality.detection.finding import Kind
from typicality.detection.local.explaining.verdicts import Doubt, Guess
from typicality.detection.local.layout import Layout, Term, TermKind

#: A label that no more rows have is rare.
_RARE_ROWS = 2
#: A label with a smaller share of the rows is a small category.
_SMALL_SHARE = 0.01
_REMEMBERED_TWINS = 10_000


@dataclass(frozen=True, eq=False)
class Doubter:
    """`row` is always a flagged row's values, one for each column."""

    features: Sequence[Feature]
    layout: Layout
    labels: Mapping[int, Labels]  # of the text columns that are used
    _twins: dict[tuple[int, str], Twin | None] = field(default_factory=dict)

    def of_term(self, k: int, value: float, guess: Guess, row: Floats, text: str | None, *, rare: bool) -> Doubt:
        """`text` is the cell's label or word. A `rare` level was hardly ever fitted."""
        term = self.layout.terms[k]
        if term.kind == TermKind.GAP:
            return self._of_gap(k, value, guess, row)
        if term.kind == TermKind.LEVELS:
            doubt = self._of_level(k, value, guess, text, rare)
        else:
            doubt = self._of_number(k, value, guess)
        if math.isfinite(value):
            return doubt
        if math.isnan(value):
            return replace(doubt, kind=Kind.MISSING, plain=True, text=text, value=float(row[term.column]))
        kind = Kind.INFINITE if text is None else _kind_of_word(self.features[term.column])
        return replace(doubt, kind=kind, plain=True, text=text)

    def of_time(self, j: int, row: Floats, text: str | None, gaps: Mapping[Term, Guess]) -> Doubt:
        """A time that is wrong in itself. `gaps` has the guesses for those that lead to such times from sound ones."""
        column, value = self.layout.columns[j], float(row[j])
        kind = Kind.OUT_OF_RANGE
        if math.isnan(value):
            kind = Kind.MISSING if text is None else Kind.NOT_A_TIME
        usual = _as_guess(column.usual or Usual(0.0, 0.0, 0.0))
        doubt = Doubt(kind, j, value, usual, text=text, plain=True, from_column=True)
        for term, gap in gaps.items():
            if j in (term.column, term.earlier) and np.isfinite(gap).all():
                other, sign = (term.earlier, 1) if j == term.column else (term.column, -1)
                start = float(row[other]) * self.layout.columns[other].unit
                low, expected, high = sorted((start + sign * seconds) / column.unit for seconds in gap)
                given = (Term(TermKind.NUMBER, other),)
                doubt = replace(doubt, guess=Guess(expected, low, high), from_column=False, given=given)
        return doubt

    def is_only_rare(self, doubt: Doubt) -> bool:
        """Whether nothing in its row speaks against a label, so that it is doubted for being a small category."""
        if doubt.kind != Kind.UNFIT_LEVEL or doubt.given or doubt.rows is None:
            return False
        return bool(doubt.rows < _SMALL_SHARE * self.labels[doubt.column].counts.sum())

    def _of_number(self, k: int, value: float, guess: Guess) -> Doubt:
        j = self.layout.terms[k].column
        column, from_column = self.layout.columns[j], False
        if column.never_negative and column.usual:
            if guess.high < 0:  # The rest of the row agrees with a negative value, so only its column can object.
                guess, from_column = _as_guess(column.usual), True
            guess = guess.not_below_zero()
        is_negative = column.never_negative and value < 0
        kind = Kind.NEGATIVE if is_negative else _kind_of_number(value, guess, column.usual)
        fits = guess.holds(value) or self._reads_as_an_end(j, value, guess)
        return Doubt(kind, j, value, guess, k, plain=is_negative, fits=fits, from_column=from_column)

    def _reads_as_an_end(self, j: int, value: float, guess: Guess) -> bool:
        """A sentence must not say that 18 is outside 18 to 20, for the sake of a digit that it does not show."""
        phrasing, width = Phrasing(self.features[j], self.layout.columns[j]), guess.high - guess.low
        return phrasing.seen(value) in (phrasing.spoken(guess.low, width), phrasing.spoken(guess.high, width))

    def _of_level(self, k: int, value: float, guess: Guess, text: str | None, rare: bool) -> Doubt:
        j = self.layout.terms[k].column
        doubt = Doubt(Kind.UNFIT_LEVEL, j, value, guess, k, text, fits=value == guess.expected)
        if j not in self.labels:  # Its levels are numbers or booleans.
            return replace(doubt, kind=Kind.RARE_LEVEL) if rare else doubt
        rows = self._label_rows[j].get(value, 0)
        if self.labels[j].complete:
            doubt = replace(doubt, rows=round(rows), kind=Kind.RARE_LEVEL if rows <= _RARE_ROWS else doubt.kind)
        return doubt if text is None else replace(doubt, twin=self._twin(j, text, rows))

    def _twin(self, j: int, text: str, rows: float) -> Twin | None:
        try:
            return self._twins[j, text]
        except KeyError:
            if len(self._twins) > _REMEMBERED_TWINS:
                self._twins.clear()
            return self._twins.setdefault((j, text), self._spellers[j].twin(text, rows))

    def _of_gap(self, k: int, gap: float, guess: Guess, row: Floats) -> Doubt:
        term, columns = self.layout.terms[k], self.layout.columns
        guess = guess.not_below_zero() if term.ordered else guess
        if math.isnan(gap):
            blames_start = bool(np.isnan(columns[term.earlier].clean(row[term.earlier, None])))
        else:
            blames_start = self._starts_wrong(term, row, abs(gap - guess.expected))
        j, other = (term.earlier, term.column) if blames_start else (term.column, term.earlier)
        step = -guess.expected if blames_start else guess.expected
        expected_time = (float(row[other]) * columns[other].unit + step) / columns[j].unit
        kind = _kind_of_gap(gap, guess, blames_start)
        plain = kind in (Kind.MISSING, Kind.BEFORE, Kind.AFTER)
        value = float(row[j]) if kind == Kind.MISSING else gap
        return Doubt(
            kind, j, value, guess, k, plain=plain, fits=guess.holds(gap), other_time=other, expected_time=expected_time
        )

    def _starts_wrong(self, term: Term, row: Floats, error: float) -> bool:
        """Whether most of a gap's error lies in the earlier time being far from the rest of its own column."""
        start, end = self.layout.columns[term.earlier], self.layout.columns[term.column]
        assert start.usual and end.usual
        outside = max(start.usual.low - row[term.earlier], row[term.earlier] - start.usual.high) * start.unit
        return bool(end.usual.low <= row[term.column] <= end.usual.high and outside > error / 2)

    @cached_property
    def _label_rows(self) -> dict[int, dict[float, float]]:
        return {
            j: dict(zip(each.values.tolist(), each.counts.tolist(), strict=True)) for j, each in self.labels.items()
        }

    @cached_property
    def _spellers(self) -> dict[int, Speller]:
        return {j: Speller(each) for j, each in self.labels.items()}


def _as_guess(usual: Usual) -> Guess:
    return Guess(expected=usual.middle, low=usual.low, high=usual.high)


def _kind_of_number(value: float, guess: Guess, usual: Usual | None) -> Kind:
    """A value is too high only if it is high for both its row and its column."""
    if value == 0 and guess.low > 0:
        return Kind.ZERO
    if usual and value > max(guess.high, usual.high):
        return Kind.TOO_HIGH
    if usual and value < min(guess.low, usual.low):
        return Kind.TOO_LOW
    return Kind.HIGH_FOR_ROW if value > guess.expected else Kind.LOW_FOR_ROW


def _kind_of_gap(gap: float, guess: Guess, blames_start: bool) -> Kind:
    """Seen from the time that is blamed: an end that is 3 h after its start is a start that is 3 h before its end."""
    if math.isnan(gap):
        return Kind.MISSING
    is_after = (gap >= 0) != blames_start
    if gap < 0 <= guess.low:
        return Kind.AFTER if is_after else Kind.BEFORE
    is_long = gap > guess.expected if gap >= 0 else gap < guess.expected
    if is_after:
        return Kind.LONG_AFTER if is_long else Kind.SOON_AFTER
    return Kind.LONG_BEFORE if is_long else Kind.SOON_BEFORE


def _kind_of_word(feature: Feature) -> Kind:
    if feature.notation and feature.notation.unit:
        return Kind.NOT_IN_UNIT
    return {"boolean": Kind.NOT_A_BOOLEAN, "duration": Kind.NOT_A_DURATION}.get(feature.kind, Kind.NOT_A_NUMBER)
