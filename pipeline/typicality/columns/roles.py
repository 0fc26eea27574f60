"""What each column is, judged from its values first and its name second."""

import re
from collections.abc import Sequence
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.columns import hints, identifiers
from typicality.columns.census import Census, Labels
from typicality.columns.codes import has_no_order, missing_codes
from typicality.columns.feature import Feature
from typicality.columns.numbered_times import epoch_unit, holds_calendar_part, holds_dates

#: Roles are plain from this many rows and other columns, which keeps the cost of a wide table down.
_JUDGED_ROWS, _COMPARED_COLUMNS = 20_000, 24
#: More levels than this are names of things rather than kinds of them.
_MOST_CODES = 1000
_DATED = re.compile(r"(19|20)\d\d[-/._ ]?[QW]?\d\d?\b|\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")
_MONTHS = "january february march april may june july august september october november december"
_CYCLES = [_MONTHS.split(), ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]]


class Use(StrEnum):
    """What is done with a column's values. The words are part of the model format."""

    NONE = ""  # It is left out.
    NUMBER = "number"
    LEVELS = "levels"
    MOMENT = "moment"  # a date, with or without a time of day
    CLOCK = "clock"  # a time of day alone
    CALENDAR = "calendar"  # a part of a date, such as the month


class Role(NamedTuple):
    name: str  # quantity, category, time, identifier, free text, constant or empty
    use: Use
    why: str = ""
    codes: Sequence[float] = ()  # values that stand for "missing"
    unit: float = 1.0  # for a moment: the seconds in one unit


def _left_out(name: str, why: str) -> Role:
    return Role(name, Use.NONE, why)


_QUANTITY, _CATEGORY = Role("quantity", Use.NUMBER), Role("category", Use.LEVELS)
_GROWING = _left_out("identifier", "it grows with the rows")
_CHANGING = _left_out("identifier", "later rows keep bringing new values")


def choose_roles(features: Sequence[Feature], x: Floats, positions: Ints, census: Census) -> list[Role]:
    """`x` is a sample in random order, and `positions` says where its rows stand in the table."""
    table = _SampledTable(features, x, positions, census)
    roles = [table.role(j) for j in range(len(features))]
    if any(role.use in (Use.NUMBER, Use.LEVELS) for role in roles):
        return roles
    # A doubtful column is better than none.
    return [role if role.use or role.name == "empty" else _plain(f) for f, role in zip(features, roles, strict=True)]


def steadied(earlier: Role, now: Role, sample: Floats) -> Role:
    """Near a limit, such as the most codes that a category may have, chance would flip a role from night to night."""
    rivals = {"quantity", "category", "identifier", "free text"}
    if (earlier.name, earlier.use) == (now.name, now.use) or not {earlier.name, now.name} <= rivals:
        return now
    counts = np.unique(sample[np.isfinite(sample)], return_counts=True)[1]
    has_many = len(counts) > 2 * _MOST_CODES or len(counts) > 0.5 * counts.sum()
    has_few = len(counts) < min(_MOST_CODES / 2, counts.sum() / 20)
    was_a_flag = earlier.name == "category" and earlier.use is Use.NUMBER  # It had only two values.
    is_clear = has_few if not earlier.use and now.use else has_many and earlier.use is Use.LEVELS
    return now if is_clear or was_a_flag or now.why == _GROWING.why else earlier


def _plain(feature: Feature) -> Role:
    """The role that a column's type alone suggests."""
    return _CATEGORY if feature.kind in ("text", "boolean") else _QUANTITY


