"""The sixteen terms of a row, from which one of its columns is predicted. They fill one SIMD vector.

    CONSTANT    FIRST_PREDICTOR ...                          PREDICTED
    1           chosen features, level effects, then zeros   the column's own code while fitting, and otherwise 0

A missing feature takes its conditional mean, given the other features.
It is never filled from the predicted column, which would then vouch for itself.
A row's "doubt" is the variance that its missing features add to the prediction.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Ints, Singles
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel, kernel_step
from typicality.christoffel.kernels.lanes import WIDTH, fill_nan, fma, load, splat32, store
from typicality.christoffel.kernels.shuffles import first_lane, nan_lanes, total, transpose
from typicality.detection.local.prediction.encoded import EncodedRows
from typicality.detection.local.prediction.folds import FOLDS
from typicality.detection.local.prediction.parts import require, within

CONSTANT, FIRST_PREDICTOR, PREDICTED = 0, 1, WIDTH - 1
MOST_PREDICTORS = PREDICTED - FIRST_PREDICTOR
#: Row k is the vector with 1 in lane k.
UNIT_VECTORS = np.eye(WIDTH, dtype=np.float32)


class Predictors(NamedTuple):
    #: The chosen features.
    sources: Ints
    #: Their means and their inverse covariance, laid out as terms.
    means: Singles
    precision: Singles
    #: The regression on them over the whole table, which says how much a missing one matters.
    slopes: Singles
    #: The categories whose levels shift the column, and the shifts: (categories, folds, levels).
    categories: Ints
    effects: Singles

    def terms(self, rows: EncodedRows) -> tuple[Singles, Singles]:
        """The (rows, 16) terms, and each row's doubt."""
        terms, doubt = np.empty((rows.size, WIDTH), np.float32), np.empty(rows.size, np.float32)
        fill_terms(self, rows.codes, rows.features, rows.membership.fold, 0, terms, doubt)
        return terms, doubt

    def check(self, categories: list[int], feature_count: int) -> None:
        require(self.sources.ndim == self.categories.ndim == 1 and within(self.sources, feature_count), "predictors")
        require(len(self.sources) + len(self.categories) <= MOST_PREDICTORS, "terms")
        require(set(self.categories) <= set(categories), "terms")
        require(self.means.shape == self.slopes.shape == (WIDTH,) and self.precision.shape == (WIDTH, WIDTH), "terms")
        require(self.effects.ndim == 3 and self.effects.shape[:2] == (len(self.categories), FOLDS), "effects")
        require(self.effects.shape[2] > 0, "effects")


@kernel
def fill_terms(
    predictors: Predictors, codes: Singles, features: Singles, fold: Ints, start: int, terms: Singles, doubt: Singles
) -> None:
    """Fill `terms` and `doubt` with as many rows as they have room for, from row `start` on."""
    doubt[:] = 0
    may_have_gaps = _copy_features(features, predictors.sources, start, terms)
    if may_have_gaps:
        _fill_gaps(predictors, terms, doubt)
    effects, folds, last_level = predictors.effects, fold[start:], predictors.effects.shape[2] - 1
    for at in range(len(effects)):
        category = codes[predictors.categories[at], start:]
        term = np.uint64(FIRST_PREDICTOR + len(predictors.sources) + at)
        for i in range(len(terms)):
            level = np.uint64(category[i] if category[i] < last_level else last_level)
            effect = effects[at, np.uint64(folds[i]), level]
            terms[i, term] = 0 if math.isnan(category[i]) else effect


@kernel_step
def _copy_features(features: Singles, sources: Ints, start: int, terms: Singles) -> bool:
    """Sixteen rows are copied a term at a time, and then transposed. Returns whether any term may be missing."""
    stride, end_of_features = features.shape[1], FIRST_PREDICTOR + len(sources)
    tiled_rows = len(terms) - len(terms) % WIDTH
    sum_of_all = splat32(0)  # It is NaN if any term is.
    for i in range(0, tiled_rows, WIDTH):
        for k in range(WIDTH):
            if FIRST_PREDICTOR <= k < end_of_features:
                line = load(features, sources[k - FIRST_PREDICTOR] * stride + start + i)
            else:
                line = splat32(1 if k == CONSTANT else 0)
            store(terms, (i + k) * WIDTH, line)
            sum_of_all = sum_of_all + line
        transpose(terms, i * WIDTH)
    for i in range(tiled_rows, len(terms)):
        store(terms, i * WIDTH, load(UNIT_VECTORS, CONSTANT * WIDTH))
        for k in range(len(sources)):
            terms[i, FIRST_PREDICTOR + k] = features[sources[k], start + i]
    return tiled_rows < len(terms) or nan_lanes(sum_of_all) != 0


