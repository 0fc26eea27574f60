"""Which columns imply an expected value, as in "given its price, volume_l and service".

Each predictor is probed with a low and a high value. Those that move the prediction most are named.
"""

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.detection.local.core.column_model import ColumnModel
from typicality.detection.local.prediction.encoded import EncodedRows, FeatureOrigins, TableEncoder

MOST_GIVEN, NO_COLUMN = 3, -1
#: The low and the high value of a feature, in deviations.
_PROBES = (-1.2, 1.2)
#: A column is named if the two probes together shift the prediction by this much, and by a fifth of the best column's.
_MATTERS, _BEST_TO_LEAST = 0.5, 5
#: Beyond this shift it is named whatever the best column does, as the range would be false without it.
_INDISPENSABLE = 4.0


def find_given(table: TableEncoder, column: ColumnModel, rows: EncodedRows, expected: Floats, speaks: Mask) -> Ints:
    """(rows, 3) columns, best first, and then `NO_COLUMN`.

    `speaks` is False for the cells that were set aside, or that are missing where that tells nothing.
    """
    candidates = np.union1d(table.origins.columns_behind(column.predictors.sources), column.partners)
    by_probe = column.shifts(_probe(rows, table.origins, candidates), expected)
    shifts = by_probe.reshape(len(candidates), len(_PROBES), rows.size).sum(axis=1)
    given = _largest(candidates, np.where(speaks[candidates], shifts, 0))

    # Where an exact sum implies the value, its parts are the reason.
    for exact_sum in table.sums:
        if exact_sum.target == column.index:
            implied = rows.features[table.origins.implied_for(column.index)][0]
            given[~np.isnan(implied)] = np.append(exact_sum.sources, NO_COLUMN)[:MOST_GIVEN]
    return given


def _probe(rows: EncodedRows, origins: FeatureOrigins, candidates: Ints) -> EncodedRows:
    """The rows as they are, and then a copy of them for each candidate and each of the probes."""
    copies = 1 + len(_PROBES) * len(candidates)
    probes = rows.take(np.tile(np.arange(rows.size), copies))
    codes, features = probes.codes.reshape(-1, copies, rows.size), probes.features.reshape(-1, copies, rows.size)
    copies_of_candidate = np.arange(1, copies).reshape(-1, len(_PROBES))
    feature, candidate = np.nonzero((origins.column[:, None] == candidates) & ~origins.implied[:, None])
    features[feature[:, None], copies_of_candidate[candidate]] = np.array(_PROBES)[:, None]
    # Without its code, a category has no level effect either.
    codes[candidates[:, None], copies_of_candidate] = np.nan
    return probes


def _largest(candidates: Ints, shifts: Floats) -> Ints:
    """From (candidates, rows) shifts to the (rows, 3) candidates that matter."""
    # The padding serves where there are too few candidates.
    candidates = np.append(candidates, np.full(MOST_GIVEN, NO_COLUMN))
    shifts = np.vstack([shifts, np.zeros((MOST_GIVEN, shifts.shape[1]))])
    order = np.argsort(-shifts, axis=0, kind="stable")[:MOST_GIVEN]
    largest = np.take_along_axis(shifts, order, axis=0)
    needed = np.clip(largest[0] / _BEST_TO_LEAST, _MATTERS, _INDISPENSABLE)
    return np.where(largest > needed, candidates[order], NO_COLUMN).T
