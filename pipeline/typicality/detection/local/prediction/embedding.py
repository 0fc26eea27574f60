"""Describe each level of a category by a few numbers, so that levels whose rows are alike lie close together.

Two cities with the same prices and the same tax get nearly the same numbers.
The numbers are the other columns' means at the level, along the directions in which those means differ most.
"""

import math

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Singles
from typicality.christoffel.kernels.allocation import zeros
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.prediction.category_codes import CategoryEncoder, levels_of
from typicality.detection.local.prediction.encoded import Encoder
from typicality.detection.local.prediction.folds import FOLDS
from typicality.detection.local.prediction.number_codes import NumberEncoder

#: All the columns are added up into a sketch of this many, so that the cost is linear in the table's width.
_SKETCH_WIDTH = 32
#: A level's mean is shrunk towards zero with the weight of this many rows.
_PRIOR_ROWS = 3.0
_LEAST_VARIANCE = 1e-4
#: No level lies more than this many deviations out.
_REACH = 4
#: One row barely moves the mean of a level with this many, so its folds need no means of their own.
_COMMON_ROWS = 64


def embed(encoders: list[Encoder], x: Floats, fold: Ints) -> None:
    """Fill in the embedding of each category."""
    categories = {j: encoder for j, encoder in enumerate(encoders) if isinstance(encoder, CategoryEncoder)}
    if not categories:
        return
    rng = np.random.default_rng(0)
    codes = {j: category.encode(x[j]) for j, category in categories.items()}
    vectors = {j: _random_vectors(category.level_count, rng) for j, category in categories.items()}

    sketch = np.zeros((len(fold), _SKETCH_WIDTH), np.float32)
    numbers = [(j, encoder) for j, encoder in enumerate(encoders) if isinstance(encoder, NumberEncoder)]
    for at, (j, number) in enumerate(numbers):
        sketch[:, at % _SKETCH_WIDTH] += np.nan_to_num(number.as_feature(number.encode(x[j])))
    for j, category in categories.items():
        sketch += vectors[j][levels_of(codes[j], category.level_count)]

    for j, category in categories.items():
        other_columns = sketch - vectors[j][levels_of(codes[j], category.level_count)]
        other_columns -= other_columns.mean(axis=0)
        _place_levels(category, codes[j], other_columns, fold)


def _random_vectors(level_count: int, rng: np.random.Generator) -> Singles:
    """What each level adds to the sketch. A category weighs as much as one number a level, up to four."""
    weight = min(level_count, 4)
    return rng.standard_normal((level_count, _SKETCH_WIDTH), np.float32) * np.float32(math.sqrt(weight / _SKETCH_WIDTH))


def _place_levels(category: CategoryEncoder, codes: Singles, other_columns: Singles, fold: Ints) -> None:
    """The dimensions are the principal axes of the levels' means, with the widest first."""
    level_count = category.level_count
    level, present = levels_of(codes, level_count), (~np.isnan(codes)).astype(np.float32)
    counts = np.bincount(level, present, level_count)
    means = sums_by_level(level, level_count, other_columns, present) / (counts[:, None] + _PRIOR_ROWS)
    variances, axes = np.linalg.eigh((means.T * counts) @ means / len(level))
    for dimension, variance, axis in zip(category.embedding, variances[::-1], axes.T[::-1], strict=False):
        along_axis = other_columns @ (axis / math.sqrt(max(variance, _LEAST_VARIANCE))).astype(np.float32)
        dimension[:] = means_by_fold(level, level_count, fold, along_axis, present, _PRIOR_ROWS).clip(-_REACH, _REACH)


def means_by_fold(
    level: Ints, level_count: int, fold: Ints, values: Singles, weights: Singles, prior_rows: float
) -> Singles:
    """(folds, levels): each level's mean without the rows of a fold, shrunk by `prior_rows` of zero."""
    key = fold * level_count + level
    sums = np.bincount(key, values * weights, FOLDS * level_count).reshape(FOLDS, level_count)
    counts = np.bincount(key, weights, FOLDS * level_count).reshape(FOLDS, level_count)
    rare = counts.sum(axis=0) < _COMMON_ROWS
    other_sums = sums.sum(axis=0) - np.where(rare, sums, 0)
    other_counts = counts.sum(axis=0) - np.where(rare, counts, 0)
    return (other_sums / (other_counts + prior_rows)).astype(np.float32)


@kernel
def sums_by_level(level: Ints, level_count: int, rows: Singles, weights: Singles) -> Floats:
    """The weighted sum of the rows of each level."""
    sums = zeros((level_count, rows.shape[1]))
    for i in range(len(level)):
        for k in range(rows.shape[1]):
            sums[level[i], k] += weights[i] * rows[i, k]
    return sums
