"""Grow one tree, which cuts the rows into regions. Each region has its own Christoffel polynomial of degree 1.

With P the inverse of a region's moment matrix and g = P · terms, the polynomial is least along the predicted column t
at x_t − g_t / P_tt. That is the regression of t on the other terms, so a region keeps only its coefficients.
No cut looks at the predicted column, so a wrong value cannot choose the region that judges it.

A tree is a complete binary heap. Node 1 is the root, and node n has the children 2n and 2n + 1.
A node that is not split sends every row to the left.
"""

from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Bytes, Ints, Mask, Singles
from typicality.christoffel.kernels.allocation import empty, zeros
from typicality.christoffel.kernels.compiled import kernel, kernel_step
from typicality.christoffel.kernels.lanes import WIDTH, fma, load, root, splat32, store
from typicality.christoffel.kernels.shuffles import lane, total
from typicality.detection.local.prediction.predictors import CONSTANT, FIRST_PREDICTOR, PREDICTED, UNIT_VECTORS

#: The fewest rows in a region.
LEAF_ROWS = 10
#: An error counts for at most this many spreads when a spread is measured.
WORST_ERROR = 6
_ROOT = 1
#: The term of a node that is not split.
_NO_CUT = CONSTANT

#: Cuts are sought at these quantiles of the first `_BINNED_ROWS`. The outer two can set a tail apart.
_QUANTILES, _BINNED_ROWS = np.concatenate([[0.01], np.arange(1, 30) / 30, [0.99]]), 2048
_BINS = len(_QUANTILES) + 1
#: Values that differ by no more than this, which is rounding, stay in one bin.
_ROUNDING = 1e-4
#: A cut must gain this much, on the scale of χ².
_LEAST_GAIN = 4.0
#: A later cut must gain this many times more. That settles a tie the same way whatever the rounding.
_TIE_MARGIN = 1.001

#: A region's polynomial is shrunk towards its parent's with the weight of this many rows, and so is its spread.
_POLYNOMIAL_PRIOR_ROWS, _SPREAD_PRIOR_ROWS = 10.0, 2.0
#: This share is added to each term's variance, which keeps related terms apart in single precision.
_RIDGE = 1e-4
#: Rows are weighted as under Student's t with this many degrees of freedom, so that wrong cells do not bend the fit.
_FREEDOM = 8.0
#: The root has no parent to tell it which rows to distrust, so it is fitted this many times.
_ROOT_ROUNDS = 3
#: No spread is smaller, in deviations of the column.
_LEAST_SPREAD = 0.01

#: A row's "mark" is a vector of what a cut should separate. These are its lanes: 1, the row's residual, the root of
#: the residual's size, and then a code for the row's class. The whole mark is multiplied by the row's weight.
_WEIGHT_LANE, _RESIDUAL_LANE, _SIZE_LANE, _FIRST_CLASS_LANE = range(4)
#: The factors give those two lanes a variance near 1.
_PER_RESIDUAL, _PER_SIZE = 0.8 * UNIT_VECTORS[_RESIDUAL_LANE], 2.0 * UNIT_VECTORS[_SIZE_LANE]
#: In a mark, a residual is at most this many spreads.
_WORST_RESIDUAL = 4
#: This is added to a class's share, so that a rare class cannot decide a cut alone.
_SHARE_FLOOR = 0.02


class TreeRows(NamedTuple):
    """The rows that a column's trees are grown on."""

    #: (rows, 16) each.
    terms: Singles
    bins: Bytes
    #: (16, bins): the upper edge of each bin of each term. An edge lies halfway between two values.
    edges: Singles
    weights: Singles
    classes: Ints


class Tree(NamedTuple):
    #: By node: a row goes right if this term is above this cut.
    cut_terms: Bytes
    cuts: Singles
    #: By region: the (regions, 16) polynomial, and its mean absolute residual. Both are empty for a category.
    coefficients: Singles
    spreads: Singles


