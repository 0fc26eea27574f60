"""`missing code`: a stand-in for "unknown", such as -999, "?", a zero date, or a 0 that stands apart."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.columns.phrases import quoted
from typicality.columns.words import is_word, word_ids
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.segments import explaining
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, alike, tally
from typicality.rules.training import Training

#: "NA" is also Namibia, and "none" and "unknown" are honest answers, so they are no codes among labels.
_CODE_LABELS = r"\?+|#?n/a|n\.a\.|<na>|\(?null\)?|\\n|undefined|-9{2,}|#value!|#ref!|#div/0!"
#: Nan is a name and a river, and a dash may be a sign. They are codes where no label is as short, or is a sign.
_DOUBTFUL_LABELS = r"nan|-+|\.|0|-1"
#: Among numbers and times, these words say that there is no value.
_CODE_WORDS = re.compile(
    r"(?i)\W*|[0\W]+(t[0\W]+)?z?|x+|unk(nown|\.)?|n\W?[adkr]\W?|tb[acd]|#\w+[!?]?|(not|no) [a-z ]+|undefined|withheld"
)
#: One row of 666666 or -9999 is a code too, if it is this many times as far from the median as any other value.
_REPEATED_DIGIT, _FAR = re.compile(r"-?([1-9])\1{3,}|-?999|-99"), 3.0
#: Zero stands apart if it is this many deviations below the other values, and none lies in this share of the way.
_APART, _EMPTY_WAY = 3.5, 0.3
#: Such zeros are a code if they are between these shares of the column. Fewer are judged as any far value is.
_LEAST_ZEROS, _MOST_ZEROS = 0.005, 0.3
_LEAST_ROWS, _LEAST_VALUES, _FILLED_BLANKS = 5, 15, 0.05


@dataclass(frozen=True, eq=False)
class CodeLabel(Rule):
    kind = FaultKind.MISSING_CODE

    column: Column
    pattern: str

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        for column in training.columns:
            if column.is_text:
                others = [text.strip() for text in column.texts.values() if not re.fullmatch(_DOUBTFUL_LABELS, text)]
                has_signs = any(0 < len(text) <= 2 and not text.isalnum() and text != "?" for text in others)
                codes = _CODE_LABELS if has_signs else f"{_CODE_LABELS}|-+|\\."
                if _are_words(column, others, training):
                    codes += "|0|-1"
                yield cls(column, f"^ *(?:(?i:{codes})|nan|NaN) *$")

    def check(self, rows: Rows) -> Iterator[Break]:
        coded = np.flatnonzero(rows.matches(self.column.index, self.pattern))
        return (Break(some, self.column.index, 0.95) for some in alike(coded, rows.raw[self.column.index, coded]))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        return f"{self.column.name} is {quoted(value or '')}, which stands for a missing value and is no label."


def _are_words(column: Column, others: list[str], training: Training) -> bool:
    """A 0 among words is a blank that some program has filled, unless it is common enough to mean "none"."""
    has_numbers = any(len(text) < 2 or re.match(r"\W*\d", text) for text in others if text)
    zeros = int(training.matches(column.index, "^ *(0|-1) *$").sum())
    return len(others) >= 2 and not has_numbers and zeros <= _FILLED_BLANKS * len(training)


@dataclass(frozen=True, eq=False)
class CodeWord(Rule):
    """A word among numbers or times that says there is no value."""

    kind = FaultKind.MISSING_CODE

    column: Column

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        return (cls(column) for column in training.columns if not (column.is_text or column.is_group))

    def check(self, rows: Rows) -> Iterator[Break]:
        j = self.column.index
        words = np.flatnonzero(is_word(rows.x[j]))
        groups = list(alike(words, rows.x[j, words]))
        first = np.array([each[0] for each in groups], np.int64)
        shared = {word.id for word in self.column.profile.words if not re.search("[1-9]", word.text)}
        for some, word, text in zip(groups, word_ids(rows.x[j, first]).tolist(), rows.texts(j, first), strict=True):
            if text and _CODE_WORDS.fullmatch(text.strip()):
                yield Break(some, j, 0.97)
            elif word in shared:
                yield Break(some, j, 0.85)

    def count(self, rows: Rows) -> Ints:
        return tally(~np.isnan(rows.raw[self.column.index]))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        noun = "a time" if self.column.feature.is_time else "a value"
        return (
            f"{counted.have(counted.counts[0])} {noun} for {self.column.name}. "
            f"This one has {quoted(value or '')}, which stands in for one."
        )


class Code(NamedTuple):
    value: float
    confidence: float


@dataclass(frozen=True, eq=False)
class CodeNumber(Rule):
    """A number or a date that stands apart from its column, and is spelt as codes are."""

    kind = FaultKind.MISSING_CODE

    column: Column
    codes: list[Code]
    low: float  # the least and the greatest of the other training values
    high: float
    median: float

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        for column in training.columns:
            if not (column.is_quantity or column.profile.codes):
                continue
            values = training.x[column.index]
            others = values[np.isfinite(values) & ~np.isin(values, column.profile.codes)]
            codes = [Code(value, 0.95) for value in column.profile.codes if _could_be_chosen(value, others)]
            is_apart = column.is_quantity and _zero_stands_apart(others)
            if is_apart and not explaining(training, values == 0, np.isfinite(values), [column.index]):
                codes.append(Code(0.0, 0.82))
                others = others[others != 0]
            if len(others):
                ordinary = others[~_spelt_as_codes(others)] if column.is_quantity else others
                ordinary = ordinary if len(ordinary) else others
                low, high = column.enclosing(float(ordinary.min()), float(ordinary.max()))
                yield cls(column, codes, low, high, float(np.median(others)))

    def check(self, rows: Rows) -> Iterator[Break]:
        j = self.column.index
        values = rows.x[j]
        for k, code in enumerate(self.codes):
            if len(coded := np.flatnonzero(values == code.value)):
                yield Break(coded, j, code.confidence, k)
        if self.column.is_quantity and self.low < self.high:
            reach = _FAR * max(self.high - self.median, self.median - self.low)
            far = np.flatnonzero((np.abs(values - self.median) > reach) | ((values < 0) & (self.low >= 0)))
            far = far[_spelt_as_codes(values[far])]
            yield from (Break(some, j, 0.88) for some in alike(far, values[far]))

    def count(self, rows: Rows) -> Ints:
        """The rows within the other values' range, those with any value, and then those with each code."""
        values = rows.raw[self.column.index]
        within = (self.low <= values) & (values <= self.high)
        return tally(within, ~np.isnan(values), *(values == code.value for code in self.codes))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        within, filled, *coded = counted.counts
        low, high = map(self.column.shown, (self.low, self.high))
        start = f"{self.column.name} is from {low} to {high} in {within:,} of {counted.rows(filled)}."
        if found.evidence is None:
            return f"{start} Here it is {value}, which looks like a code for a missing value."
        return f"{start} {counted.have(coded[found.evidence])} {value}, which looks like a code for a missing value."


