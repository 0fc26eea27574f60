"""From raw values to codes that are free of units, and to the features from which other columns are predicted.

A number's code is z, the standardised asinh of its distance from the median. A category's is its rank by frequency.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.search import find
from typicality.detection.local.core.lanes import log
from typicality.detection.local.core.stored import Singles, require, within
from typicality.detection.local.core.training import FOLDS, Levels

#: The code of an infinity. No finite value reaches it.
INFINITE = 1e5
#: A constant gives no unit to measure in, so every other value is put this many deviations away.
_OFF_CONSTANT = 50.0
#: A column that is missing more often than this is mostly so by design.
_TELLING = 0.1
#: A wild value may pull the prediction of another column only this far.
_REACH = 8.0
#: Levels beyond these count as never seen, and those beyond the modelled ones predict nothing. Both bound memory.
_KEPT, MODELLED = 16384, 2047
#: A category becomes this many features: exact for four levels, and more did not help.
DIMENSIONS = 3
#: Rare levels that hold fewer rows than this between them are more likely slips than a tail.
_SLIPS = 50
#: The other columns are folded into this many, to learn which levels are alike at a cost linear in the width.
_SKETCH = 32
#: One row barely moves the mean of a level this common, so its folds need no means of their own.
_COMMON = 64


class Number(NamedTuple):
    """z = (asinh((x − centre) / unit) − shift) · gain, within ±limit. As a feature it is kept within low and high."""

    centre: float
    unit: float
    shift: float
    gain: float
    limit: float
    low: float
    high: float
    #: Whether being missing is a second feature, as a leaving date tells who has left.
    telling: bool = False

    def encode(self, x: Floats, out: Singles | None = None) -> Singles:
        return _standardise(x, self.centre, self.unit, self.shift, self.gain, self.limit, _room(x, out))

    def decode(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.centre + self.unit * np.sinh(z / self.gain + self.shift)

    def features(self, codes: Singles, fold: Ints, out: Singles | None = None) -> Singles:
        out = np.empty((self.dimensions, len(codes)), np.float32) if out is None else out
        _bound(codes, self.low, self.high, out[0])
        if self.telling:
            out[1] = 2 * np.isnan(codes)
        return out

    @property
    def dimensions(self) -> int:
        return 1 + self.telling


class Category(NamedTuple):
    #: Ascending hashes, and the code of each. A value that is not among them has the code len(values).
    values: Floats
    codes: Ints
    #: By code, the odds that a value is wrong for its rarity alone.
    rarity: Singles
    #: (dimensions, folds, levels): a place for each modelled level, and a last one for all the others.
    embedding: Singles
    #: Whether being missing is a level with a feature of its own, as no coupon tells that there is no discount.
    telling: bool = False

    def encode(self, x: Floats, out: Singles | None = None) -> Singles:
        return _rank(x, find(self.values, x), self.codes, _room(x, out))

    def features(self, codes: Singles, fold: Ints, out: Singles) -> Singles:
        _look_up(self.embedding, codes, fold, 0.0 if self.telling else np.nan, out)
        if self.telling:
            out[-1] = 2 * np.isnan(codes)
        return out

    @property
    def dimensions(self) -> int:
        return len(self.embedding) + self.telling

    def check(self) -> None:
        size = self.values.size
        require(self.values.shape == self.codes.shape == (size,) and self.rarity.shape == (size + 1,), "levels")
        require(within(self.codes, size) and self.embedding.ndim == 3 and self.embedding.size > 0, "levels")
        require(self.embedding.shape[1] == FOLDS, "embedding")


def _room(x: Floats, out: Singles | None) -> Singles:
    return np.empty(len(x), np.float32) if out is None else out


def fit_number(x: Floats, *, context: bool) -> Number:
    telling = _is_telling(x)
    x = np.sort(x[np.isfinite(x)])
    if len(x) == 0 or x[0] == x[-1]:
        return Number(float(x[0]) if len(x) else 0.0, 5e-324, 0.0, 1.0, _OFF_CONSTANT, 0.0, 0.0)
    centre, trim = float(x[len(x) // 2]), max(len(x) // 400, min(1, len(x) // 10))
    halves = np.abs(x / 2 - centre / 2)
    # The ends are left out, so that a few wild values cannot set the unit.
    half = (halves[trim : len(x) - trim] / len(x)).sum()
    if half == 0:
        others = np.sort(halves[halves > 0])
        half = others[len(others) // 4] / 100 if len(others) else 0.0
    unit = min(max(float(half) * 4, 5e-324), 1e308)
    z = _standardise(x, centre, unit, 0.0, 1.0, INFINITE, _room(x, None)).astype(np.float64)
    core = z.clip(z[trim], z[-1 - trim]) if z[trim] < z[-1 - trim] else z
    # Two values stand as far apart as those of a fair coin, so that the rarer is not extreme for being rare.
    spread = (z[-1] - z[0]) / 2 if is_binary(x) else core.std()
    shift, gain = float(core.mean()), 1 / max(float(spread), 0.01)
    low, high = (z[[0, -1]] - shift) * gain if context else (-_REACH, _REACH)
    return Number(centre, unit, shift, gain, INFINITE / 2, max(float(low), -_REACH), min(float(high), _REACH), telling)


def _is_telling(x: Floats) -> bool:
    return bool(_TELLING < np.isnan(x).mean() < 1 - _TELLING / 4)


def is_binary(x: Floats | Singles) -> bool:
    return len(x) > 0 and x.min() < x.max() and bool(((x == x.min()) | (x == x.max())).all())


def regular_rows(rows: float) -> float:
    """A value with many more rows than this, in a table of `rows`, is no slip."""
    return 2 + math.sqrt(rows) / 10


def fit_category(levels: Levels, x: Floats) -> Category:
    """The codes and rarities. The embedding has its shape, and `embed` fills it."""
    values, counts = np.asarray(levels.values, np.float64), np.asarray(levels.counts, np.float64)
    order = np.argsort(-counts, kind="stable")
    rows, kept = max(counts.sum(), 1.0), order[:_KEPT]
    # A value never seen is as likely as all those seen once (Good and Turing).
    once = 1.0 if levels.complete or not len(counts) else counts.min()
    sizes = np.append(counts[kept], max(once, counts[order[_KEPT:]].max(initial=0)))
    ascending = counts[order[::-1]]
    # A rare level is less suspect in a long tail of them, or among many regular ones.
    regular = regular_rows(rows)
    tail = np.append(0, ascending.cumsum())[np.searchsorted(ascending, np.maximum(sizes, regular), "right")]
    tail = np.maximum(tail, 1)
    rarity = rows / tail * (1 + _SLIPS / tail) / (1 + (sizes / regular) ** 2) ** 2
    rarity /= math.sqrt(max((counts > regular).sum(), 1))
    modelled = min(int((counts * min(len(x) / rows, 1) > 1.5).sum()), MODELLED)
    embedding = np.zeros((max(min(DIMENSIONS, modelled - (modelled == len(counts))), 1), FOLDS, modelled + 1), "f4")
    by_value = np.argsort(values[kept])
    return Category(values[kept][by_value], by_value, rarity.astype(np.float32), embedding, _is_telling(x))


def embed(encoders: list[Number | Category], x: Floats, fold: Ints) -> None:
    """Place the levels of each category along the directions in which the other columns' means differ most."""
    categories = {j: encoder for j, encoder in enumerate(encoders) if isinstance(encoder, Category)}
    if not categories:
        return
    rng, codes = np.random.default_rng(0), [encoder.encode(values) for encoder, values in zip(encoders, x, strict=True)]
    sketch = np.zeros((len(fold), _SKETCH), np.float32)
    numbers = [(j, encoder) for j, encoder in enumerate(encoders) if isinstance(encoder, Number)]
    for at, (j, number) in enumerate(numbers):
        sketch[:, at % _SKETCH] += np.nan_to_num(number.features(codes[j], fold)[0])
    signs = {}
    for j, category in categories.items():
        size = category.embedding.shape[2]
        signs[j] = rng.standard_normal((size, _SKETCH), np.float32) * np.float32(math.sqrt(min(size, 4) / _SKETCH))
        sketch += signs[j][levels_of(codes[j], size)]
    for j, category in categories.items():
        size = category.embedding.shape[2]
        level = levels_of(codes[j], size)
        others = sketch - signs[j][level]
        others -= others.mean(axis=0)
        seen = (~np.isnan(codes[j])).astype(np.float32)
        sums, counts = tally(level, size, others, seen), np.bincount(level, seen, size)
        means = sums / (counts[:, None] + 3)
        power, axes = np.linalg.eigh((means.T * counts) @ means / len(level))
        for at, table in enumerate(category.embedding, 1):
            along = others @ (axes[:, -at] / math.sqrt(max(power[-at], 1e-4))).astype(np.float32)
            table[:] = fold_means(level, size, fold, along, seen, 3.0).clip(-4, 4)