def bin_rows(terms: Singles, weights: Singles, classes: Ints) -> TreeRows:
    ordered = np.sort(np.ascontiguousarray(terms[:_BINNED_ROWS].T))
    edges, bins = _bin(terms, ordered, (_QUANTILES * ordered.shape[1]).astype(np.int64))
    return TreeRows(terms, bins, edges, weights, classes)


def class_marks(trees: int, shares: Singles, weight: float, rng: np.random.Generator) -> Singles:
    """(trees, classes, 16): the mark of a row of each class, before its residual is added.

    Each class has a lane of its own, scaled so that a cut's gain is about χ². Too many classes get random signs.
    """
    classes, free_lanes = len(shares), WIDTH - _FIRST_CLASS_LANE
    marks = np.zeros((trees, classes, WIDTH), np.float32)
    marks[:, :, _WEIGHT_LANE] = 1
    class_codes = marks[:, :, _FIRST_CLASS_LANE:]
    if classes <= free_lanes:
        class_codes[:, :, :classes] = np.diag(weight / np.sqrt(shares + _SHARE_FLOOR))
    else:
        class_codes[:] = np.where(rng.random(class_codes.shape) < 0.5, -weight, weight)
    return marks


@kernel
def _bin(terms: Singles, ordered: Singles, ranks: Ints) -> tuple[Singles, Bytes]:
    edges, size = empty((WIDTH, _BINS), np.float32), ordered.shape[1]
    for k in range(WIDTH):
        above = 0  # The first value that is above the bin.
        for b in range(_BINS):
            quantile = ordered[k, ranks[b]] if b < len(ranks) else np.inf
            while above < size and ordered[k, above] <= quantile + _ROUNDING:
                above += 1
            edges[k, b] = (ordered[k, above - 1] + ordered[k, above]) / 2 if above < size else np.inf
    bins = zeros(terms.shape, np.uint8)
    for i in range(len(terms)):
        for k in range(FIRST_PREDICTOR, PREDICTED):
            edges_below = 0
            for b in range(_BINS):
                edges_below += edges[k, b] < terms[i, k]
            bins[i, k] = edges_below
    return edges, bins


@kernel
def grow(table: TreeRows, rows: Ints, marks: Singles, may_cut: Mask, first_guess: Singles, tree: Tree) -> None:
    """Fill in `tree` from some `rows` of the table, which are reordered.

    `marks` is by class, and `may_cut` by node and term. The root's polynomial is shrunk towards `first_guess`.
    """
    terms, bins, edges, weights, classes = table
    leaves, is_number = len(tree.cuts), len(tree.coefficients) > 0
    # By node. Its rows are rows[start:end]. Node 0 stands in as the parent of the root.
    starts, ends = zeros(2 * leaves, np.int64), zeros(2 * leaves, np.int64)
    polynomials, spreads = zeros((2 * leaves, WIDTH), np.float32), zeros(2 * leaves, np.float32)
    ends[_ROOT], spreads[0] = len(rows), 1
    store(polynomials, 0, load(first_guess, 0))
    # Room that every node uses in turn.
    residuals, histograms = zeros(len(rows), np.float32), zeros((WIDTH, _BINS, WIDTH), np.float32)
    moments, one_row = zeros((WIDTH, WIDTH), np.float32), zeros(WIDTH, np.float32)

    for node in range(_ROOT, 2 * leaves):
        parent, own_rows = node // 2, rows[starts[node] : ends[node]]
        store(polynomials, node * WIDTH, load(polynomials, parent * WIDTH))
        spreads[node] = spreads[parent]
        if is_number and len(own_rows) > 0:
            for _ in range(_ROOT_ROUNDS if node == _ROOT else 1):
                centre = _sum_moments(terms, weights, own_rows, polynomials[node], spreads[node], one_row, moments)
                _add_regression(moments, centre, spreads[node], polynomials[node])
                spreads[node] = _measure_spread(terms, weights, own_rows, polynomials[node], spreads[node], residuals)

        if node >= leaves:
            if is_number:
                store(tree.coefficients, (node - leaves) * WIDTH, load(polynomials, node * WIDTH))
                tree.spreads[node - leaves] = spreads[node]
            continue

        tree.cuts[node] = np.inf
        if len(own_rows) < 2 * LEAF_ROWS:
            continue
        all_marks = _sum_marks(bins, weights, classes, marks, own_rows, residuals, may_cut[node], histograms)
        term, last_left_bin = _best_cut(histograms, all_marks, may_cut[node], len(own_rows))
        if term != _NO_CUT:
            tree.cut_terms[node], tree.cuts[node] = term, edges[term, last_left_bin]
            middle = starts[node] + _move_left(own_rows, bins, term, last_left_bin)
            starts[2 * node], ends[2 * node] = starts[node], middle
            starts[2 * node + 1], ends[2 * node + 1] = middle, ends[node]


