"""A part of the table that explains some exceptions. Postcodes of another shape are no faults if they are Canada's."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Mask
from typicality.rules.rows import Rows
from typicality.rules.training import Training

_MOST_LEVELS = 300
_LEAST_ROWS, _SELDOM = 3, 0.01
#: Rows are unlike the others if their mean rank in a column is this far from the middle, and so many errors of a mean.
_ASIDE, _ERRORS = 0.25, 4.0
#: A level explains its exceptions if this share of its rows are some. Such levels must hold this share of them all.
_OF_THE_LEVEL, _OF_THE_EXCEPTIONS = 0.5, 0.5
#: Errors elsewhere do not hide a segment that has so many exceptions, if those are this share of its rows.
_PLENTY, _NEARLY_ALL = 10, 0.9
#: The exceptions must be this many times as common there as elsewhere.
_ENRICHMENT = 5


class Segment(NamedTuple):
    """The rows that have one of some values in a column."""

    column: int
    values: Floats


def outside(segment: Segment | None, rows: Rows) -> Mask:
    return ~np.isin(rows.x[segment.column], segment.values) if segment else np.ones(len(rows), bool)


def explaining(training: Training, exceptions: Mask, among: Mask, involved: Collection[int]) -> Segment | None:
    """The segment that holds most of the exceptions, and little else, if a column other than the `involved` has one."""
    rows, best, most = np.flatnonzero(exceptions), None, 0
    for column in training.columns if len(rows) >= 2 else ():
        levels = training.levels(column)
        if column.index in involved or not 2 <= len(levels.values) <= _MOST_LEVELS:
            continue
        odd = np.bincount(levels.codes[rows] + 1, minlength=len(levels.values) + 1)[1:]
        sizes = np.bincount(levels.codes[among] + 1, minlength=len(levels.values) + 1)[1:]
        chosen = (odd >= _LEAST_ROWS) & (odd >= _OF_THE_LEVEL * sizes)
        if column.is_text and sizes[sizes < _LEAST_ROWS].sum() <= _SELDOM * sizes.sum():
            chosen |= (odd > 0) & (sizes < _LEAST_ROWS)  # Each of a few foreign rows has a country of its own.
        held, size = int(odd[chosen].sum()), int(sizes[chosen].sum())
        rate_elsewhere = (len(rows) - held) / max(int(among.sum()) - size, 1)
        holds_many = held >= max(_OF_THE_EXCEPTIONS * len(rows), 2) or held >= max(_NEARLY_ALL * size, _PLENTY)
        if holds_many and held > most and held / size >= _ENRICHMENT * rate_elsewhere:
            best, most = Segment(column.index, levels.values[chosen]), held
    return best


def are_of_one_sort(training: Training, exceptions: Mask, involved: Collection[int]) -> bool:
    """Errors fall on any row. Cars that use less fuel in town than outside it all have small engines."""
    rows = np.flatnonzero(exceptions)
    for column in training.columns if len(rows) >= _LEAST_ROWS else ():
        codes = training.levels(column).codes[rows]
        if column.is_quantity and column.index not in involved and (codes >= 0).any():
            ranks = training.levels(column).ranks[codes[codes >= 0]]
            if abs(ranks.mean()) >= max(_ASIDE, _ERRORS / np.sqrt(12 * len(ranks))):
                return True
    return False
