"""Eight partitions for one column, and what a row's regions expect of it: a value, a spread and a class.

Each tree is grown on half of the folds, and a row is judged by the four trees that never saw its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.lanes import WIDTH, load, store, totals
from typicality.detection.local.core.partitions.routing import DEPTH, JUDGES, named_cuts, route
from typicality.detection.local.core.partitions.trees import LEAF_ROWS, bin_terms, grow
from typicality.detection.local.core.predictors import TARGET, Block, Predictors, fill_terms
from typicality.detection.local.core.stored import Shorts, Singles, require
from typicality.detection.local.core.training import FOLDS, Roles

#: By fold, the trees that were grown without it, and with it. Any other fold is in at least one of the former.
_WITHOUT = (np.arange(FOLDS)[:, None] + np.array([0, 1, 2, 4])) % FOLDS
_WITH = (np.arange(FOLDS)[:, None] + np.array([3, 5, 6, 7])) % FOLDS
#: By tree and fold, whether the one was grown on the other.
_TAUGHT = (np.arange(FOLDS)[:, None, None] == _WITH).any(axis=2)
#: The share of the terms that a node may cut, which makes the trees differ.
_CUTTABLE = 0.7
#: A region's spread is shrunk towards that of its own fit with the weight of this many rows.
_PRIOR_ROWS = 10.0
#: A count added to those of a class, so that one too rare to be due in a region is not missed there. On the observed
#: side it fades as 1 / (1 + fade · due²), since absence is hardly chance where many were due.
_PRIOR_COUNT, _FADE = 0.1, 0.1
#: A number's classes count for this much in a cut, beside its residual.
_CLASS_WEIGHT = 0.35
#: Rows are followed this many at a time, so that their terms stay in the cache.
_RUN = 1024


class Regions(NamedTuple):
    #: (trees, nodes): heaps of `named_cuts`.
    cuts: Singles
    #: (trees · leaves, …) for each region. A category has no coefficients and no spreads.
    coefficients: Singles
    spreads: Singles
    counts: Shorts
    sizes: Singles
    #: Each class's share of the table, and how counts are smoothed.
    shares: Singles
    prior: float
    fade: float

    def follow(self, predictors: Predictors, block: Block) -> tuple[Shorts, Singles, Singles]:
        """The (rows, 4) regions, the expected value, and a spread that allows for missing terms and for trees that
        disagree. A category has no expected value, and for a spread it has the variance that missing terms add."""
        rows = block.codes.shape[1]
        regions, answers = np.empty((rows, JUDGES), np.uint16), np.empty((2, rows), np.float32)
        _follow(self, predictors, block.codes, block.features, block.roles.fold, _WITHOUT, regions, answers)
        return regions, answers[0], answers[1]

    def predict(self, terms: Singles, doubt: Singles, regions: Shorts) -> tuple[Singles, Singles]:
        """As `follow`, for rows whose terms and regions are known."""
        expected, spread = np.empty_like(doubt), doubt.copy()
        _predict(terms, regions, self.coefficients, self.spreads, expected, spread)
        return expected, spread

    def lift(self, regions: Shorts, classes: Ints, own: Ints) -> Singles:
        """How many times more common each row's class is in its regions than in the table."""
        return _lift(self, regions, classes, own)

    def lifts(self, regions: Shorts, classes: Ints, own: Ints) -> Singles:
        """(rows, classes): the lift that each row would have with each of the classes."""
        distinct, which = np.unique(classes, return_inverse=True)
        size = len(distinct)
        lifts = self.lift(regions.repeat(size, axis=0), np.tile(distinct, len(own)), own.repeat(size))
        return lifts.reshape(-1, size)[:, which]

    def check(self, *, linear: bool) -> None:
        size, leaves = self.sizes.size, self.sizes.size // FOLDS
        require(self.sizes.shape == (FOLDS * leaves,) and leaves in 1 << np.arange(DEPTH + 1), "trees")
        require(self.cuts.shape == (FOLDS, max(leaves, WIDTH)), "trees")
        require(self.coefficients.shape == (size * linear, WIDTH) and self.spreads.shape == (size * linear,), "regions")
        require(
            self.shares.ndim == 1 and self.counts.shape == (size, len(self.shares)) and self.counts.size > 0, "counts"
        )