@kernel_step
def _fill_gaps(predictors: Predictors, terms: Singles, doubt: Singles) -> None:
    """Give the missing terms their conditional means, and the rows their doubt.

    Let P be the precision, M the missing terms, and d the other terms' deviations from their means.
    The missing terms then deviate by −P_MM⁻¹ P_M· d. With b their slopes, the doubt is bᵀ P_MM⁻¹ b.
    """
    rows, means = len(terms), load(predictors.means, 0)
    gaps = empty(rows, np.int64)  # Bit k is set if term k is missing.
    with_one, with_several = empty(rows + 1, np.uint32), empty(rows + 1, np.uint32)
    count_one, count_several = 0, 0
    for i in range(rows):
        line = load(terms, i * WIDTH)
        missing = nan_lanes(line)
        gaps[i] = missing
        store(terms, i * WIDTH, fill_nan(line, means))
        # A branch here would often be guessed wrong. So each row is written to both lists, and at most one grows.
        several = missing & (missing - 1) != 0
        with_one[np.uint64(count_one)] = with_several[np.uint64(count_several)] = i
        count_one += (missing != 0) & ~several
        count_several += several
    _fill_one_gap(predictors, with_one[:count_one], gaps, terms, doubt)
    _fill_several_gaps(predictors, with_several[:count_several], gaps, terms, doubt)


@kernel_step
def _fill_one_gap(predictors: Predictors, rows: np.ndarray, gaps: Ints, terms: Singles, doubt: Singles) -> None:
    """The usual case, where P_MM is one number."""
    means, precision, slopes = load(predictors.means, 0), predictors.precision, predictors.slopes
    for i in rows:
        k = np.uint64(first_lane(gaps[i]))
        variance = np.float32(1) / precision[k, k]
        doubt[i] = slopes[k] * slopes[k] * abs(variance)
        terms[i, k] -= total(load(precision, k * WIDTH) * (load(terms, i * WIDTH) - means)) * variance


@kernel_step
def _fill_several_gaps(predictors: Predictors, rows: np.ndarray, gaps: Ints, terms: Singles, doubt: Singles) -> None:
    """One Gaussian elimination on the missing terms' lines of P gives both the means and the doubt."""
    means, precision, slopes = load(predictors.means, 0), predictors.precision, predictors.slopes
    # For each missing term in turn: which it is, and its line of P and its slope once the earlier ones are eliminated.
    missing = empty(WIDTH, np.uint64)
    reduced_lines, reduced_slopes = empty((WIDTH, WIDTH), np.float32), empty(WIDTH, np.float32)
    for i in rows:
        deviations = load(terms, i * WIDTH) - means
        left, count = gaps[i], 0
        while left:
            k = first_lane(left)
            line, slope = load(precision, k * WIDTH), slopes[k]
            for earlier in range(count):
                factor = reduced_lines[earlier, k] / reduced_lines[earlier, missing[earlier]]
                line = fma(splat32(-factor), load(reduced_lines, earlier * WIDTH), line)
                slope = slope - factor * reduced_slopes[earlier]
            store(reduced_lines, count * WIDTH, line)
            reduced_slopes[count], missing[count] = slope, k
            left &= left - 1  # This clears bit k.
            count += 1
        # Substitute back, from the last missing term to the first.
        for at in range(count - 1, -1, -1):
            variance = np.float32(1) / reduced_lines[at, missing[at]]
            doubt[i] += reduced_slopes[at] * reduced_slopes[at] * abs(variance)
            deviation = -total(load(reduced_lines, at * WIDTH) * deviations) * variance
            deviations = fma(splat32(deviation), load(UNIT_VECTORS, missing[at] * WIDTH), deviations)
        store(terms, i * WIDTH, deviations + means)
