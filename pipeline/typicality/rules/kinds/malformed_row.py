"""`malformed row`: a row that is no row of data. The text readers find those with too many or too few fields."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.christoffel.kernels.search import find
from typicality.columns.phrases import quoted
from typicality.columns.words import as_words, is_word, word_ids
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, alike, tally
from typicality.rules.training import Training

_TOTAL = re.compile(r"(?i)\W*((grand|sub)\W?)?(totals?|sum|summe|gesamt|insgesamt|totaal|totale|totaux)\b.*|.* totals?")
#: Beside fewer labels than this, "Total" is one more category, as it is beside "Male" and "Female".
_LEAST_OTHER_LABELS = 6
#: Totals are at most this share of the rows, and hold between these multiples of the other rows' sum.
_MOST_TOTALS, _LEAST_SUM, _MOST_SUM = 0.25, 0.6, 3.3
#: A label is at home in a column where it has this many rows.
_AT_HOME = 5
#: A column is nearly always filled if under this share of it is null. A row that lacks this share of those is empty.
_SELDOM, _MOST_OF_THEM, _LEAST_BLANKS = 0.01, 0.7, 5


@dataclass(frozen=True, eq=False)
class RepeatedHeader(Rule):
    """Files that were joined end to end leave their headers among the rows."""

    kind = FaultKind.MALFORMED_ROW

    columns: list[Column]

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        columns = [column for column in training.columns if not column.is_group]
        if len(columns) >= 2:
            yield cls(columns)

    def check(self, rows: Rows) -> Iterator[Break]:
        suspects = np.arange(len(rows))
        for column in sorted(self.columns, key=lambda column: column.is_text):  # Words among numbers are the fewest.
            values = rows.x[column.index, suspects]
            suspects = suspects[~np.isnan(values) if column.is_text else is_word(values)]
            if column.is_text and len(suspects) > 100:
                suspects = suspects[rows.matches(column.index, f"(?i)^ *{_literal(column.name)} *$")[suspects]]
            names = [text.strip().casefold() for text in rows.texts(column.index, suspects)] if len(suspects) else []
            suspects = suspects[np.array([name == column.name.strip().casefold() for name in names], bool)]
        if len(suspects):
            yield Break(suspects, None, 0.99)

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        return f"The row repeats the header: each of {len(self.columns):,} cells holds the name of its column."


def _literal(text: str) -> str:
    return "".join(f"\\x{ord(each):02x}" if each.isascii() and not each.isalnum() else each for each in text.strip())


class Neighbours(NamedTuple):
    """Two columns side by side."""

    home: Column  # of text
    beside: Column
    labels: Floats  # that are common in the first, and never the second's own


@dataclass(frozen=True, eq=False)
class ShiftedCells(Rule):
    """A label that stands in the column beside its own, while its own holds something else again."""

    kind = FaultKind.MALFORMED_ROW

    pair: Neighbours
    usual_at_home: Floats

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        columns = [column for column in training.columns if not column.is_group]
        for one, other in pairwise(columns):
            for home, beside in ((one, other), (other, one)):
                if not home.is_text:
                    continue
                levels, theirs = training.levels(home), training.levels(beside)
                common = levels.values[levels.counts >= _AT_HOME]
                strays = theirs.counts[np.isin(theirs.values, common)].sum() if beside.is_text else 0
                is_closed = levels.counts[levels.counts >= _AT_HOME].sum() >= 0.95 * len(training)
                if is_closed and strays <= _SELDOM * theirs.counts.sum():
                    own = theirs.values[theirs.counts >= _AT_HOME] if beside.is_text else np.empty(0)
                    labels = np.array([value for value in np.setdiff1d(common, own).tolist() if value in home.texts])
                    yield cls(Neighbours(home, beside, labels), common)

    def check(self, rows: Rows) -> Iterator[Break]:
        home, beside, labels = self.pair
        values = rows.x[beside.index]
        suspects = np.flatnonzero(~np.isnan(values) if beside.is_text else is_word(values))
        if len(suspects) > 100:
            suspects = suspects[find(self.usual_at_home, rows.x[home.index, suspects]) < 0]
        known = labels if beside.is_text else word_ids(as_words(labels))
        place = find(known, values[suspects] if beside.is_text else word_ids(values[suspects]))
        is_shifted = (place >= 0) & ~np.isin(rows.x[home.index, suspects], self.usual_at_home)
        for some in alike(np.flatnonzero(is_shifted), place[is_shifted]):
            yield Break(suspects[some], None, 0.9, float(labels[place[some[0]]]))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        home, beside, _ = self.pair
        return (
            f"The cells seem shifted: {beside.name} holds {home.spoken(found.evidence)}, which is a usual "
            f"{home.name}, and {home.name} holds none of its usual labels."
        )


@dataclass(frozen=True, eq=False)
class Subtotal(Rule):
    """Rows that are labelled as totals, and whose numbers come to about the sum of the other rows'."""

    kind = FaultKind.MALFORMED_ROW

    column: Column
    labels: Floats
    summed: Column

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        for column in training.columns:
            labels = np.array([value for value, text in column.texts.items() if _TOTAL.fullmatch(text.strip())])
            others = len(training.levels(column).values) - (len(labels) if column.is_text else 0)
            if not len(labels) or column.is_group or others < _LEAST_OTHER_LABELS:
                continue
            totals = _holding(column, labels, training.x)
            if 0 < np.count_nonzero(totals) <= _MOST_TOTALS * len(training):
                quantities = [each for each in training.columns if each.is_quantity and each is not column]
                if summed := next((each for each in quantities if _sums(training.x[each.index], totals)), None):
                    yield cls(column, labels, summed)

    def check(self, rows: Rows) -> Iterator[Break]:
        totals = np.flatnonzero(_holding(self.column, self.labels, rows.x))
        for some in alike(totals, rows.x[self.column.index, totals]):
            yield Break(some, None, 0.9, rows.texts(self.column.index, some[:1])[0])

    def count(self, rows: Rows) -> Ints:
        return tally(_holding(self.column, self.labels, rows.raw))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        return (
            f"The row is a total: {self.column.name} is {quoted(found.evidence)}. {counted.have(counted.counts[0])} "
            f"such a label, and their {self.summed.name} seems to count the other rows again."
        )


