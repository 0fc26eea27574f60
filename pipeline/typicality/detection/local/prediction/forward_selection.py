"""Choose a column's predictors, one at a time: each is the feature that explains most of what the others have left."""

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Singles
from typicality.christoffel.kernels.allocation import zeros
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.lanes import WIDTH
from typicality.detection.local.prediction.encoded import FeatureOrigins
from typicality.detection.local.prediction.folds import FOLDS
from typicality.detection.local.prediction.predictors import FIRST_PREDICTOR, MOST_PREDICTORS, Predictors

#: In a wide table, predictors are chosen among this many features, so that the cost is linear in the width.
_CANDIDATES = 48
#: Correlations from this many rows are good to about 0.015.
_ROWS = 4096
#: Where more than this share of the features is missing, more rows are needed.
_GAPPY_SHARE, _GAPPY_ROWS = 0.2, 4 * _ROWS
#: A feature with no more spread than this is constant.
_LEAST_SPREAD = 1e-3
#: Correlations that contradict each other get eigenvalues as large as the contradiction, up to this.
_LARGEST_REPAIR = 0.05
#: Keeps exactly related features invertible in single precision.
RIDGE = 1e-3
#: This is added to what is left of a candidate's variance, so that a near copy of a chosen feature gains little.
_NOISE_VARIANCE = 0.02
#: A later candidate must gain this much more. That settles a tie between twin columns whatever the rounding.
_TIE_MARGIN = 1e-7


class Correlations:
    """Between the features. Each pair is measured over the rows that have both."""

    def __init__(self, features: Singles, origins: FeatureOrigins) -> None:
        gappy = np.isnan(features).mean() > _GAPPY_SHARE
        features = features[:, : _GAPPY_ROWS if gappy else _ROWS]
        self.origins = origins
        self._present = (~np.isnan(features)).astype(np.float32)
        counts = np.maximum(self._present.sum(axis=1), 1)
        self.present_shares = counts / features.shape[1]
        self.means = np.nansum(features, axis=1) / counts
        centred = np.nan_to_num(features - self.means[:, None])
        self.spreads = np.sqrt((centred**2).sum(axis=1) / counts)
        self._standardised = centred / np.maximum(self.spreads, _LEAST_SPREAD)[:, None]
        narrow = len(features) <= 2 * _CANDIDATES
        self._whole_matrix = self._among(np.arange(len(features))) if narrow else None

    def around(self, column: int) -> tuple[Ints, Floats]:
        """The column's own features and then its candidates, and their correlation matrix."""
        own = np.flatnonzero(self.origins.made_from(column))
        allowed = self.origins.may_predict(column) & (self.spreads > _LEAST_SPREAD)
        if self._whole_matrix is not None:
            features = np.concatenate([own, np.flatnonzero(allowed)])
            return features, self._whole_matrix[features][:, features]
        strength = ((self._standardised[own] @ self._standardised.T) ** 2).sum(axis=0)
        strongest_first = np.argsort(-np.where(allowed, strength, -1), kind="stable")
        features = np.concatenate([own, strongest_first[: min(_CANDIDATES, allowed.sum())]])
        return features, self._among(features)

    def _among(self, features: Ints) -> Floats:
        values = self._standardised[features].astype(np.float64)
        if self.present_shares[features].min() == 1:
            return values @ values.T / values.shape[1]
        # Entry (a, b) sums the squares of feature a over the rows that also have b.
        squares = values**2 @ self._present[features].T + 1
        # Pairs that were measured on different rows can contradict each other, which makes an eigenvalue negative.
        eigenvalues, axes = np.linalg.eigh(values @ values.T / np.sqrt(squares * squares.T))
        floor = np.clip(-eigenvalues.min(), 0, _LARGEST_REPAIR)
        return (axes * np.maximum(eigenvalues, floor)) @ axes.T


def choose_predictors(correlations: Correlations, column: int, most: int = MOST_PREDICTORS) -> tuple[Predictors, float]:
    """The predictors, as yet without level effects, and the variance of the column that they leave unexplained."""
    features, matrix = correlations.around(column)
    own_count = int(correlations.origins.made_from(column).sum())
    count = min(most, len(features) - own_count)
    picks = _select(matrix.copy(), correlations.present_shares[features].astype(np.float64), own_count, count)
    sources = features[picks]

    # Regress the column's first feature on the picks, with all of them standardised.
    with_column = matrix[picks, 0]
    inverse = np.linalg.inv(matrix[picks][:, picks] + RIDGE * np.eye(count))
    standard_slopes = inverse @ with_column
    column_spread, spreads = correlations.spreads[features[0]], correlations.spreads[sources]
    unexplained = max(float(column_spread**2 * (1 - standard_slopes @ with_column)), RIDGE)

    # Go back to the features' own scales, and lay the results out as terms.
    terms = slice(FIRST_PREDICTOR, FIRST_PREDICTOR + count)
    means, slopes = np.zeros(WIDTH, np.float32), np.zeros(WIDTH, np.float32)
    precision = np.zeros((WIDTH, WIDTH), np.float32)
    means[terms] = correlations.means[sources]
    slopes[terms] = standard_slopes * column_spread / spreads
    precision[terms, terms] = inverse / np.outer(spreads, spreads)
    no_categories, no_effects = np.zeros(0, np.int64), np.zeros((0, FOLDS, 1), np.float32)
    return Predictors(sources, means, precision, slopes, no_categories, no_effects), unexplained


@kernel
def _select(matrix: Floats, present_shares: Floats, own_count: int, count: int) -> Ints:
    """Pick `count` of the candidates, to explain the first `own_count` features. This overwrites the matrix."""
    size = len(matrix)
    picks, taken, pivot = zeros(count, np.int64), zeros(size, np.int64), zeros(size)
    for step in range(count):
        # A candidate gains the variance that it would explain, in the share of the rows that have it.
        best_gain, pick = -1.0, 0
        for k in range(own_count, size):
            gain = 0.0
            for own in range(own_count):
                gain += matrix[own, k] ** 2 * present_shares[k] / (abs(matrix[k, k]) + _NOISE_VARIANCE)
            if not taken[k] and gain > best_gain + _TIE_MARGIN:
                best_gain, pick = gain, k
        picks[step], taken[pick] = pick, 1
        # Sweep the pick out, so that the matrix holds what it leaves unexplained.
        for k in range(size):
            pivot[k] = matrix[pick, k]
        for i in range(size):
            factor = pivot[i] / (pivot[pick] + RIDGE)
            for k in range(size):
                matrix[i, k] -= factor * pivot[k]
    return picks
