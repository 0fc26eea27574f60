"""A column's eight trees, and what a row's regions expect of it: a value, a spread and a class.

Each tree is grown on half of the folds. A row is judged by the four trees that never saw its fold.

A class is a level of a category, or a band of a number's values.
Its "lift" is how many times more common it is in a row's regions than in the whole table.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Ints, Mask, Shorts, Singles
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.lanes import WIDTH, load, store
from typicality.christoffel.kernels.shuffles import totals
from typicality.detection.local.prediction.descent import JUDGES, MOST_DEPTH, cuts_with_terms, find_regions
from typicality.detection.local.prediction.encoded import EncodedRows
from typicality.detection.local.prediction.folds import FOLDS
from typicality.detection.local.prediction.parts import require
from typicality.detection.local.prediction.predictors import PREDICTED, Predictors, fill_terms
from typicality.detection.local.prediction.trees import (
    LEAF_ROWS,
    WORST_ERROR,
    Tree,
    TreeRows,
    bin_rows,
    class_marks,
    grow,
)

_TREES = FOLDS
#: By fold, the trees that were grown without it, and those that were grown on it.
#: With these steps, every other fold has taught at least one of a fold's judges.
_JUDGING_TREES = (np.arange(FOLDS)[:, None] + np.array([0, 1, 2, 4])) % _TREES
_TAUGHT_TREES = (np.arange(FOLDS)[:, None] + np.array([3, 5, 6, 7])) % _TREES
#: By tree and fold, whether the one was grown on the other.
_GROWN_ON = np.array([[tree in taught for taught in _TAUGHT_TREES] for tree in range(_TREES)])
#: A node may cut only this share of the terms, which makes the trees differ. With few terms it may cut any.
_CUTTABLE_SHARE, _FEW_TERMS = 0.7, 3
#: A number's classes count for this much in a cut, beside its residual.
_NUMBER_CLASS_WEIGHT = 0.35
#: A region's spread is shrunk towards that of its own fit with the weight of this many rows.
_PRIOR_ROWS = 10.0
#: `Regions.prior` and `Regions.fade`.
_PRIOR_COUNT, _FADE = 0.1, 0.1
#: A spread is a mean absolute deviation, whose square is about this share of the variance.
_SQUARED_SPREAD_PER_VARIANCE = 0.7
#: Rows are taken this many at a time, so that what is worked out for them stays in the cache.
_RUN = 1024


class Prediction(NamedTuple):
    #: (rows, 4): the region in each of the trees that judge the row.
    regions: Shorts
    #: The variance that missing terms add.
    doubt: Singles
    #: A number's code, and a spread that allows for the doubt and for trees that disagree. Empty for a category.
    expected: Singles
    spread: Singles


class Regions(NamedTuple):
    """Region r is leaf r mod `leaves` of tree r // `leaves`."""

    #: (trees, nodes), as `cuts_with_terms` gives them.
    cuts: Singles
    #: By region: its polynomial, and its mean absolute error. Both are empty for a category.
    coefficients: Singles
    spreads: Singles
    #: By region: its rows of each class, and its rows in all.
    counts: Shorts
    sizes: Singles
    #: Each class's share of the table.
    shares: Singles
    #: A count that is added to the rows seen and the rows due, so that a class too rare to be due is not missed.
    prior: float
    #: On the side of the rows seen it fades as 1 / (1 + fade · due²), since absence is no chance where many were due.
    fade: float

    @property
    def class_count(self) -> int:
        return len(self.shares)

    def predict(self, predictors: Predictors, rows: EncodedRows) -> Prediction:
        numbers = rows.size if len(self.spreads) else 0
        out = Prediction(
            regions=np.empty((rows.size, JUDGES), np.uint16),
            doubt=np.empty(rows.size, np.float32),
            expected=np.empty(numbers, np.float32),
            spread=np.empty(numbers, np.float32),
        )
        _predict(self, predictors, rows.codes, rows.features, rows.membership.fold, _JUDGING_TREES, out)
        return out

    def predict_in(self, regions: Shorts, terms: Singles, doubt: Singles) -> Prediction:
        """For a number, in rows whose regions and terms are known already."""
        expected, spread = np.empty_like(doubt), np.empty_like(doubt)
        _average_judges(self.coefficients, self.spreads, regions, terms, doubt, expected, spread)
        return Prediction(regions, doubt, expected, spread)

    def lift(self, regions: Shorts, classes: Ints, own: Ints) -> Singles:
        """The lift of each row's class. `own` is how many of the counted rows are the row itself."""
        return _lift(self, regions, classes, own)

    def lift_of_each(self, regions: Shorts, classes: Ints, own: Ints) -> Singles:
        """(rows, classes): the lift that each row would have with each of the classes."""
        distinct, which = np.unique(classes, return_inverse=True)
        size = len(distinct)
        lifts = self.lift(regions.repeat(size, axis=0), np.tile(distinct, len(own)), own.repeat(size))
        return lifts.reshape(-1, size)[:, which]

    def check(self, *, is_number: bool) -> None:
        size, leaves = self.sizes.size, self.sizes.size // _TREES
        polynomials = size if is_number else 0
        require(self.sizes.shape == (_TREES * leaves,) and leaves in 1 << np.arange(MOST_DEPTH + 1), "trees")
        require(self.cuts.shape == (_TREES, max(leaves, WIDTH)), "trees")
        require(self.coefficients.shape == (polynomials, WIDTH) and self.spreads.shape == (polynomials,), "regions")
        require(self.shares.ndim == 1 and self.counts.shape == (size, self.class_count), "counts")
        require(self.counts.size > 0, "counts")


