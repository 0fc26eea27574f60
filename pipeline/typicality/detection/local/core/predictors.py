"""The sixteen terms from which one column is predicted: a constant, the features that tell most, and level effects.

A missing feature is filled from the other terms and never from the predicted column, which would then vouch for itself.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.encoding import DIMENSIONS, Category, Number, fold_means, levels_of, tally
from typicality.detection.local.core.lanes import (
    WIDTH,
    exceeds,
    fill,
    fma,
    load,
    lowest_bit,
    splat,
    store,
    total,
    transpose,
)
from typicality.detection.local.core.relations import Relation
from typicality.detection.local.core.stored import Singles, require, within
from typicality.detection.local.core.training import FOLDS, Roles

#: Term 0 is the constant. The last holds the predicted column while fitting, which completes the moment matrix.
TARGET = WIDTH - 1
#: Terms are chosen among this many features, the most correlated, so that the cost is linear in the width.
_CANDIDATES = 48
#: Correlations from this many rows are good to about 0.015.
_CORRELATED_ROWS = 4096
#: Level effects: how many categories are tried and kept, the fewest rows that can support them, and the share of the
#: residual that one must leave to earn a term.
_TRIED, _EFFECTS, _EFFECT_ROWS, _WORTHWHILE = 5, 2, 400, 0.98
#: Keeps exact relations invertible in single precision.
_RIDGE = 1e-3
_UNITS = np.eye(WIDTH, dtype=np.float32)


class Block(NamedTuple):
    """Encoded rows: (columns, rows) codes and (features, rows) features."""

    codes: Singles
    features: Singles
    roles: Roles

    def take(self, rows: Ints) -> "Block":
        return Block(self.codes.take(rows, axis=1), self.features.take(rows, axis=1), self.roles.take(rows))


def encode(encoders: list[Number | Category], relations: list[Relation], x: Floats, roles: Roles) -> Block:
    ends = list(accumulate((encoder.dimensions for encoder in encoders), initial=0))
    codes, features = np.empty(x.shape, np.float32), np.empty((ends[-1] + len(relations), x.shape[1]), np.float32)
    for encoder, values, line, (start, end) in zip(encoders, x, codes, pairwise(ends), strict=True):
        encoder.features(encoder.encode(values, line), roles.fold, features[start:end])
    for k, relation in enumerate(relations, ends[-1]):
        features[k] = relation.feature(encoders, x, roles.fold)
    return Block(codes, features, roles)


def owners_of(encoders: list[Number | Category], relations: list[Relation]) -> Ints:
    """The column that each feature comes from, or ~j for the value that a relation implies for column j."""
    sizes = [encoder.dimensions for encoder in encoders]
    return np.append(np.repeat(np.arange(len(sizes)), sizes), np.array([~r.target for r in relations], np.int64))


class Predictors(NamedTuple):
    #: The features that are terms 1, 2, …, with their means and inverse covariance, laid out as terms.
    sources: Ints
    means: Singles
    precision: Singles
    #: The regression on them over the whole table, which says how much a missing one matters.
    slopes: Singles
    #: Categories whose levels shift the column, and the shifts, (categories, folds, levels). They are the next terms.
    categories: Ints
    effects: Singles

    def terms(self, block: Block) -> tuple[Singles, Singles]:
        """The (rows, 16) terms, and the variance that each row's missing features add to its prediction."""
        rows = block.codes.shape[1]
        terms, doubt = np.empty((rows, WIDTH), np.float32), np.empty(rows, np.float32)
        fill_terms(self, block.codes, block.features, block.roles.fold, 0, terms, doubt)
        return terms, doubt

    def check(self, columns: list[int], features: int) -> None:
        require(self.sources.ndim == self.categories.ndim == 1 and within(self.sources, features), "predictors")
        require(len(self.sources) + len(self.categories) < TARGET and set(self.categories) <= set(columns), "terms")
        require(self.means.shape == self.slopes.shape == (WIDTH,) and self.precision.shape == (WIDTH, WIDTH), "terms")
        require(self.effects.ndim == 3 and self.effects.shape[:2] == (len(self.categories), FOLDS), "effects")
        require(self.effects.shape[2] > 0, "effects")


