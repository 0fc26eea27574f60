"""`format`: text among numbers or dates, a date that does not exist, or a code of another shape or length."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import OSA

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.columns.phrases import quoted
from typicality.columns.words import is_word, word_ids
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.segments import Segment, explaining, outside
from typicality.rules.evidence.shapes import (
    LEAST_TEXTS,
    Run,
    coarse_shape,
    digit_run,
    fine_shape,
    pattern_of,
    repunctuated,
    usual_runs,
)
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, alike, tally
from typicality.rules.training import Training

_NOUNS = {"number": "a number", "boolean": "true or false", "clock": "a time of day", "duration": "a length of time"}
_LOOKALIKES = str.maketrans("OolI,", "0011.")
_LIKE_A_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?\b|\d\d?([-/.])\d\d?\2(\d{4}|\d\d)\b")
_COMMON_BOUND = 0.002
#: A pattern is learnt from this many distinct texts at most.
_STUDIED = 3000
#: A label is real, whatever its shape, if it has this many rows and this share of a usual label's.
_REPEATED, _OF_A_USUAL_LABEL = 3, 0.3
#: Another shape is a system of its own if it has this many texts, this share of all, and this share of the odd ones.
_SYSTEM_TEXTS, _SYSTEM_SHARE, _SYSTEM_OF_THE_ODD = 5, 0.005, 0.6
#: Odd texts of so many shapes and lengths scatter as slips do. Then only a large share of them can be a system.
_SCATTERED_SHAPES, _SCATTERED_LENGTHS = 5, 3
#: If no more than this share of the texts are odd, any other shape is wrong. Otherwise only a near miss is.
_STRICT = 0.01
#: Where more are odd, this share of them must be near misses, or the column is taken to be free in its form.
_MOSTLY_NEAR = 0.7


@dataclass(frozen=True, eq=False)
class StrayWord(Rule):
    """A cell of numbers, times or booleans that cannot be read as one."""

    kind = FaultKind.FORMAT

    column: Column
    allowed: Floats  # the ids of the words that so many rows share that they mean something, as "<0.5" does

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        for column in training.columns:
            if not (column.is_text or column.is_group):
                least = max(_REPEATED, _COMMON_BOUND * training.table_rows)
                words = list(zip(column.labels.values, column.labels.counts, column.labels.texts, strict=True))
                bounds = sum(rows for _, rows, text in words if is_bound(text))
                least = 1 if bounds >= max(_SYSTEM_TEXTS, 10 * _COMMON_BOUND * training.table_rows) else least
                yield cls(column, np.array([word for word, rows, text in words if rows >= least and is_bound(text)]))

    def check(self, rows: Rows) -> Iterator[Break]:
        j = self.column.index
        stray = np.flatnonzero(is_word(rows.x[j]))
        stray = stray[~np.isin(word_ids(rows.x[j, stray]), self.allowed)]
        groups = list(alike(stray, rows.x[j, stray]))
        for some, text in zip(groups, rows.texts(j, np.array([each[0] for each in groups], np.int64)), strict=True):
            found = Break(some, j, 0.85 if is_bound(text) else 0.98)
            number = self._meant(text)
            yield found if number is None else found._replace(expected=self.column.written(number), mended=number)

    def _meant(self, text: str) -> float | None:
        """The number in "1O.5" or "12 kg", if that is a usual one here."""
        usual = self.column.profile.usual
        if self.column.feature.kind != "number" or self.column.feature.notation or not usual or is_bound(text):
            return None
        cleaned = re.sub(r"\s+[^\W\d]+\.?$|\*+$", "", text.strip())
        if re.search(r",\d{3}\b", cleaned) or not re.search(r"\d", cleaned):
            return None
        cleaned = cleaned.translate(_LOOKALIKES)
        is_number = re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", cleaned)
        return float(cleaned) if is_number and usual.low <= float(cleaned) <= usual.high else None

    def count(self, rows: Rows) -> Ints:
        values = rows.raw[self.column.index]
        return tally(~np.isnan(values), is_word(values))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        readable, words = counted.counts
        noun = _NOUNS.get(self.column.feature.kind, "a date")
        is_impossible = noun == "a date" and _LIKE_A_DATE.fullmatch((value or "").strip())
        ending = ", which the calendar does not have in this column's notation" if is_impossible else ""
        return (
            f"{self.column.name} is {noun} in {readable:,} of the {counted.rows(readable + words)} that have one. "
            f"Here it is {quoted(value or '')}{ending}."
        )


def is_bound(text: str) -> bool:
    """Such as "<0.5", "90+" or "2-10", which say what is known of a value."""
    return bool(
        re.fullmatch(
            r"\s*([<>≤≥]=?\s*-?[\d.,]+.{0,6}|[\d.,]+\s*\+|\d{1,3} ?[-–] ?\d{1,3}|\[[\d.]+\]|~ ?[\d.]+)\s*", text
        )
    )


@dataclass(frozen=True, eq=False)
class Shape(Rule):
    """Ids, phone numbers and codes keep to one pattern."""

    kind = FaultKind.FORMAT

    column: Column
    runs: list[Run]
    example: str
    usual_shapes: list[str]  # the fine shapes of the texts that keep to it
    other_systems: list[str]  # the fine shapes that are real exceptions
    other_labels: Floats  # the labels that are, for being common
    segment: Segment | None  # where other shapes are usual
    is_strict: bool  # any other shape is wrong, and not only a near miss

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        for column in training.columns:
            counts = training.label_counts(column) if column.is_text else {}
            # In a column of labels, each slip is one more distinct text, so the repeated ones show the pattern best.
            repeated = [value for value, count in counts.items() if count >= _REPEATED]
            has_labels = sum(counts[value] for value in repeated) >= 0.75 * sum(counts.values())
            studied = [column.texts[value] for value in (repeated if has_labels else counts)][:_STUDIED]
            runs = usual_runs(studied) if len(studied) >= LEAST_TEXTS else None
            if runs and (rule := cls._with_exceptions(column, runs, counts, training)):
                yield rule

    @classmethod
    def _with_exceptions(
        cls, column: Column, runs: list[Run], counts: dict[float, float], training: Training
    ) -> Self | None:
        texts, keeps = column.texts, re.compile(pattern_of(runs)).match
        usual = [value for value in counts if keeps(texts[value])]
        if len(usual) < LEAST_TEXTS or sum(counts[value] for value in usual) < 0.6 * sum(counts.values()):
            return None
        least = max(
            _REPEATED,
            (_OF_A_USUAL_LABEL if training.is_dirty else 0) * float(np.median([counts[value] for value in usual])),
        )
        odd = [value for value in counts if not keeps(texts[value])]
        labels = [value for value in odd if counts[value] >= least and not repunctuated(texts[value], runs)]
        odd = sorted(set(odd) - set(labels))
        values = training.x[column.index]
        segment = explaining(training, np.isin(values, odd + labels), training.has_text(column.index), [column.index])
        if segment:
            odd = sorted(set(odd) - set(values[~outside(segment, training)].tolist()))
        shapes = sorted({fine_shape(texts[value]) for value in usual})
        example = texts[max(usual, key=lambda value: counts[value])]
        systems = _other_systems([texts[value] for value in odd], runs, example, len(counts), training.is_dirty)
        odd = [value for value in odd if fine_shape(texts[value]) not in systems]
        is_strict = len(odd) <= max(_STRICT * len(counts), 1) and not (systems or labels or segment)
        rule = cls(column, runs, example, shapes, systems, np.array(labels), segment, is_strict)
        near = sum(rule._is_near_miss(texts[value]) for value in odd)
        return rule if is_strict or near >= _MOSTLY_NEAR * len(odd) else None

    def check(self, rows: Rows) -> Iterator[Break]:
        j = self.column.index
        odd = np.flatnonzero(rows.has_text(j) & ~rows.matches(j, self._pattern) & ~rows.faulty[j])
        odd = odd[outside(self.segment, rows)[odd] & ~np.isin(rows.raw[j, odd], self.other_labels)]
        groups = list(alike(odd, rows.raw[j, odd]))
        for some, text in zip(groups, rows.texts(j, np.array([each[0] for each in groups], np.int64)), strict=True):
            if not text.strip() or self._is_of_another_system(text):
                continue
            if self._is_near_miss(text):
                yield Break(some, j, 0.92, expected=self._meant(text))
            elif self.is_strict:
                yield Break(some, j, 0.82)

    @cached_property
    def _pattern(self) -> str:
        return pattern_of(self.runs)

    def _is_of_another_system(self, text: str) -> bool:
        """Where 93k is a size, so is 8.5k."""
        shape = fine_shape(text)
        letters = _letters_of(shape)
        is_new = bool(letters) and letters not in map(_letters_of, self.usual_shapes)
        return shape in self.other_systems or (is_new and letters in map(_letters_of, self.other_systems))

    def _is_near_miss(self, text: str) -> bool:
        shape = fine_shape(text.rstrip("*"))
        is_one_edit_away = process.extractOne(shape, self.usual_shapes, scorer=OSA.distance, score_cutoff=1)
        return bool(is_one_edit_away or repunctuated(text, self.runs))

    def _meant(self, text: str) -> str | None:
        """The text that keeps to the pattern, if only one does with its marks put right or one character less.

        A capital at its end may well be a suffix, so it is never taken away.
        """
        if right := repunctuated(text, self.runs):
            return right
        shorter = {
            text.strip().rstrip("*"),
            *(text[:k] + text[k + 1 :] for k in range(len(text) - text[-1:].isupper())),
        }
        fitting = [each for each in shorter if re.match(self._pattern, each) and fine_shape(each) in self.usual_shapes]
        return fitting[0] if len(fitting) == 1 else None

    def count(self, rows: Rows) -> Ints:
        return tally(rows.matches(self.column.index, self._pattern), rows.has_text(self.column.index))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        return f"{self.statements(counted)[0]} Here it is {quoted(value or '')}."

    def statements(self, counted: Counted) -> list[str]:
        keeping, filled = counted.counts
        return [f"{self.column.name} has the form of {quoted(self.example)} in {keeping:,} of {counted.rows(filled)}."]


def _letters_of(shape: str) -> str:
    return re.sub("[9.]", "", shape)


def _other_systems(odd: list[str], runs: list[Run], example: str, texts: int, is_dirty: bool) -> list[str]:
    """The fine shapes of the odd texts that are many and alike, as the ISBNs that end in X are. Slips scatter."""
    odd = [text for text in odd if not repunctuated(text, runs)]
    shapes, usual = Counter(map(fine_shape, odd)), coarse_shape(example)
    are_many = len(shapes) >= _SCATTERED_SHAPES and (is_dirty or len(set(map(len, shapes))) >= _SCATTERED_LENGTHS)
    are_scattered = are_many and max(shapes.values()) <= _SYSTEM_OF_THE_ODD * len(odd)
    groups = defaultdict(list)
    for text in odd:
        has_other_letters = _letters_of(fine_shape(text)) != _letters_of(fine_shape(example))
        is_one_off = coarse_shape(text) == usual and abs(len(text) - len(example)) <= 1
        if not is_one_off or (has_other_letters and not are_scattered):
            groups[coarse_shape(text)].append(fine_shape(text))
    least = max(_SYSTEM_TEXTS, _SYSTEM_SHARE * texts, _SYSTEM_OF_THE_ODD * len(odd) if are_scattered else 0)
    return sorted({shape for shapes in groups.values() if len(shapes) >= least for shape in shapes})


@dataclass(frozen=True, eq=False)
class DigitCount(Rule):
    """Numbers that name things, such as phone numbers, have one length."""

    kind = FaultKind.FORMAT

    column: Column
    digits: int
    may_grow: bool  # A counter that passes 999,999 has not gone wrong.
    segment: Segment | None

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        for column in training.columns:
            if column.feature.kind != "number" or not column.is_identifier:
                continue
            values = training.x[column.index]
            distinct = training.levels(column).values
            distinct = distinct[:: len(distinct) // _STUDIED + 1]
            if len(distinct) < 50 or distinct[0] < 0 or distinct[-1] >= 1e18 or (distinct % 1).any():
                continue
            run = digit_run([f"{value:.0f}" for value in distinct.tolist()])
            if run.length and run.length >= 5:
                rule = cls(column, run.length, run.pattern.startswith("1?"), None)
                odd = rule._breaks(values)
                if np.count_nonzero(odd) <= 0.02 * len(values):
                    segment = explaining(training, odd, ~np.isnan(values), [column.index])
                    yield cls(column, run.length, rule.may_grow, segment)

    def _breaks(self, values: Floats) -> Mask:
        return (values < 10.0 ** (self.digits - 1)) | (values >= (2 if self.may_grow else 1) * 10.0**self.digits)

    def check(self, rows: Rows) -> Iterator[Break]:
        values = rows.x[self.column.index]
        odd = np.flatnonzero(self._breaks(values) & outside(self.segment, rows))
        return (Break(some, self.column.index, 0.85) for some in alike(odd, values[odd]))

    def count(self, rows: Rows) -> Ints:
        values = rows.raw[self.column.index]
        return tally((10.0 ** (self.digits - 1) <= values) & (values < 10.0**self.digits), ~np.isnan(values))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        return f"{self.statements(counted)[0]} Here it is {value}."

    def statements(self, counted: Counted) -> list[str]:
        keeping, filled = counted.counts
        digits = f"{self.digits} digits, after any leading zeros,"
        return [f"{self.column.name} has {digits} in {keeping:,} of {counted.rows(filled)}."]
