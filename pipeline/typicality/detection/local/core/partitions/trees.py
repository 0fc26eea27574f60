"""Growing one partition of the table into regions, each with its own degree-1 Christoffel polynomial.

With P the inverse of a region's moment matrix and g = P·terms, Q is least along the predicted column t at
x_t − g_t / P_tt. That is linear in the other terms, so a region keeps only those coefficients. No cut looks at the
predicted column: a wrong value cannot choose the region that judges it.

A tree is a complete binary heap. Node 1 is the root, and a node that is not split sends every row to the left.
"""

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.lanes import WIDTH, fma, load, root, splat, store, total
from typicality.detection.local.core.predictors import TARGET
from typicality.detection.local.core.stored import Bytes, Singles

#: The fewest rows in a region.
LEAF_ROWS = 10
#: Cuts are sought at these quantiles. The outer two can set a tail apart.
_QUANTILES = np.concatenate([[0.01], np.arange(1, 30) / 30, [0.99]])
_BINS = len(_QUANTILES) + 1
#: A region's polynomial is shrunk towards its parent's with the weight of this many rows.
_PRIOR_ROWS = 10.0
#: Rows are weighted as under Student's t with this many degrees of freedom, so wrong cells do not bend the fit.
_FREEDOM = 8.0
#: No spread is smaller, in standard deviations of the column.
_FINEST = 0.01
#: A cut must gain this much, on the scale of χ².
_LEAST_GAIN = 4.0


def bin_terms(terms: Singles) -> tuple[Singles, Bytes]:
    """(16, bins) upper edges, each halfway between two values, and the bin of every term."""
    ordered = np.sort(np.ascontiguousarray(terms[:2048].T))
    return _bin(terms, ordered, (_QUANTILES * ordered.shape[1]).astype(np.int64))


@kernel
def _bin(terms: Singles, ordered: Singles, ranks: Ints) -> tuple[Singles, Bytes]:
    edges, bins = np.empty((WIDTH, _BINS), np.float32), np.zeros(terms.shape, np.uint8)
    for k in range(WIDTH):
        above = 0
        for b in range(_BINS):
            value = ordered[k, ranks[b]] if b < len(ranks) else np.inf
            # Values that differ only by rounding stay together.
            while above < ordered.shape[1] and ordered[k, above] <= value + 1e-4:
                above += 1
            edges[k, b] = (ordered[k, above - 1] + ordered[k, above]) / 2 if above < ordered.shape[1] else np.inf
    for i in range(len(terms)):
        for k in range(1, TARGET):
            below = 0
            for b in range(_BINS):
                below += edges[k, b] < terms[i, k]
            bins[i, k] = below
    return edges, bins