class Correlations:
    """Between features, each pair over the rows that have both."""

    def __init__(self, features: Singles, owners: Ints) -> None:
        features = features[:, : _CORRELATED_ROWS * (4 if np.isnan(features).mean() > 0.2 else 1)]
        self.owners, self.seen = owners, (~np.isnan(features)).astype(np.float32)
        counts = np.maximum(self.seen.sum(axis=1), 1)
        self.means = np.nansum(features, axis=1) / counts
        centred = np.nan_to_num(features - self.means[:, None])
        self.spreads = np.sqrt((centred**2).sum(axis=1) / counts)
        self.unit = centred / np.maximum(self.spreads, 1e-3)[:, None]
        self.shares = counts / features.shape[1]
        self.whole = self._among(np.arange(len(owners))) if len(owners) <= 2 * _CANDIDATES else None

    def around(self, column: int) -> tuple[Ints, Floats]:
        """The column's own features and then its candidates, and their correlation matrix."""
        own, others = np.flatnonzero(self.owners == column), (self.owners != column) & (self.spreads > 1e-3)
        others &= (self.owners >= 0) | (self.owners == ~column)
        if self.whole is not None:
            chosen = np.concatenate([own, np.flatnonzero(others)])
            return chosen, self.whole[chosen][:, chosen]
        strength = np.where(others, ((self.unit[own] @ self.unit.T) ** 2).sum(axis=0), -1)
        chosen = np.concatenate([own, np.argsort(-strength, kind="stable")[: min(_CANDIDATES, others.sum())]])
        return chosen, self._among(chosen)

    def _among(self, chosen: Ints) -> Floats:
        unit = self.unit[chosen].astype(np.float64)
        if self.shares[chosen].min() == 1:
            return unit @ unit.T / unit.shape[1]
        squares = unit**2 @ self.seen[chosen].T + 1
        # Pairs that were measured on different rows can contradict each other.
        power, axes = np.linalg.eigh(unit @ unit.T / np.sqrt(squares * squares.T))
        return (axes * np.maximum(power, np.clip(-power[0], 0, 0.05))) @ axes.T


def choose(correlations: Correlations, column: int, *, spare: bool) -> tuple[Predictors, float]:
    """The predictors, with terms to `spare` for level effects, and the variance that they leave unexplained."""
    chosen, matrix = correlations.around(column)
    own = int((correlations.owners == column).sum())
    count = min(TARGET - 1 - _EFFECTS * spare, len(chosen) - own)
    picks = _forward(matrix.copy(), correlations.shares[chosen].astype(np.float64), own, count)
    sources, spreads = chosen[picks], correlations.spreads[chosen[picks]]
    inverse = np.linalg.inv(matrix[picks][:, picks] + _RIDGE * np.eye(count))
    slopes, spread = inverse @ matrix[picks, 0], correlations.spreads[chosen[0]]
    vectors, precision = np.zeros((2, WIDTH), np.float32), np.zeros((WIDTH, WIDTH), np.float32)
    vectors[:, 1 : count + 1] = correlations.means[sources], slopes * spread / spreads
    precision[1 : count + 1, 1 : count + 1] = inverse / np.outer(spreads, spreads)
    none = np.zeros(0, np.int64), np.zeros((0, FOLDS, 1), np.float32)
    unexplained = max(float(spread**2 * (1 - slopes @ matrix[picks, 0])), _RIDGE)
    return Predictors(sources, vectors[0], precision, vectors[1], *none), unexplained


def add_effects(
    predictors: Predictors, block: Block, terms: Singles, weights: Singles, sizes: dict[int, int]
) -> Predictors:
    """Give a term to the categories whose levels say more than their embedding does. `sizes` counts their levels."""
    tried = [j for j, size in sizes.items() if size > DIMENSIONS + 2][:_TRIED]
    if not tried or np.count_nonzero(weights) < _EFFECT_ROWS:
        return predictors
    fold, found = block.roles.fold, []
    plain = _effect(terms, weights, np.zeros_like(fold), 1, fold)[0]
    for j in tried:
        error, table = _effect(terms, weights, levels_of(block.codes[j], sizes[j]), sizes[j], fold)
        if error < _WORTHWHILE * plain:
            found.append((error, j, table))
    found = sorted(found)[:_EFFECTS]
    size = max((sizes[j] for _, j, _ in found), default=1)
    effects = np.zeros((len(found), FOLDS, size), np.float32)
    for effect, (_, _, table) in zip(effects, found, strict=True):
        effect[:] = table[:, np.minimum(np.arange(size), table.shape[1] - 1)]
    return predictors._replace(categories=np.array([j for _, j, _ in found], np.int64), effects=effects)


def _effect(terms: Singles, weights: Singles, level: Ints, size: int, fold: Ints) -> tuple[float, Singles]:
    """A regression with an intercept for each level: its mean error on rows left out, and the intercepts."""
    prior, robust = 0.5, weights
    for _ in range(2):
        sums = tally(level, size, terms, robust)
        moments = (terms.T * robust) @ terms - (sums.T / (sums[:, 0] + prior)) @ sums
        ridge = np.eye(TARGET) * (0.1 + _RIDGE * robust.sum())
        ridge[0, 0] = 1e-3
        slopes = np.linalg.solve(moments[:TARGET, :TARGET] + ridge, moments[:TARGET, TARGET])
        rest = terms @ np.append(-slopes, 1).astype(np.float32)
        table = fold_means(level, size, fold, rest, robust, prior)
        errors = np.abs(rest - table[fold, level])
        error = float(errors @ weights / weights.sum()) + 0.01
        robust = weights / (1 + (errors / np.float32(3 * error)) ** 2)
    return error, table


