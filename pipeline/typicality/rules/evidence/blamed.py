"""The numbers that the local method blames, with the range that the rest of each row leads it to expect."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, take_rows
from typicality.detection.local.detector import LocalDetector
from typicality.detection.local.layout import TermKind
from typicality.rules.column import Column
from typicality.rules.rows import Rows

#: Without the blamed cell, no other may have higher odds than these.
_OTHERWISE_SOUND = 10.0
_PEERS, _LEAST_PEERS = 30, 5


class Blamed(NamedTuple):
    row: int
    column: int
    odds: float
    value: float
    expected: float
    low: float  # the middle 95% of what is expected
    high: float
    given: list[int]  # the columns that do most to imply that
    given_values: list[float]

    @property
    def reaches(self) -> float:
        """How many times as far from the expected value it is as the end of the range is."""
        end = self.high if self.value > self.expected else self.low
        return (self.value - self.expected) / (end - self.expected) if end != self.expected else np.inf


def blamed_numbers(rows: Rows, suspects: Ints, least_odds: float) -> Iterator[Blamed]:
    """At most one for each row, and only if the row is sound without it."""
    for detector, judged in rows.judges:
        if len(own := suspects[judged[suspects]]):
            yield from _blamed(detector, take_rows(rows.x, own), own, least_odds)


def _blamed(detector: LocalDetector, x: Floats, rows: Ints, least_odds: float) -> Iterator[Blamed]:
    terms, z = detector.layout.terms, detector.layout.derive(x)
    # Blaming is dear, so it is spared the rows that are far from those odds. It may raise a cell's odds a little.
    doubted = np.flatnonzero(detector.model.highest_odds(z) >= least_odds / 2)
    if not len(doubted):
        return
    blame = detector.explain(take_rows(z, doubted))
    for i, (place, k) in enumerate(zip(doubted.tolist(), blame.column.tolist(), strict=True)):
        odds, is_number = blame.odds[:, i], terms[k].kind == TermKind.NUMBER and np.isfinite(z[k, place])
        others = np.delete(np.where(np.isnan(z[:, place]), 0, odds), k)
        if is_number and odds[k] >= least_odds and others.max(initial=0) <= _OTHERWISE_SOUND:
            given = [terms[g].column for g in blame.given[i].tolist() if g >= 0]
            expected, low, high = (float(each[k, i]) for each in (blame.expected, blame.low, blame.high))
            given, row, value = list(dict.fromkeys(given)), int(rows[place]), float(z[k, place])
            yield Blamed(row, terms[k].column, odds[k], value, expected, low, high, given, x[given, place].tolist())


class LikeRows(NamedTuple):
    """The rows that are most like a blamed one in a column that it was judged by."""

    column: Column
    alike: tuple[float, float]  # the range of their values there
    rows: int
    agreeing: int
    low: float  # the range of their values in the blamed column, which leaves out the blamed value
    high: float


def peers_of(blamed: Blamed, columns: Sequence[Column], sample: Floats) -> LikeRows | None:
    """By the first of the given columns that bears the doubt out."""
    for j, value in zip(blamed.given, blamed.given_values, strict=True):
        if np.isnan(value) or (columns[j].is_text and value not in columns[j].texts):
            continue
        distances = np.abs(sample[j] - value)
        is_graded = (columns[j].is_quantity or columns[j].is_moment) and len(distances) > _PEERS
        is_near = distances <= (np.partition(distances, _PEERS)[_PEERS] if is_graded else 0)
        if not is_near.any():
            continue
        alike = float(sample[j, is_near].min()), float(sample[j, is_near].max())
        alike = columns[j].enclosing(*alike) if is_graded else alike
        values = sample[blamed.column, (alike[0] <= sample[j]) & (sample[j] <= alike[1])]
        clean = columns[blamed.column].profile.clean(values)
        if len(others := values[np.isfinite(clean) & (values != blamed.value)]) >= _LEAST_PEERS:
            low, high = columns[blamed.column].enclosing(*np.quantile(others, [0.02, 0.98], method="nearest").tolist())
            if low <= blamed.expected <= high and not low <= blamed.value <= high:
                return LikeRows(
                    columns[j], alike, len(values), int(((low <= values) & (values <= high)).sum()), low, high
                )
    return None
