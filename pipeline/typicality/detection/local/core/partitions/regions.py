"""Eight partitions for one column, and what a row's regions expect of it: a value, a spread and a class.

Each tree is grown on half of the folds, and a row is judged by the four trees that never saw its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from typicality.christoffel.arrays import Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.lanes import WIDTH, exceeds, load, pick, total
from typicality.detection.local.core.predictors import TARGET
from typicality.detection.local.core.stored import Bytes, Shorts, Singles, require, within
from typicality.detection.local.core.training import FOLDS, Roles
from typicality.detection.local.core.trees import LEAF_ROWS, bin_terms, grow

_JUDGES = FOLDS // 2
#: By fold, the trees that were grown without it, and with it. Any other fold is in at least one of the former.
_WITHOUT = (np.arange(FOLDS)[:, None] + np.array([0, 1, 2, 4])) % FOLDS
_WITH = (np.arange(FOLDS)[:, None] + np.array([3, 5, 6, 7])) % FOLDS
#: By tree and fold, whether the one was grown on the other.
_TAUGHT = (np.arange(FOLDS)[:, None, None] == _WITH).any(axis=2)
#: Two blocks of four levels. One more level would find a little more, and double the model.
_DEPTH = 8
#: The share of the terms that a node may cut, which makes the trees differ.
_CUTTABLE = 0.7
#: A region's spread is shrunk towards that of its own fit with the weight of this many rows.
_PRIOR_ROWS = 10.0
#: A count added to those of a class, so that one too rare to be due in a region is not missed there. On the observed
#: side it fades as 1 / (1 + fade · due²), since absence is hardly chance where many were due.
_PRIOR_COUNT, _FADE = 0.1, 0.1
#: A number's classes count for this much in a cut, beside its residual.
_CLASS_WEIGHT = 0.35


def _layout() -> tuple[Ints, Bytes]:
    """The heap's node in each lane of each block, and by the lanes' answers, which of 16 ways leads out of a block."""
    lanes = np.append(np.arange(1, WIDTH), 1)
    firsts = 1 << np.log2(lanes).astype(np.int64)
    roots = np.append(1, WIDTH + np.arange(WIDTH))
    answers, node = np.arange(1 << WIDTH), np.ones(1 << WIDTH, np.int64)
    for _ in range(4):
        node = 2 * node + (answers >> (node - 1) & 1)
    return roots[:, None] * firsts + lanes - firsts, (node - WIDTH).astype(np.uint8)


_NODES, _EXITS = _layout()


class Regions(NamedTuple):
    #: (trees, blocks, 16): the term that each node cuts, and where.
    cut_terms: Bytes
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

    def locate(self, terms: Singles, fold: Ints) -> Shorts:
        """(rows, 4) regions."""
        return _route(terms, fold, _WITHOUT, self.cut_terms, self.cuts, len(self.sizes) // FOLDS, _EXITS)

    def predict(self, terms: Singles, doubt: Singles, regions: Shorts) -> tuple[Singles, Singles]:
        """The expected value, and a spread that allows for missing terms and for trees that disagree."""
        return _predict(terms, doubt, regions, self.coefficients, self.spreads)

    def lift(self, regions: Shorts, classes: Ints, own: Ints) -> Singles:
        """How many times more common each row's class is in its regions than in the table."""
        return _lift(regions, classes, own, self.counts, self.sizes, self.shares, self.prior, self.fade)

    def lifts(self, regions: Shorts, classes: Ints, own: Ints) -> Singles:
        """(rows, classes): the lift that each row would have with each of the classes."""
        distinct, which = np.unique(classes, return_inverse=True)
        return np.array([self.lift(regions, np.full(len(own), kind), own) for kind in distinct]).T[:, which]

    def check(self, *, linear: bool) -> None:
        size, leaves = self.sizes.size, self.sizes.size // FOLDS
        shape = (FOLDS, 1 if leaves <= WIDTH else 1 + WIDTH, WIDTH)
        require(self.cuts.shape == self.cut_terms.shape == shape and within(self.cut_terms, WIDTH), "trees")
        require(self.sizes.shape == (FOLDS * leaves,) and leaves > 0, "trees")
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
    leaves = 1 << min(_DEPTH, max(math.ceil(math.log2(len(terms) / (2 * LEAF_ROWS))), 0))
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
    size, cut_terms, cuts = FOLDS * leaves, _blocks(cut_terms, 0), _blocks(cuts, np.inf)
    judging, teaching = (_route(terms, roles.fold, t, cut_terms, cuts, leaves, _EXITS) for t in (_WITHOUT, _WITH))
    counts, sizes = np.zeros((size, count), np.uint16), np.zeros(size, np.float32)
    _count(judging, teaching, classes, counts, sizes)
    regions = Regions(
        cut_terms, cuts, coefficients.reshape(-1, WIDTH), spreads.ravel(), counts, sizes, shares, _PRIOR_COUNT, _FADE
    )
    if linear:
        # Residuals on the rows that a tree was fitted to are too small, so measure them as judged by the others.
        expected, spread = regions.predict(terms, np.zeros_like(weights), judging)
        errors = np.minimum(np.abs(terms[:, TARGET] - expected), 6 * spread)
        sums, mass = (np.bincount(teaching.ravel(), w.repeat(_JUDGES), size) for w in (errors * weights, weights))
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