class _SampledTable:
    def __init__(self, features: Sequence[Feature], x: Floats, positions: Ints, census: Census) -> None:
        self._features, self._sample, self._census = features, x, census
        self._in_order = x[:, np.argsort(positions[:_JUDGED_ROWS], kind="stable")]

    def role(self, j: int) -> Role:
        feature = self._features[j]
        if np.isnan(self._census.low[j]):
            return _left_out("empty", "it has no values")
        codes = missing_codes(self._finite(j)) if feature.kind == "number" else []
        column = self._in_order[j]
        column = np.where(np.isin(column, codes) | np.isinf(column), np.nan, column)
        if feature.role:
            role = _given(feature, column[~np.isnan(column)])
            return role if feature.role == "category" else role._replace(codes=codes)
        role = self._guessed(j, column, codes)
        if feature.named and role.use in (Use.NONE, Use.CALENDAR):
            role = _plain(feature)
        return role if role.use in (Use.NONE, Use.LEVELS) else role._replace(codes=codes)

    def _guessed(self, j: int, column: Floats, codes: Sequence[float]) -> Role:
        """`column` is in the table's order, with NaN for each code."""
        feature, values = self._features[j], column[~np.isnan(column)]
        if feature.is_time:
            return _of_typed_time(feature)
        is_true_or_a_word = feature.kind == "boolean" and j in self._census.words
        if self._census.low[j] == self._census.high[j] and not is_true_or_a_word:
            return _left_out("constant", "every row has the same value")
        if feature.kind == "text":
            return _of_text(feature.name, values, self._census.labels[j])
        if feature.kind != "number" or not len(values) or (feature.notation and feature.notation.unit):
            return _plain(feature)
        if role := _of_numbered_time(feature.name, values, self._may_be_codes(j)):
            return role
        if (np.abs(values) < 2**63).all() and (values == values.round()).all():
            return self._as_identifier(j, column) or self._of_whole_numbers(j, column, codes)
        counts_rows = len(values) >= 20 and identifiers.is_rising(values) and identifiers.unevenness(values) < 0.02
        return _GROWING if counts_rows else _QUANTITY

    def _as_identifier(self, j: int, column: Floats) -> Role | None:
        """The role of whole numbers that name things, if these do."""
        name, values = self._features[j].name, column[~np.isnan(column)]
        distinct, counts = np.unique(values, return_counts=True)
        rising = identifiers.is_rising(values)
        if len(distinct) >= 0.95 * len(values) >= 10:
            has_no_holes = len(distinct) == len(values) and distinct[-1] - distinct[0] < 1.1 * len(distinct)
            if hints.names_an_id(name) or (rising and (has_no_holes or identifiers.unevenness(values) < 0.1)):
                return _left_out("identifier", "it counts the rows" if rising else "nearly every row has its own")
            if identifiers.is_even(values) and self._closest_tie(j, column) < 0.3:
                return _left_out("identifier", "nearly every row has its own, and it says nothing of the other columns")
        if identifiers.brings_new_values(values):
            is_stepped = len(distinct) >= 5 and (np.diff(distinct) == 1).mean() > 0.9
            counts_batches = (is_stepped and counts.std() < counts.mean() / 2) or hints.names_a_batch(name)
            if (rising and counts_batches) or (hints.names_an_id(name) and len(distinct) > 20):
                return _GROWING if rising else _CHANGING
        if hints.names_a_long_id(name) and identifiers.are_long(values):
            return _left_out("identifier", "it is named as one, and its numbers are long")
        may_be_phones = not hints.names_a_code(name) and identifiers.are_like_phone_numbers(distinct)
        if may_be_phones and self._closest_tie(j, column) < 0.3:
            return _left_out("identifier", "its numbers are long, of one length, and say nothing of the other columns")
        return None

    def _of_whole_numbers(self, j: int, column: Floats, codes: Sequence[float]) -> Role:
        values = column[~np.isnan(column)]
        distinct = np.unique(values)
        if len(distinct) <= 2 and np.isin(self._finite(j), [*distinct, *codes]).all():
            return Role("category", Use.NUMBER)  # Two values have no wrong order, and as a number they cost less.
        if hints.names_a_code(self._features[j].name):
            if len(distinct) > min(_MOST_CODES, max(50, len(values) / 5)):
                return _left_out("identifier", "it is named as one, and has too many values to be a category")
            return _CATEGORY._replace(why="its name says that its numbers are codes")
        if (
            self._may_be_codes(j)
            and len(distinct) <= _MOST_CODES
            and has_no_order(column, self._ranks_of_others(j))
            and self._closest_tie(j, column) < 0.5  # Each instrument may round in its own way, yet the order holds.
        ):
            return _CATEGORY._replace(why="neighbouring numbers have nothing in common, so they are codes")
        return _QUANTITY

    def _finite(self, j: int) -> Floats:
        return self._sample[j][np.isfinite(self._sample[j])]

    def _may_be_codes(self, j: int) -> bool:
        """Nobody stores codes as floats, but pandas makes floats of integers that have a null among them."""
        return not self._features[j].floating or bool(self._census.missing[j])

    @cached_property
    def _ranks(self) -> dict[int, Floats]:
        """Some numeric columns as standardised ranks."""
        numeric = [j for j, feature in enumerate(self._features) if feature.kind == "number"]
        return {j: _ranked(self._in_order[j]) for j in numeric[:: len(numeric) // _COMPARED_COLUMNS + 1]}

    def _ranks_of_others(self, j: int) -> Floats:
        others = [ranks for k, ranks in self._ranks.items() if k != j]
        return np.reshape(others, (len(others), self._in_order.shape[1]))

    def _closest_tie(self, j: int, column: Floats) -> float:
        """The strongest rank correlation with another column."""
        return float(np.abs(self._ranks_of_others(j) @ _ranked(column)).max(initial=0)) / len(column)


def _given(feature: Feature, values: Floats) -> Role:
    """The role that the user gave."""
    if feature.role == "time" and feature.is_time:
        return _of_typed_time(feature)._replace(why="as given")
    if feature.role == "time" and feature.kind == "number" and (unit := epoch_unit(values)):
        return Role("time", Use.MOMENT, "as given", unit=unit)
    use = {"quantity": Use.NUMBER, "category": Use.LEVELS}.get(feature.role or "", Use.NONE)
    return Role(feature.role or "", use, "as given")


def _of_typed_time(feature: Feature) -> Role:
    return Role("time", Use.CLOCK if feature.kind == "clock" else Use.MOMENT)


def _of_numbered_time(name: str, values: Floats, may_be_codes: bool) -> Role | None:
    if hints.names_a_time(name) and not hints.names_an_id(name) and (unit := epoch_unit(values)):
        return Role("time", Use.MOMENT, "its numbers count from 1970", unit=unit)
    if holds_dates(name, values, may_be_codes):
        return _left_out("time", "its numbers are dates")
    return Role("time", Use.CALENDAR) if holds_calendar_part(name, values) else None


def _of_text(name: str, values: Floats, labels: Labels) -> Role:
    some_texts = labels.texts[:: len(labels.texts) // 200 + 1]
    if np.mean([bool(_DATED.match(text)) for text in some_texts]) > 0.8:
        return _left_out("time", "its dates cannot be read in one way")
    if any(_names_part_of(cycle, some_texts) for cycle in _CYCLES):
        return _left_out("time", "the rest of the calendar is still to come")
    has_digits = np.mean([any(map(str.isdigit, text)) for text in some_texts]) > 0.8
    may_be_ids = bool(has_digits) or hints.names_an_id(name)
    counts = np.unique(values, return_counts=True)[1]
    if _are_too_many(counts, may_be_ids):
        if np.mean([text.count(" ") for text in some_texts]) >= 2.5:
            return _left_out("free text", "few rows have the same")
        return _left_out("identifier", "it has too many values to be a category")
    if may_be_ids and identifiers.brings_new_values(values) and (hints.names_a_batch(name) or len(counts) > 20):
        return _CHANGING
    return _CATEGORY


def _names_part_of(cycle: list[str], texts: list[str]) -> bool:
    """Whether texts are some of the months or weekdays, and not all of them."""
    are_names = all(len(text) >= 3 and any(each.startswith(text.lower()) for each in cycle) for text in texts)
    return are_names and len({text.lower()[:3] for text in texts}) < len(cycle)


def _are_too_many(counts: Ints, may_be_ids: bool) -> bool:
    """Whether labels with these counts are too many to be a category."""
    rows = max(int(counts.sum()), 1)
    if len(counts) >= 0.9 * rows >= 9:
        return True
    if len(counts) <= 50:
        return False
    return int((counts == 1).sum()) > 0.3 * rows or (may_be_ids and len(counts) > min(_MOST_CODES, rows / 10))


def _ranked(values: Floats) -> Floats:
    """Standardised ranks, with zero for a missing value."""
    known, ranks = np.isfinite(values), np.zeros(len(values))
    _, level, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if len(counts) > 1:
        middle = (np.cumsum(counts) - counts / 2)[level]
        ranks[known] = (middle - middle.mean()) / middle.std()
    return ranks