def _could_be_chosen(code: float, others: Floats) -> bool:
    """A common value apart from the others may be one year's rate. A code is a whole number, or out of all reach."""
    return code % 1 == 0 or not len(others) or bool(abs(code - np.median(others)) >= 3 * _FAR * np.ptp(others))


def _spelt_as_codes(values: Floats) -> np.ndarray:
    distinct = np.unique(values[(np.abs(values) >= 99) & (np.abs(values) < 1e15) & (values % 1 == 0)])
    possible = distinct[(distinct % 11 == 0) | (distinct % 10 == distinct // 10 % 10) | (distinct < 0)]
    return np.isin(values, [value for value in possible.tolist() if _REPEATED_DIGIT.fullmatch(f"{value:.0f}")])


def _zero_stands_apart(values: Floats) -> bool:
    """As a blood pressure of 0 does. A tip of 0 does not, as small tips lead down to it."""
    others, zeros = values[values != 0], np.count_nonzero(values == 0)
    if not max(_LEAST_ROWS, _LEAST_ZEROS * len(values)) <= zeros <= _MOST_ZEROS * len(values):
        return False
    lowest, below, median, above = np.quantile(others, [0.002, 0.16, 0.5, 0.84])
    is_far = median >= _APART * (above - below) / 2 and lowest >= _EMPTY_WAY * median > 0
    return bool(is_far and len(np.unique(others)) >= _LEAST_VALUES)