def _blocks(heaps: NDArray[Any], blank: float) -> NDArray[Any]:
    """(trees, blocks, 16): the top four levels of each heap, then the four below each of their exits."""
    leaves = heaps.shape[1]
    nodes = np.minimum(_NODES[: 1 if leaves <= WIDTH else None], leaves)
    return np.append(heaps, np.full((FOLDS, 1), blank, heaps.dtype), axis=1).take(nodes, axis=1)


@kernel
def _route(
    terms: Singles, fold: Ints, trees: Ints, cut_terms: Bytes, cuts: Singles, leaves: int, exits: Bytes
) -> Shorts:
    """All fifteen cuts of a block are tried at once, and a table says where those answers lead."""
    regions, blocks = np.empty((len(terms), _JUDGES), np.uint16), cuts.shape[1]
    for i in range(len(terms)):
        row, judges = load(terms, i * WIDTH), np.uint64(fold[i])
        for k in range(_JUDGES):
            at = trees[judges, k] * blocks * WIDTH
            regions[i, k] = exits[exceeds(pick(row, cut_terms, at), load(cuts, at))]
    for i in range(len(terms)):
        row, judges = load(terms, i * WIDTH), np.uint64(fold[i])
        for k in range(_JUDGES):
            tree, leaf = trees[judges, k], np.int64(regions[i, k]) * WIDTH
            if blocks > 1:
                at = (tree * blocks + 1) * WIDTH + leaf
                leaf += exits[exceeds(pick(row, cut_terms, at), load(cuts, at))]
            regions[i, k] = ((tree * WIDTH**2 + leaf) * leaves) >> _DEPTH
    return regions


@kernel
def _predict(
    terms: Singles, doubt: Singles, regions: Shorts, coefficients: Singles, spreads: Singles
) -> tuple[Singles, Singles]:
    expected, spread = np.empty(len(terms), np.float32), np.empty(len(terms), np.float32)
    quarter = np.float32(1 / _JUDGES)
    for i in range(len(terms)):
        row, first, second, usual = load(terms, i * WIDTH), np.float32(0), np.float32(0), np.float32(0)
        for k in range(_JUDGES):
            value = total(row * load(coefficients, regions[i, k] * WIDTH))
            first, second, usual = first + value, second + value * value, usual + spreads[regions[i, k]]
        expected[i] = first * quarter
        spread[i] = (second + (usual * usual - first * first) * quarter) * quarter
    for i in range(len(terms)):
        # 0.7 is about the square of a mean absolute deviation over the variance.
        spread[i] = np.sqrt(abs(spread[i] + np.float32(0.7) * doubt[i]))
    return expected, spread


@kernel
def _lift(
    regions: Shorts,
    classes: Ints,
    own: Ints,
    counts: Shorts,
    sizes: Singles,
    shares: Singles,
    prior: float,
    fade: float,
) -> Singles:
    """Observed over expected counts, averaged over the trees."""
    lift, added = np.empty(len(regions), np.float32), np.float32(prior)
    for i in range(len(regions)):
        kind, ratios, empty, due = np.uint64(classes[i]), np.float32(0), np.float32(0), np.float32(0)
        for k in range(_JUDGES):
            expected = sizes[regions[i, k]] * shares[kind]
            inverse = np.float32(1 / _JUDGES) / (expected + added)
            ratios += np.float32(max(counts[regions[i, k], kind] - own[i], 0)) * inverse
            empty, due = empty + inverse, due + expected
        lift[i] = ratios + empty * added / (np.float32(1) + due * due * np.float32(fade))
    return lift


@kernel
def _count(judging: Shorts, teaching: Shorts, classes: Ints, counts: Shorts, sizes: Singles) -> None:
    for i in range(len(classes)):
        for k in range(_JUDGES):
            for region in (judging[i, k], teaching[i, k]):
                counts[region, classes[i]] += 1
                sizes[region] += 1