@kernel
def grow(
    data: tuple[Singles, Bytes, Singles, Singles, Ints],
    rows: Ints,
    marks: Singles,
    chances: Floats,
    start: Singles,
    tree: tuple[Bytes, Singles, Singles, Singles],
) -> None:
    """Fill in a tree's cut terms, cuts, and each region's coefficients and mean absolute residual.

    `data` is the terms, their bins and edges, and each row's weight and class. `marks` has a vector for each class: 1,
    two free lanes, and a code. A node may cut the terms whose `chances` are positive. The root is shrunk towards
    the coefficients `start`. A category has no coefficients.
    """
    terms, bins, edges, weights, classes = data
    cut_terms, cuts, coefficients, spreads = tree
    leaves, linear = len(cuts), len(coefficients) > 0
    fits, scales = np.zeros((2 * leaves, WIDTH), np.float32), np.zeros(2 * leaves, np.float32)
    starts, ends = np.zeros(2 * leaves, np.int64), np.zeros(2 * leaves, np.int64)
    residuals, work = np.zeros(len(rows), np.float32), np.zeros((WIDTH + 2, WIDTH), np.float32)
    sums = np.zeros((WIDTH, _BINS, WIDTH), np.float32)
    ends[1], scales[0] = len(rows), 1
    store(fits, 0, load(start, 0))
    for node in range(1, 2 * leaves):
        store(fits, node * WIDTH, load(fits, node // 2 * WIDTH))
        scales[node], mine = scales[node // 2], rows[starts[node] : ends[node]]
        if linear and len(mine) > 0:
            # The root has no parent to tell it which rows to distrust.
            for _ in range(3 if node == 1 else 1):
                _refit(terms, weights, mine, fits[node], scales[node], work)
                scales[node] = _residuals(terms, weights, mine, fits[node], scales[node], residuals)
        if node >= leaves:
            if linear:
                store(coefficients, (node - leaves) * WIDTH, load(fits, node * WIDTH))
                spreads[node - leaves] = scales[node]
            continue
        cuts[node] = np.inf
        if len(mine) < 2 * LEAF_ROWS:
            continue
        _histograms(bins, weights, classes, marks, mine, residuals, chances[node], sums)
        term, last = _best_cut(sums, chances[node], len(mine))
        if term > 0:
            cut_terms[node], cuts[node], middle = term, edges[term, last], 0
            for i in range(len(mine)):
                row = mine[i]
                mine[i], mine[middle] = mine[middle], row
                middle += bins[row, term] <= last
            starts[2 * node], ends[2 * node] = starts[node], starts[node] + middle
            starts[2 * node + 1], ends[2 * node + 1] = starts[node] + middle, ends[node]


@kernel
def _refit(terms: Singles, weights: Singles, rows: Ints, fit: Singles, scale: float, work: Singles) -> None:
    """Add the ridge regression of the residuals to `fit`. Terms are centred, so single precision is enough."""
    centre, row = WIDTH * WIDTH, (WIDTH + 1) * WIDTH
    mean = splat(0)
    for i in rows:
        mean = fma(splat(weights[i]), load(terms, i * WIDTH), mean)
    store(work, centre, mean)
    store(work, centre, mean * splat(1 / work[WIDTH, 0]))
    work[WIDTH, 0] = work[WIDTH, TARGET] = 0
    for k in range(WIDTH):
        store(work, k * WIDTH, splat(0))
        work[WIDTH + 1, k] = k == TARGET
    mean, last, known = load(work, centre), load(work, row), load(fit, 0)
    tolerance = np.float32(1 / (_FREEDOM * scale * scale))
    for i in rows:
        values = load(terms, i * WIDTH)
        predicted = total(values * known)
        residual = terms[i, TARGET] - predicted
        store(work, row, values - mean)
        weighted = (values - mean - last * splat(predicted)) * splat(
            weights[i] / (np.float32(1) + residual * residual * tolerance)
        )
        for k in range(TARGET):
            store(work, k * WIDTH, fma(splat(work[WIDTH + 1, k]), weighted, load(work, k * WIDTH)))
    for k in range(1, TARGET):
        work[k, k] += _PRIOR_ROWS * (work[k, k] / (work[0, 0] + 1e-9) + scale * scale) + 1e-4 * work[k, k]
    work[0, 0] += 1
    for k in range(TARGET):
        pivot = load(work, k * WIDTH) * splat(1 / work[k, k])
        for other in range(TARGET):
            store(work, other * WIDTH, fma(splat(-work[other, k]), pivot, load(work, other * WIDTH)))
        store(work, k * WIDTH, pivot)
    for k in range(TARGET):
        fit[k] += work[k, TARGET]
        fit[0] -= work[k, TARGET] * work[WIDTH, k]


@kernel
def _residuals(terms: Singles, weights: Singles, rows: Ints, fit: Singles, scale: float, out: Singles) -> float:
    """The new mean absolute residual, shrunk towards the old one. `out` gets the residuals in that unit."""
    errors, mass = 2.0 * scale, 2.0
    for at, i in enumerate(rows):
        out[at] = terms[i, TARGET] - total(load(terms, i * WIDTH) * load(fit, 0))
        errors, mass = errors + weights[i] * min(abs(out[at]), 6 * scale), mass + weights[i]
    spread = max(errors / mass, _FINEST)
    for at in range(len(rows)):
        out[at] = min(max(out[at] * np.float32(1 / spread), np.float32(-4)), np.float32(4))
    return spread


@kernel
def _histograms(
    bins: Bytes,
    weights: Singles,
    classes: Ints,
    marks: Singles,
    rows: Ints,
    residuals: Singles,
    chances: Floats,
    sums: Singles,
) -> None:
    """Sum, by term and bin, what a cut should separate: the residual, its size, and the class.

    The factors give the residual and the root of its size a variance near 1.
    """
    allowed, count = np.empty(WIDTH, np.int64), 0
    for k in range(WIDTH):
        sums[0, 0, k], sums[0, 1, k] = 0.8 * (k == 1), 2.0 * (k == 2)
        allowed[count] = k
        count += chances[k] > 0
    signed, size = load(sums, 0), load(sums, WIDTH)
    for k in allowed[:count]:
        for b in range(_BINS):
            store(sums, (k * _BINS + b) * WIDTH, splat(0))
    whole = splat(0)
    for at, i in enumerate(rows):
        mark = fma(root(splat(abs(residuals[at]))), size, load(marks, classes[i] * WIDTH))
        mark = fma(splat(residuals[at]), signed, mark) * splat(weights[i])
        whole = whole + mark
        for a in range(count):
            offset = (allowed[a] * _BINS + bins[np.uint64(i), np.uint64(allowed[a])]) * WIDTH
            store(sums, offset, load(sums, offset) + mark)
    store(sums, 0, whole)


@kernel
def _best_cut(sums: Singles, chances: Floats, rows: int) -> tuple[int, int]:
    """The term and last bin on the left that give the largest sum of squares between the two sides, or term 0."""
    whole, mass = load(sums, 0), sums[0, 0, 0]
    best, term, last, fewest = _LEAST_GAIN, 0, 0, (LEAF_ROWS - 0.5) * mass / rows
    mean = whole * splat(1 / mass)
    for k in range(1, TARGET):
        if chances[k] <= 0:
            continue
        left, count, previous = splat(0), np.float32(0), 0
        for b in range(_BINS):
            if sums[k, b, 0] == 0:
                continue
            if fewest <= count <= mass - fewest:
                gap = left - mean * splat(count)
                gain = total(gap * gap) * mass / (count * (mass - count))
                # The margin settles a tie the same way whatever the rounding.
                if gain > best * 1.001:
                    best, term, last = gain, k, (previous + b - 1) // 2
            left, count, previous = left + load(sums, (k * _BINS + b) * WIDTH), count + sums[k, b, 0], b
    return term, last