def class_shares(classes: Ints, class_count: int) -> Singles:
    """Half a row is added to each class, so that none has a share of 0."""
    return ((np.bincount(classes, minlength=class_count) + 0.5) / (len(classes) + 0.5)).astype(np.float32)


def fit_regions(
    terms: Singles,
    weights: Singles,
    classes: Ints,
    class_count: int,
    fold: Ints,
    *,
    first_guess: Singles | None,
    seed: int,
) -> tuple[Regions, Shorts]:
    """Fit rows that all have the column. Also returns the regions that judge each of them.

    For a number, `terms` holds the predicted column and `first_guess` is a polynomial. For a category it is None.
    """
    shares = class_shares(classes, class_count)
    trees = _grow_trees(bin_rows(terms, weights, classes), shares, fold, first_guess, np.random.default_rng(seed))
    cuts, leaves = cuts_with_terms(trees.cuts, trees.cut_terms), trees.cuts.shape[1]

    judging, taught = np.empty((2, len(terms), JUDGES), np.uint16)
    find_regions(terms, fold, _JUDGING_TREES, cuts, leaves, judging)
    find_regions(terms, fold, _TAUGHT_TREES, cuts, leaves, taught)
    counts, sizes = np.zeros((_TREES * leaves, class_count), np.uint16), np.zeros(_TREES * leaves, np.float32)
    _count_classes(judging, classes, counts, sizes)
    _count_classes(taught, classes, counts, sizes)

    coefficients, spreads = trees.coefficients.reshape(-1, WIDTH), trees.spreads.ravel()
    regions = Regions(cuts, coefficients, spreads, counts, sizes, shares, _PRIOR_COUNT, _FADE)
    if first_guess is not None:
        regions = regions._replace(spreads=_honest_spreads(regions, terms, weights, judging, taught))
    return regions, judging


def _grow_trees(
    table: TreeRows, shares: Singles, fold: Ints, first_guess: Singles | None, rng: np.random.Generator
) -> Tree:
    """All eight trees: each field has one more axis, in front."""
    # A tree sees half of the rows, and has enough leaves to give each about `LEAF_ROWS` of them.
    depth = math.ceil(math.log2(len(fold) / (2 * LEAF_ROWS)))
    leaves = 1 << min(max(depth, 0), MOST_DEPTH)
    if first_guess is None:
        polynomials, class_weight, first_guess = 0, 1.0, np.zeros(WIDTH, np.float32)
    else:
        polynomials, class_weight = leaves, _NUMBER_CLASS_WEIGHT
    trees = Tree(
        cut_terms=np.zeros((_TREES, leaves), np.uint8),
        cuts=np.zeros((_TREES, leaves), np.float32),
        coefficients=np.zeros((_TREES, polynomials, WIDTH), np.float32),
        spreads=np.zeros((_TREES, polynomials), np.float32),
    )
    marks = class_marks(_TREES, shares, class_weight, rng)
    may_cut = _draw_cuttable_terms(table, leaves, rng)
    for k in range(_TREES):
        rows = np.flatnonzero(_GROWN_ON[k].take(fold))
        grow(table, rows, marks[k], may_cut[k], first_guess, Tree(*(field[k] for field in trees)))
    return trees


def _draw_cuttable_terms(table: TreeRows, leaves: int, rng: np.random.Generator) -> Mask:
    """By tree, node and term, whether the node may cut the term."""
    cuttable = np.isfinite(table.edges[:, 0])  # A constant term has no edge.
    cuttable[PREDICTED] = False
    share = _CUTTABLE_SHARE if cuttable.sum() > _FEW_TERMS else 1.0
    return (rng.random((_TREES, leaves, WIDTH)) < share) & cuttable


def _honest_spreads(regions: Regions, terms: Singles, weights: Singles, judging: Shorts, taught: Shorts) -> Singles:
    """A tree's errors on its own rows are too small. So a region takes the errors that other trees make on its rows."""
    judged = regions.predict_in(judging, terms, doubt=np.zeros_like(weights))
    errors = np.minimum(np.abs(terms[:, PREDICTED] - judged.expected), WORST_ERROR * judged.spread)
    error_sums = np.bincount(taught.ravel(), (errors * weights).repeat(JUDGES), len(regions.sizes))
    weight_sums = np.bincount(taught.ravel(), weights.repeat(JUDGES), len(regions.sizes))
    return ((error_sums + _PRIOR_ROWS * regions.spreads) / (weight_sums + _PRIOR_ROWS)).astype(np.float32)