def fit_regions(
    terms: Singles, weights: Singles, classes: Ints, count: int, roles: Roles, *, start: Singles | None, seed: int
) -> tuple[Regions, Shorts]:
    """Fit rows that all have the column, and locate them. There are `count` classes.

    A number is the last term, and `start` is a first guess at its coefficients. A category has none.
    """
    rng, linear = np.random.default_rng(seed), start is not None
    start = np.zeros(WIDTH, np.float32) if start is None else start
    leaves = 1 << min(DEPTH, max(math.ceil(math.log2(len(terms) / (2 * LEAF_ROWS))), 0))
    shares = ((np.bincount(classes, minlength=count) + 0.5) / (len(terms) + 0.5)).astype(np.float32)
    cut_terms, cuts = np.zeros((FOLDS, leaves), np.uint8), np.zeros((FOLDS, leaves), np.float32)
    coefficients = np.zeros((FOLDS, leaves * linear, WIDTH), np.float32)
    spreads = np.zeros((FOLDS, leaves * linear), np.float32)
    edges, bins = bin_terms(terms)
    marks = _marks(shares, _CLASS_WEIGHT if linear else 1.0, rng)
    useful = np.isfinite(edges[:, 0]) & (np.arange(WIDTH) < TARGET)
    chances = ((_CUTTABLE if useful.sum() > 3 else 1.0) - rng.random((FOLDS, leaves, WIDTH))) * useful
    for tree, rows in enumerate(_TAUGHT.take(roles.fold, axis=1)):
        parts = cut_terms[tree], cuts[tree], coefficients[tree], spreads[tree]
        grow((terms, bins, edges, weights, classes), rows.nonzero()[0], marks[tree], chances[tree], start, parts)
    size, cuts = FOLDS * leaves, named_cuts(cuts, cut_terms)
    judging, teaching = np.empty((2, len(terms), JUDGES), np.uint16)
    route(terms, roles.fold, _WITHOUT, cuts, leaves, judging)
    route(terms, roles.fold, _WITH, cuts, leaves, teaching)
    counts, sizes = np.zeros((size, count), np.uint16), np.zeros(size, np.float32)
    _count(judging, teaching, classes, counts, sizes)
    regions = Regions(
        cuts, coefficients.reshape(-1, WIDTH), spreads.ravel(), counts, sizes, shares, _PRIOR_COUNT, _FADE
    )
    if linear:
        # Residuals on the rows that a tree was fitted to are too small, so measure them as judged by the others.
        expected, spread = regions.predict(terms, np.zeros_like(weights), judging)
        errors = np.minimum(np.abs(terms[:, TARGET] - expected), 6 * spread)
        sums, mass = (np.bincount(teaching.ravel(), w.repeat(JUDGES), size) for w in (errors * weights, weights))
        regions.spreads[:] = (sums + _PRIOR_ROWS * regions.spreads) / (mass + _PRIOR_ROWS)
    return regions, judging


def _marks(shares: Singles, weight: float, rng: np.random.Generator) -> Singles:
    """For each tree, a vector a class whose sum of squares is about χ². Too many classes get random signs."""
    marks, free = np.zeros((FOLDS, len(shares), WIDTH), np.float32), WIDTH - 3
    marks[:, :, 0] = 1
    if len(shares) <= free:
        marks[:, :, 3 : 3 + len(shares)] = np.diag(weight / np.sqrt(shares + 0.02))
    else:
        marks[:, :, 3:] = np.where(rng.random((FOLDS, len(shares), free)) < 0.5, -weight, weight)
    return marks