@kernel_step
def _sum_moments(
    terms: Singles, weights: Singles, rows: Ints, polynomial: Singles, spread: float, one_row: Singles, moments: Singles
) -> Any:
    """Fill in the moment matrix of the terms, with the polynomial's residual in place of the predicted column.

    The predictors are centred, so that single precision is enough. Returns the vector that was taken off them.
    """
    sums = splat32(0)
    for i in rows:
        sums = fma(splat32(weights[i]), load(terms, i * WIDTH), sums)
    store(one_row, 0, sums * splat32(1 / lane(sums, CONSTANT)))
    one_row[CONSTANT] = one_row[PREDICTED] = 0
    centre = load(one_row, 0)

    for k in range(WIDTH):
        store(moments, k * WIDTH, splat32(0))
    coefficients, predicted_lane = load(polynomial, 0), load(UNIT_VECTORS, PREDICTED * WIDTH)
    distrust = np.float32(1 / (_FREEDOM * spread * spread))
    for i in rows:
        values = load(terms, i * WIDTH)
        expected = total(values * coefficients)
        residual = terms[i, PREDICTED] - expected
        weight = weights[i] / (np.float32(1) + residual * residual * distrust)
        centred = values - centre
        weighted = (centred - predicted_lane * splat32(expected)) * splat32(weight)
        store(one_row, 0, centred)
        for k in range(PREDICTED):
            store(moments, k * WIDTH, fma(splat32(one_row[k]), weighted, load(moments, k * WIDTH)))
    return centre


@kernel_step
def _add_regression(moments: Singles, centre: Any, spread: float, polynomial: Singles) -> None:
    """Add the ridge regression of the residuals to the polynomial. The ridge is what shrinks it to its parent's."""
    for k in range(FIRST_PREDICTOR, PREDICTED):
        variance = moments[k, k] / (moments[CONSTANT, CONSTANT] + 1e-9)
        moments[k, k] += _POLYNOMIAL_PRIOR_ROWS * (variance + spread * spread) + _RIDGE * moments[k, k]
    moments[CONSTANT, CONSTANT] += 1
    # Gauss-Jordan elimination leaves the slopes in the predicted column.
    for k in range(PREDICTED):
        pivot = load(moments, k * WIDTH) * splat32(1 / moments[k, k])
        for other in range(PREDICTED):
            store(moments, other * WIDTH, fma(splat32(-moments[other, k]), pivot, load(moments, other * WIDTH)))
        store(moments, k * WIDTH, pivot)
    for k in range(PREDICTED):
        polynomial[k] += moments[k, PREDICTED]
        polynomial[CONSTANT] -= moments[k, PREDICTED] * lane(centre, k)