@kernel
def _count_classes(regions: Shorts, classes: Ints, counts: Shorts, sizes: Singles) -> None:
    for i in range(len(classes)):
        for k in range(JUDGES):
            counts[regions[i, k], classes[i]] += 1
            sizes[regions[i, k]] += 1


@kernel
def _predict(
    model: Regions,
    predictors: Predictors,
    codes: Singles,
    features: Singles,
    fold: Ints,
    trees_by_fold: Ints,
    out: Prediction,
) -> None:
    room, leaves = empty((_RUN, WIDTH), np.float32), len(model.sizes) // _TREES
    for start in range(0, len(fold), _RUN):
        end = min(start + _RUN, len(fold))
        terms, regions, doubt = room[: end - start], out.regions[start:end], out.doubt[start:end]
        fill_terms(predictors, codes, features, fold, start, terms, doubt)
        find_regions(terms, fold[start:end], trees_by_fold, model.cuts, leaves, regions)
        if len(model.spreads) > 0:
            expected, spread = out.expected[start:end], out.spread[start:end]
            _average_judges(model.coefficients, model.spreads, regions, terms, doubt, expected, spread)


@kernel
def _average_judges(
    coefficients: Singles,
    spreads: Singles,
    regions: Shorts,
    terms: Singles,
    doubt: Singles,
    expected: Singles,
    spread: Singles,
) -> None:
    """Fill in `expected`, the mean of the four regions' polynomials, and `spread`.

    The square of the spread has three parts: the regions' own mean spread, their disagreement, and the doubt.
    """
    rows, quarter = len(terms), np.float32(1 / JUDGES)

    def products(row: int) -> tuple[Any, ...]:
        """The terms times the coefficients, in each of a row's regions. A row beyond the end repeats the last."""
        i = np.uint64(min(row, rows - 1))
        line = load(terms, i * WIDTH)
        return (
            line * load(coefficients, regions[i, 0] * WIDTH),
            line * load(coefficients, regions[i, 1] * WIDTH),
            line * load(coefficients, regions[i, 2] * WIDTH),
            line * load(coefficients, regions[i, 3] * WIDTH),
        )

    # The polynomials' values for four rows fill one vector.
    values = empty((rows + 3) * JUDGES, np.float32)
    for i in range(0, rows, 4):
        store(values, i * JUDGES, totals(products(i) + products(i + 1) + products(i + 2) + products(i + 3)))

    # The spreads are fetched in a loop of their own, so that the last loop is vectorised.
    spread_sums = empty(rows, np.float32)
    for i in range(rows):
        spread_sum = np.float32(0)
        for k in range(JUDGES):
            spread_sum += spreads[regions[i, k]]
        spread_sums[i] = spread_sum

    for i in range(rows):
        value_sum, square_sum = np.float32(0), np.float32(0)
        for k in range(JUDGES):
            value = values[np.uint64(i * JUDGES + k)]
            value_sum, square_sum = value_sum + value, square_sum + value * value
        # This is the mean spread squared, plus the variance of the four values.
        squared = (square_sum + (spread_sums[i] * spread_sums[i] - value_sum * value_sum) * quarter) * quarter
        expected[i] = value_sum * quarter
        spread[i] = np.sqrt(abs(squared + np.float32(_SQUARED_SPREAD_PER_VARIANCE) * doubt[i]))


@kernel
def _lift(model: Regions, regions: Shorts, classes: Ints, own: Ints) -> Singles:
    """(rows seen + the faded prior) / (rows due + the prior), averaged over a row's four regions."""
    counts, sizes, shares = model.counts, model.sizes, model.shares
    prior, fade = np.float32(model.prior), np.float32(model.fade)
    lift = empty(len(regions), np.float32)
    seen, due = empty((JUDGES, _RUN), np.int32), empty((JUDGES, _RUN), np.float32)
    for start in range(0, len(lift), _RUN):
        run_regions, run_classes, run_own = regions[start:], classes[start:], own[start:]
        run_lift = lift[start : start + _RUN]
        # The counts are fetched in a loop of their own, so that the divisions are vectorised.
        for i in range(len(run_lift)):
            row_class = np.uint64(run_classes[i])
            share = shares[row_class]
            for k in range(JUDGES):
                region = run_regions[i, k]
                seen[k, i], due[k, i] = counts[region, row_class], sizes[region] * share
        for i in range(len(run_lift)):
            from_rows, all_per_row, all_due = np.float32(0), np.float32(0), np.float32(0)
            for k in range(JUDGES):
                per_row = np.float32(1 / JUDGES) / (due[k, i] + prior)  # What one row seen adds to the lift.
                other_rows = max(np.float32(seen[k, i]) - np.float32(np.int32(run_own[i])), np.float32(0))
                from_rows += other_rows * per_row
                all_per_row, all_due = all_per_row + per_row, all_due + due[k, i]
            run_lift[i] = from_rows + all_per_row * prior / (np.float32(1) + all_due * all_due * fade)
    return lift