@kernel
def _follow(
    model: Regions,
    predictors: Predictors,
    codes: Singles,
    features: Singles,
    fold: Ints,
    judges: Ints,
    regions: Shorts,
    answers: Singles,
) -> None:
    room = np.empty((_RUN, WIDTH), np.float32)
    for start in range(0, len(fold), _RUN):
        end = min(start + _RUN, len(fold))
        terms, located, doubt = room[: end - start], regions[start:end], answers[1, start:end]
        fill_terms(predictors, codes, features, fold, start, terms, doubt)
        route(terms, fold[start:end], judges, model.cuts, len(model.sizes) // FOLDS, located)
        if len(model.spreads):
            _predict(terms, located, model.coefficients, model.spreads, answers[0, start:end], doubt)


@kernel
def _predict(
    terms: Singles, regions: Shorts, coefficients: Singles, spreads: Singles, expected: Singles, spread: Singles
) -> None:
    """`spread` comes in as the variance that missing terms add."""
    rows, quarter = len(terms), np.float32(1 / JUDGES)
    values = np.empty((rows + 3) * JUDGES, np.float32)

    def products(row: int) -> tuple[Any, ...]:
        i = np.uint64(min(row, rows - 1))
        line = load(terms, i * WIDTH)
        return (
            line * load(coefficients, regions[i, 0] * WIDTH),
            line * load(coefficients, regions[i, 1] * WIDTH),
            line * load(coefficients, regions[i, 2] * WIDTH),
            line * load(coefficients, regions[i, 3] * WIDTH),
        )

    for i in range(0, rows, 4):
        store(values, i * JUDGES, totals(products(i) + products(i + 1) + products(i + 2) + products(i + 3)))
    for i in range(rows):
        usual = np.float32(0)
        for k in range(JUDGES):
            usual += spreads[regions[i, k]]
        expected[i] = usual
    for i in range(rows):
        first, second, usual = np.float32(0), np.float32(0), expected[i]
        for k in range(JUDGES):
            value = values[np.uint64(i * JUDGES + k)]
            first, second = first + value, second + value * value
        expected[i], variance = first * quarter, (second + (usual * usual - first * first) * quarter) * quarter
        # 0.7 is about the square of a mean absolute deviation over the variance.
        spread[i] = np.sqrt(abs(variance + np.float32(0.7) * spread[i]))


@kernel
def _lift(model: Regions, regions: Shorts, classes: Ints, own: Ints) -> Singles:
    """Observed over expected counts, averaged over the trees. Counts are fetched first, to divide many at once."""
    lift, added, fade = np.empty(len(regions), np.float32), np.float32(model.prior), np.float32(model.fade)
    counts, sizes, shares = model.counts, model.sizes, model.shares
    seen, dues = np.empty((JUDGES, _RUN), np.int32), np.empty((JUDGES, _RUN), np.float32)
    for start in range(0, len(lift), _RUN):
        located, kinds, mine, out = regions[start:], classes[start:], own[start:], lift[start : start + _RUN]
        for i in range(len(out)):
            kind = np.uint64(kinds[i])
            share = shares[kind]
            for k in range(JUDGES):
                region = located[i, k]
                seen[k, i], dues[k, i] = counts[region, kind], sizes[region] * share
        for i in range(len(out)):
            ratios, empty, due = np.float32(0), np.float32(0), np.float32(0)
            for k in range(JUDGES):
                inverse = np.float32(1 / JUDGES) / (dues[k, i] + added)
                ratios += max(np.float32(seen[k, i]) - np.float32(np.int32(mine[i])), np.float32(0)) * inverse
                empty, due = empty + inverse, due + dues[k, i]
            out[i] = ratios + empty * added / (np.float32(1) + due * due * fade)
    return lift


@kernel
def _count(judging: Shorts, teaching: Shorts, classes: Ints, counts: Shorts, sizes: Singles) -> None:
    for i in range(len(classes)):
        for k in range(JUDGES):
            for region in (judging[i, k], teaching[i, k]):
                counts[region, classes[i]] += 1
                sizes[region] += 1