@kernel_step
def _measure_spread(
    terms: Singles, weights: Singles, rows: Ints, polynomial: Singles, old_spread: float, residuals: Singles
) -> float:
    """The mean absolute residual, shrunk towards the old one. `residuals` gets each row's own, in that unit."""
    errors, weight = _SPREAD_PRIOR_ROWS * old_spread, _SPREAD_PRIOR_ROWS
    for at, i in enumerate(rows):
        residuals[at] = terms[i, PREDICTED] - total(load(terms, i * WIDTH) * load(polynomial, 0))
        errors += weights[i] * min(abs(residuals[at]), WORST_ERROR * old_spread)
        weight += weights[i]
    spread, worst = max(errors / weight, _LEAST_SPREAD), np.float32(_WORST_RESIDUAL)
    for at in range(len(rows)):
        residuals[at] = min(max(residuals[at] * np.float32(1 / spread), -worst), worst)
    return spread


@kernel_step
def _sum_marks(
    bins: Bytes,
    weights: Singles,
    classes: Ints,
    marks: Singles,
    rows: Ints,
    residuals: Singles,
    may_cut: Mask,
    histograms: Singles,
) -> Any:
    """Sum the rows' marks into `histograms`, by term and bin. Returns the sum of them all."""
    cuttable, count = empty(WIDTH, np.int64), 0
    for k in range(WIDTH):
        if may_cut[k]:
            cuttable[count] = k
            count += 1
            for b in range(_BINS):
                store(histograms, (k * _BINS + b) * WIDTH, splat32(0))
    per_residual, per_size, all_marks = load(_PER_RESIDUAL, 0), load(_PER_SIZE, 0), splat32(0)
    for at, i in enumerate(rows):
        mark = load(marks, classes[i] * WIDTH)
        mark = fma(root(splat32(abs(residuals[at]))), per_size, mark)
        mark = fma(splat32(residuals[at]), per_residual, mark) * splat32(weights[i])
        all_marks = all_marks + mark
        for n in range(count):
            k = cuttable[n]
            offset = (k * _BINS + bins[np.uint64(i), np.uint64(k)]) * WIDTH
            store(histograms, offset, load(histograms, offset) + mark)
    return all_marks


@kernel_step
def _best_cut(histograms: Singles, all_marks: Any, may_cut: Mask, rows: int) -> tuple[int, int]:
    """The term and the last bin on the left, for the cut whose two sides differ most in their mean marks."""
    weight = lane(all_marks, _WEIGHT_LANE)
    mean_mark = all_marks * splat32(1 / weight)
    least_weight = (LEAF_ROWS - 0.5) * weight / rows
    best_gain, term, last_left_bin = _LEAST_GAIN, _NO_CUT, 0
    for k in range(FIRST_PREDICTOR, PREDICTED):
        if not may_cut[k]:
            continue
        left_marks, left_weight, previous_bin = splat32(0), np.float32(0), 0
        for b in range(_BINS):
            bin_weight = histograms[k, b, _WEIGHT_LANE]
            if bin_weight == 0:
                continue
            if least_weight <= left_weight <= weight - least_weight:
                # The gain is the sum of squares between the two sides.
                excess = left_marks - mean_mark * splat32(left_weight)
                gain = total(excess * excess) * weight / (left_weight * (weight - left_weight))
                if gain > best_gain * _TIE_MARGIN:
                    # The cut falls in the middle of any empty bins.
                    best_gain, term, last_left_bin = gain, k, (previous_bin + b - 1) // 2
            left_marks = left_marks + load(histograms, (k * _BINS + b) * WIDTH)
            left_weight, previous_bin = left_weight + bin_weight, b
    return term, last_left_bin


@kernel_step
def _move_left(rows: Ints, bins: Bytes, term: int, last_left_bin: int) -> int:
    """Put the rows that go left first, and count them. Every row is swapped, as a branch would be guessed wrong."""
    left = 0
    for at in range(len(rows)):
        row = rows[at]
        rows[at], rows[left] = rows[left], row
        left += bins[row, term] <= last_left_bin
    return left
