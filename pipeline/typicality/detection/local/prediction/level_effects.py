"""Level effects: what each level of a category adds to a number, as each of 300 products has a price of its own.

An embedding's three features cannot hold that much, so the effect becomes a term of its own.
"""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Ints, Singles
from typicality.detection.local.prediction.category_codes import MOST_DIMENSIONS, levels_of
from typicality.detection.local.prediction.embedding import means_by_fold, sums_by_level
from typicality.detection.local.prediction.encoded import EncodedRows
from typicality.detection.local.prediction.folds import FOLDS
from typicality.detection.local.prediction.forward_selection import RIDGE
from typicality.detection.local.prediction.predictors import CONSTANT, PREDICTED, Predictors

#: How many categories are tried for a column, and how many are kept.
_MOST_TRIED, MOST_EFFECTS = 5, 2
#: The embedding is exact for this many levels: four, and the last one that the rare values share.
_EMBEDDED_LEVELS = MOST_DIMENSIONS + 2
#: Fewer rows cannot support an effect.
_FEWEST_ROWS = 400
#: A category earns a term if it leaves less than this share of the error.
_WORTHWHILE = 0.98
#: An effect is shrunk towards zero with the weight of this many rows, and so is a slope.
_EFFECT_PRIOR_ROWS, _SLOPE_PRIOR_ROWS = 0.5, 0.1
#: This many deviations are added to every mean error, so that nothing is gained where the fit is exact already.
_ERROR_FLOOR = 0.01
#: In the second round, a row with this many times the mean error has half its weight.
_HALF_WEIGHT_ERRORS = 3


class _Trial(NamedTuple):
    #: The mean absolute error on rows that were left out.
    error: float
    #: (folds, levels)
    effects: Singles


def add_level_effects(
    predictors: Predictors, rows: EncodedRows, terms: Singles, weights: Singles, level_counts: dict[int, int]
) -> Predictors:
    """Give a term to the categories whose levels say more than their embedding does.

    `level_counts` has the categories, with the likeliest first. `terms` must hold the predicted column.
    """
    tried = [j for j, count in level_counts.items() if count > _EMBEDDED_LEVELS][:_MOST_TRIED]
    if not tried or np.count_nonzero(weights) < _FEWEST_ROWS:
        return predictors
    fold = rows.membership.fold
    one_level = _try_levels(terms, weights, np.zeros_like(fold), 1, fold)
    trials = {
        j: _try_levels(terms, weights, levels_of(rows.codes[j], level_counts[j]), level_counts[j], fold) for j in tried
    }
    worthwhile = [j for j in tried if trials[j].error < _WORTHWHILE * one_level.error]
    kept = sorted(worthwhile, key=lambda j: (trials[j].error, j))[:MOST_EFFECTS]

    # The tables share one length, so a shorter one repeats its last level.
    longest = max((level_counts[j] for j in kept), default=1)
    effects = np.zeros((len(kept), FOLDS, longest), np.float32)
    for at, j in enumerate(kept):
        effects[at] = trials[j].effects[:, np.minimum(np.arange(longest), level_counts[j] - 1)]
    return predictors._replace(categories=np.array(kept, np.int64), effects=effects)


def _try_levels(terms: Singles, weights: Singles, level: Ints, level_count: int, fold: Ints) -> _Trial:
    """A regression with an intercept for each level. A second round gives less weight to the rows that fit badly."""
    trusted = weights
    for _ in range(2):
        slopes = _slopes_within_levels(terms, trusted, level, level_count)
        residuals = terms @ np.append(-slopes, 1).astype(np.float32)
        effects = means_by_fold(level, level_count, fold, residuals, trusted, _EFFECT_PRIOR_ROWS)
        errors = np.abs(residuals - effects[fold, level])
        mean_error = float(errors @ weights / weights.sum()) + _ERROR_FLOOR
        trusted = weights / (1 + (errors / np.float32(_HALF_WEIGHT_ERRORS * mean_error)) ** 2)
    return _Trial(mean_error, effects)


def _slopes_within_levels(terms: Singles, weights: Singles, level: Ints, level_count: int) -> np.ndarray:
    """A ridge regression of the predicted column on the other terms, with each level's means taken out."""
    sums = sums_by_level(level, level_count, terms, weights)
    level_weights = sums[:, CONSTANT]
    moments = (terms.T * weights) @ terms - (sums.T / (level_weights + _EFFECT_PRIOR_ROWS)) @ sums
    ridge = np.eye(PREDICTED) * (_SLOPE_PRIOR_ROWS + RIDGE * weights.sum())
    ridge[CONSTANT, CONSTANT] = RIDGE
    return np.linalg.solve(moments[:PREDICTED, :PREDICTED] + ridge, moments[:PREDICTED, PREDICTED])