@kernel
def levels_of(codes: Singles, size: int) -> Ints:
    """Codes as indices into a table whose last entry serves the rest, and the missing."""
    levels, last = np.empty(len(codes), np.int64), np.float32(size - 1)
    for i in range(len(codes)):
        levels[i] = np.int32(codes[i] if codes[i] < last else last)
    return levels


def fold_means(level: Ints, size: int, fold: Ints, values: Singles, weights: Singles, prior: float) -> Singles:
    """(folds, levels): each level's mean without the rows of a fold, shrunk by `prior` rows of zero."""
    key = fold * size + level
    sums, counts = (np.bincount(key, w, FOLDS * size).reshape(FOLDS, size) for w in (values * weights, weights))
    rare = counts.sum(axis=0) < _COMMON
    return ((sums.sum(axis=0) - sums * rare) / (counts.sum(axis=0) - counts * rare + prior)).astype(np.float32)


@kernel
def tally(level: Ints, size: int, rows: Singles, weights: Singles) -> Floats:
    """The weighted sum of the rows of each level."""
    sums = np.zeros((size, rows.shape[1]))
    for i in range(len(level)):
        for k in range(rows.shape[1]):
            sums[level[i], k] += weights[i] * rows[i, k]
    return sums


@kernel
def _look_up(tables: Singles, codes: Singles, fold: Ints, blank: float, out: Singles) -> None:
    """Each table gets one more entry, for a missing value, so that no row needs a branch."""
    size = tables.shape[2]
    table, at = np.empty((FOLDS, size + 1), np.float32), levels_of(codes, size)
    for i in range(len(codes)):
        at[i] += fold[i] * (size + 1) + (codes[i] != codes[i])
    for k in range(len(tables)):
        for f in range(FOLDS):
            for level in range(size):
                table[f, level] = tables[k, f, level]
            table[f, size] = blank
        entries, found = table.reshape(-1), out[k]
        for i in range(len(codes)):
            found[i] = entries[np.uint64(at[i])]