def _holding(column: Column, labels: Floats, x: Floats) -> Mask:
    return np.isin(x[column.index] if column.is_text else word_ids(x[column.index]), labels)


def _sums(values: Floats, totals: Mask) -> bool:
    """A table may have totals at up to three levels, each of which counts every row once more."""
    of_totals, of_others = np.nansum(values[totals]), np.nansum(values[~totals])
    return bool(of_others > 0 and _LEAST_SUM <= of_totals / of_others <= _MOST_SUM)


@dataclass(frozen=True, eq=False)
class NearlyEmpty(Rule):
    """A row with little more than a name or an id, in a table whose rows are otherwise filled."""

    kind = FaultKind.MALFORMED_ROW

    columns: list[int]  # that are nearly always filled
    least_blanks: int

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        blank = np.isnan(training.raw) & ~is_word(training.raw)
        filled = np.flatnonzero(blank.mean(axis=1) < _SELDOM).tolist()
        least = max(_LEAST_BLANKS, int(np.ceil(_MOST_OF_THEM * len(filled))))
        if len(filled) >= least:
            yield cls(filled, least)

    def _blanks(self, x: Floats) -> np.ndarray:
        blanks = np.zeros(x.shape[1], np.int32)
        for j in self.columns:
            blanks += np.isnan(x[j])
        suspects = np.flatnonzero(blanks >= self.least_blanks)
        blanks[suspects] -= is_word(x[:, suspects][self.columns]).sum(axis=0, dtype=np.int32)
        return blanks

    def check(self, rows: Rows) -> Iterator[Break]:
        blanks = self._blanks(rows.x)
        empty = np.flatnonzero((blanks >= self.least_blanks) & (rows.positions > 0))  # A first row has no lags.
        return (Break(some, None, 0.85, int(blanks[some[0]])) for some in alike(empty, blanks[empty]))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        return f"The row is nearly empty: it lacks {found.evidence} of the {len(self.columns)} cells that rows fill."
