"""What each column is, judged from its values first and its name second."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.detection.local import hints
from typicality.detection.local.census import Census, Labels
from typicality.detection.local.codes import has_no_order, missing_codes
from typicality.detection.method import Feature

#: Roles are plain from this many rows, which keeps the cost of a wide table down.
_JUDGED_ROWS, _COMPARED_COLUMNS = 20_000, 24
#: More levels than this are names of things rather than kinds of them.
_MOST_CODES = 1000
_DATED = re.compile(r"(19|20)\d\d[-/._ ]?[QW]?\d\d?\b|\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")
_MONTHS = "january february march april may june july august september october november december"
_CYCLES = [_MONTHS.split(), ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]]
#: Seconds since 1970 from 1990 to 2100, and the units that such a number may be in.
_EPOCH, _UNITS = (6.3e8, 4.1e9), (1.0, 1e-3, 1e-6, 1e-9)


class Role(NamedTuple):
    name: str  # quantity, category, time, identifier, free text, constant or empty
    use: str  # number, levels, moment, clock, calendar, or "" if it is left out
    why: str = ""
    codes: Sequence[float] = ()  # values that stand for "missing"
    unit: float = 1.0  # for a moment: the seconds in one unit


def _left_out(name: str, why: str) -> Role:
    return Role(name, "", why)


_QUANTITY, _CATEGORY = Role("quantity", "number"), Role("category", "levels")
_GROWING = _left_out("identifier", "it grows with the rows")
_CHANGING = _left_out("identifier", "later rows keep bringing new values")


def choose_roles(features: Sequence[Feature], x: Floats, positions: Ints, census: Census) -> list[Role]:
    """`x` is a sample in random order, and `positions` says where its rows stand in the table."""
    table = _Table(features, x, positions, census)
    roles = [table.role(j) for j in range(len(features))]
    if any(role.use in ("number", "levels") for role in roles):
        return roles
    # A doubtful column is better than none.
    return [role if role.use or role.name == "empty" else _plain(f) for f, role in zip(features, roles, strict=True)]


def _plain(feature: Feature) -> Role:
    return _CATEGORY if feature.kind in ("text", "boolean") else _QUANTITY


class _Table:
    def __init__(self, features: Sequence[Feature], x: Floats, positions: Ints, census: Census) -> None:
        self._features, self._sample, self._census = features, x, census
        self._x = x[:, np.argsort(positions[:_JUDGED_ROWS], kind="stable")]  # in the table's order

    def role(self, j: int) -> Role:
        feature, low, high = self._features[j], self._census.low[j], self._census.high[j]
        if np.isnan(low):
            return _left_out("empty", "it has no values")
        codes = missing_codes(self._sample[j][np.isfinite(self._sample[j])]) if feature.kind == "number" else []
        column = np.where(np.isin(self._x[j], codes) | np.isinf(self._x[j]), np.nan, self._x[j])
        values = column[~np.isnan(column)]
        if feature.role:
            return _given(feature, values)._replace(codes=codes if feature.role != "category" else ())
        if feature.kind in ("timestamp", "date", "clock"):
            return Role("time", "clock" if feature.kind == "clock" else "moment")
        if low == high:
            role = _left_out("constant", "every row has the same value")
        elif feature.kind == "text":
            role = _of_text(feature.name, values, self._census.labels[j])
        elif feature.kind == "number" and len(values):
            # Nobody stores codes as floats, but pandas makes floats of integers that have a null among them.
            may_be_codes = not feature.floating or bool(self._census.missing[j])
            role = _of_time(feature.name, values, may_be_codes) or self._of_number(j, column, codes, may_be_codes)
        else:
            role = _plain(feature)
        if feature.named and role.use in ("", "calendar"):
            role = _plain(feature)
        return role._replace(codes=codes if role.use not in ("", "levels") else ())

    @cached_property
    def _ranks(self) -> tuple[list[int], Floats]:
        """Some numeric columns as standardised ranks, with zero for a missing value."""
        numeric = [j for j, feature in enumerate(self._features) if feature.kind == "number"]
        chosen = numeric[:: len(numeric) // _COMPARED_COLUMNS + 1]
        return chosen, np.array([_ranked(self._x[j]) for j in chosen])

    def _others(self, j: int) -> Floats:
        chosen, ranks = self._ranks
        return ranks[[k != j for k in chosen]]

    def _closest_tie(self, j: int, column: Floats) -> float:
        """The strongest rank correlation with another column."""
        return float(np.abs(self._others(j) @ _ranked(column)).max(initial=0)) / len(column)

    def _of_number(self, j: int, column: Floats, codes: Sequence[float], may_be_codes: bool) -> Role:
        values = column[~np.isnan(column)]
        name, count = self._features[j].name, len(values)
        distinct, counts = np.unique(values, return_counts=True)
        rising = count >= 10 and np.mean(values[1:] >= values[:-1]) > 0.99 and values[-1] > values[0]
        if not (np.abs(values) < 2**63).all() or (values != values.round()).any():
            return _GROWING if rising and count >= 20 and _unevenness(values) < 0.02 else _QUANTITY
        if len(distinct) >= 0.95 * count >= 10:
            dense = distinct[-1] - distinct[0] < 1.1 * len(distinct) and len(distinct) == count
            if hints.names_an_id(name) or (rising and (dense or _unevenness(values) < 0.1)):
                return _left_out("identifier", "it counts the rows" if rising else "nearly every row has its own")
            is_even = count >= 100 and _unevenness(values) < 0.03 + 1.2 / np.sqrt(count)
            if is_even and self._closest_tie(j, column) < 0.3:
                return _left_out("identifier", "nearly every row has its own, and it says nothing of the other columns")
        is_stepped = len(distinct) >= 5 and (np.diff(distinct) == 1).mean() > 0.9 and counts.std() < counts.mean() / 2
        if _brings_new_values(values) and (
            (rising and (is_stepped or hints.names_a_batch(name))) or (hints.names_an_id(name) and len(distinct) > 20)
        ):
            return _GROWING if rising else _CHANGING
        sampled = self._sample[j][np.isfinite(self._sample[j])]
        if len(distinct) <= 2 and np.isin(sampled, [*distinct, *codes]).all():
            return Role("category", "number")  # Two values have no wrong order, and as a number they cost less.
        if hints.names_a_code(name):
            if len(distinct) > min(_MOST_CODES, max(50, count / 5)):
                return _left_out("identifier", "it is named as one, and has too many values to be a category")
            return _CATEGORY._replace(why="its name says that its numbers are codes")
        if (
            may_be_codes
            and len(distinct) <= _MOST_CODES
            and has_no_order(column, self._others(j))
            and self._closest_tie(j, column) < 0.5  # Each instrument may round in its own way, yet the order holds.
        ):
            return _CATEGORY._replace(why="neighbouring numbers have nothing in common, so they are codes")
        return _QUANTITY


def _given(feature: Feature, values: Floats) -> Role:
    if feature.role == "time":
        if feature.kind in ("timestamp", "date", "clock"):
            return Role("time", "clock" if feature.kind == "clock" else "moment", "as given")
        if feature.kind == "number" and (unit := _epoch_unit(values)):
            return Role("time", "moment", "as given", unit=unit)
    use = {"quantity": "number", "category": "levels"}.get(feature.role or "", "")
    return Role(feature.role or "", use, "as given")


def _of_text(name: str, values: Floats, labels: Labels) -> Role:
    texts, count = labels.texts[:: len(labels.texts) // 200 + 1], max(len(values), 1)
    counts = np.unique(values, return_counts=True)[1]
    if np.mean([bool(_DATED.match(text)) for text in texts]) > 0.8:
        return _left_out("time", "its dates cannot be read in one way")
    for cycle in _CYCLES:
        named = {text.lower()[:3] for text in texts}
        if len(named) < len(cycle) and all(any(each.startswith(t.lower()) for each in cycle) and t[2:] for t in texts):
            return _left_out("time", "the rest of the calendar is still to come")
    has_digits = np.mean([any(map(str.isdigit, text)) for text in texts]) > 0.8
    is_label = has_digits or hints.names_an_id(name)
    many = len(counts) > 50 and (
        np.count_nonzero(counts == 1) > 0.3 * count or (is_label and len(counts) > min(_MOST_CODES, count / 10))
    )
    if many or len(counts) >= 0.9 * count >= 9:
        if np.mean([text.count(" ") for text in texts]) >= 2.5:
            return _left_out("free text", "few rows have the same")
        return _left_out("identifier", "it has too many values to be a category")
    if is_label and _brings_new_values(values) and (hints.names_a_batch(name) or len(counts) > 20):
        return _CHANGING
    return _CATEGORY


def _of_time(name: str, values: Floats, may_be_codes: bool) -> Role | None:
    """Numbers that are times: seconds since 1970, dates such as 20260131, and the parts of a date."""
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    if hints.names_a_time(name) and not hints.names_an_id(name) and (unit := _epoch_unit(values)):
        return Role("time", "moment", "its numbers count from 1970", unit=unit)
    if not high < 2**63 or (values != values.round()).mean() > 0.01:
        return None
    for digits, parts in ((10_000, ((100, 12), (1, 31))), (100, ((1, 12),))):
        is_plausible = hints.names_a_batch(name) or (may_be_codes and digits > 100)
        in_range = is_plausible and 1900 * digits < low and high < 2200 * digits
        if in_range and np.mean([(values // size % 100 - 1) % 100 < most for size, most in parts]) > 0.99:
            return _left_out("time", "its numbers are dates")
    part = hints.calendar_part(name)
    if part and hints.CALENDAR[part][0] <= low and high <= hints.CALENDAR[part][1]:
        # The year in which a house was built is a quantity like any other.
        is_attribute = high > 1000 and high - low > 10 and len(hints.words(name)) > 1
        return None if is_attribute else Role("time", "calendar")
    return None


def _epoch_unit(values: Floats) -> float | None:
    low, high = np.quantile(values, [0.01, 0.99], method="nearest") if len(values) else (0, 0)
    return next((unit for unit in _UNITS if _EPOCH[0] < low * unit and high * unit < _EPOCH[1]), None)


def _unevenness(values: Floats) -> float:
    """The Kolmogorov distance from a uniform distribution, less a few values at each end."""
    ordered = np.sort(values)[len(values) // 200 : len(values) - len(values) // 200] / 2
    if ordered[0] == ordered[-1]:
        return 1.0
    return float(np.abs((ordered - ordered[0]) / (ordered[-1] - ordered[0]) - np.linspace(0, 1, len(ordered))).max())


def _brings_new_values(values: Floats) -> bool:
    """Whether the end of the table is mostly values that its first half lacks, as tomorrow's rows will be."""
    return len(values) >= 10 and np.isin(values[-len(values) // 10 :], values[: len(values) // 2]).mean() < 0.3


def _ranked(values: Floats) -> Floats:
    known, ranks = np.isfinite(values), np.zeros(len(values))
    _, level, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if len(counts) > 1:
        middle = (np.cumsum(counts) - counts / 2)[level]
        ranks[known] = (middle - middle.mean()) / middle.std()
    return ranks