@kernel
def _rank(x: Floats, at: Ints, codes: Ints, ranks: Singles) -> Singles:
    for i in range(len(x) if len(codes) else 0):
        ranks[i] = codes[np.uint64(max(at[i], 0))]
    for i in range(len(x)):
        other = np.float32(len(codes)) if x[i] == x[i] else np.float32(np.nan)
        ranks[i] = ranks[i] if at[i] >= 0 else other
    return ranks


@kernel
def _standardise(x: Floats, centre: float, unit: float, shift: float, gain: float, limit: float, z: Singles) -> Singles:
    for i in range(len(x)):
        size = abs(x[i] - centre) / unit
        size = 1e307 if size > 1e307 else size
        asinh = log(size + (size if size > 1e9 else math.sqrt(size * size + 1)))
        value = (math.copysign(asinh, x[i] - centre) - shift) * gain
        value = math.copysign(limit, value) if abs(value) > limit else value
        z[i] = value if abs(x[i]) < np.inf else math.copysign(INFINITE, x[i]) if x[i] == x[i] else np.nan
    return z


@kernel
def _bound(codes: Singles, low: float, high: float, features: Singles) -> None:
    """An infinity says nothing of the other columns, so as a feature it is missing."""
    for i in range(len(codes)):
        features[i] = min(max(codes[i], low), high) if abs(codes[i]) < INFINITE else np.nan
