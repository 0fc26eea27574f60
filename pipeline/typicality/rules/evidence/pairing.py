"""Which columns nearly fix which others. Two rows that share a zip nearly always share a city."""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Ints
from typicality.rules.column import Column
from typicality.rules.training import Training

#: Each column is compared with all the others on this many pairs of rows, so 200 columns take 60 million steps.
_PAIRS = 1500
_LEAST_PAIRS, _ROWS_FOR_EACH_VALUE = 15, 3


class Partner(NamedTuple):
    column: Column
    agreement: float  # how often two rows that share the key share its value
    chance: float  # how often any two rows do

    @property
    def strength(self) -> float:
        """From 0, if the key says nothing of it, to 1, if the key fixes it."""
        return (self.agreement - self.chance) / (1 - self.chance)


def partners_of(key: Column, training: Training) -> list[Partner]:
    """The columns that vary, with those that the key says most of first."""
    one, other = _pairs_that_share(training.levels(key).codes, training.shuffled)
    if len(one) < _LEAST_PAIRS:
        return []
    first, second = training.x[:, one], training.x[:, other]
    if not _is_a_label(key, training):  # A row and its copy agree in everything, whatever fixes what.
        differ = ((first != second) & ~np.isnan(first)).any(axis=0)
        first, second = first[:, differ], second[:, differ]
    compared, agreed = (np.isfinite(first) & np.isfinite(second)).sum(axis=1), (first == second).sum(axis=1)
    partners = [
        Partner(column, agreed[column.index] / compared[column.index], training.levels(column).chance)
        for column in training.columns
        if column is not key and compared[column.index] >= _LEAST_PAIRS
    ]
    return sorted((each for each in partners if each.chance < 1), key=lambda each: -each.strength)


def _is_a_label(key: Column, training: Training) -> bool:
    """Where a few labels fix all the other columns, equal rows are no copies."""
    return 5 * len(training.levels(key).values) <= len(training)


def _pairs_that_share(codes: Ints, shuffled: Ints) -> tuple[Ints, Ints]:
    """Random pairs of rows with the same code. Neighbouring rows would agree for being neighbours."""
    rows = shuffled[codes[shuffled] >= 0]
    rows = rows[: _ROWS_FOR_EACH_VALUE * (codes.max(initial=0) + 1) + 2 * _PAIRS]
    rows = rows[np.argsort(codes[rows], kind="stable")]
    pairs = np.flatnonzero(codes[rows[1:]] == codes[rows[:-1]])
    pairs = pairs[:: len(pairs) // _PAIRS + 1]
    return rows[pairs], rows[pairs + 1]