@kernel
def _forward(matrix: Floats, shares: Floats, own: int, count: int) -> Ints:
    """Forward selection: take the feature that explains most of what is left of the first `own`, and sweep it out."""
    picks, taken, pivot = np.zeros(count, np.int64), np.zeros(len(matrix), np.int64), np.zeros(len(matrix))
    for step in range(count):
        best = -1.0
        for k in range(own, len(matrix)):
            gain = 0.0
            for i in range(own):
                gain += matrix[i, k] ** 2 * shares[k] / (abs(matrix[k, k]) + 0.02)
            # The margin settles a tie between twin columns the same way whatever the rounding.
            if not taken[k] and gain > best + 1e-7:
                best, picks[step] = gain, k
        taken[picks[step]] = 1
        for i in range(len(matrix)):
            pivot[i] = matrix[picks[step], i]
        for i in range(len(matrix)):
            factor = pivot[i] / (pivot[picks[step]] + _RIDGE)
            for k in range(len(matrix)):
                matrix[i, k] -= factor * pivot[k]
    return picks


@kernel
def fill_terms(
    predictors: Predictors, codes: Singles, features: Singles, fold: Ints, start: int, terms: Singles, doubt: Singles
) -> None:
    """The terms and the doubt of as many rows as they have room for, from row `start` on."""
    doubt[:] = 0
    if _gather(features, predictors.sources, start, terms):
        _impute(terms, predictors.means, predictors.precision, predictors.slopes, doubt)
    effects, folds, last = predictors.effects, fold[start:], predictors.effects.shape[2] - 1
    for at in range(len(effects)):
        levels, k = codes[predictors.categories[at], start:], np.uint64(1 + len(predictors.sources) + at)
        for i in range(len(terms)):
            effect = effects[at, np.uint64(folds[i]), np.uint64(levels[i] if levels[i] < last else last)]
            terms[i, k] = effect if levels[i] == levels[i] else 0


@kernel
def _gather(features: Singles, sources: Ints, start: int, terms: Singles) -> bool:
    """Returns whether any term may be missing."""
    rows, gaps = features.shape[1], splat(0)
    whole = len(terms) - len(terms) % WIDTH
    for i in range(0, whole, WIDTH):
        for k in range(WIDTH):
            line = load(features, sources[k - 1] * rows + start + i) if 0 < k <= len(sources) else splat(k == 0)
            store(terms, (i + k) * WIDTH, line)
            gaps = gaps + line
        transpose(terms, i * WIDTH)
    for i in range(whole, len(terms)):
        for k in range(WIDTH):
            terms[i, k] = features[sources[k - 1], start + i] if 0 < k <= len(sources) else k == 0
    return whole < len(terms) or exceeds(gaps, gaps) != 0


@kernel
def _impute(terms: Singles, means: Singles, precision: Singles, slopes: Singles, doubt: Singles) -> None:
    """With P the precision, M the missing terms and d the others' deviations, d_M = −P_MM⁻¹ P_M· d.

    The doubt is bᵀ P_MM⁻¹ b for the slopes b. Both come from one elimination on the missing rows of P.
    """
    gaps, centre = np.empty(len(terms), np.int64), load(means, 0)
    todo, count, lone, singles = np.empty(len(terms) + 1, np.uint32), 0, np.empty(len(terms) + 1, np.uint32), 0
    for row in range(len(terms)):
        line = load(terms, row * WIDTH)
        bits = np.int64(exceeds(line, line))
        gaps[row], todo[np.uint64(count)], lone[np.uint64(singles)] = bits, row, row
        store(terms, row * WIDTH, fill(line, centre))
        several = bits & (bits - 1) != 0
        count, singles = count + several, singles + ((bits != 0) & ~several)
    for i in lone[:singles]:  # The usual case has no loop whose end the processor could guess wrong.
        j = np.uint64(lowest_bit(gaps[i]))
        inverse = np.float32(1) / precision[j, j]
        doubt[i] = slopes[j] * slopes[j] * abs(inverse)
        terms[i, j] -= total(load(precision, j * WIDTH) * (load(terms, i * WIDTH) - centre)) * inverse
    lines, sides, missing = (
        np.empty((WIDTH, WIDTH), np.float32),
        np.empty(WIDTH, np.float32),
        np.empty(WIDTH, np.uint64),
    )
    for i in todo[:count]:
        bits, size, deviations = gaps[i], 0, load(terms, i * WIDTH) - centre
        while bits:
            k = lowest_bit(bits)
            line, side = load(precision, k * WIDTH), slopes[k]
            for b in range(size):
                factor = lines[b, k] / lines[b, missing[b]]
                line, side = fma(splat(-factor), load(lines, b * WIDTH), line), side - factor * sides[b]
            store(lines, size * WIDTH, line)
            sides[size], missing[size] = side, k
            bits, size = bits & (bits - 1), size + 1
        for a in range(size - 1, -1, -1):
            inverse = np.float32(1) / lines[a, missing[a]]
            doubt[i] += sides[a] * sides[a] * abs(inverse)
            step = -total(load(lines, a * WIDTH) * deviations) * inverse
            deviations = fma(splat(step), load(_UNITS, missing[a] * WIDTH), deviations)
        store(terms, i * WIDTH, deviations + centre)
