"""The odds that a number is wrong: q(value) / p(value | the rest of the row).

A wrong value is taken to come from q, which is half the column's own distribution and half something broad. So a value
is not suspect for being rare, but for being rarer in its row than in its column, or far from both.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.stored import Bytes, Singles, require, within

#: A number's distribution is kept on a grid whose cells are `_STEP` deviations wide at the centre, and wider outwards.
CELLS, _STEP = 512, 0.05
_BEND = CELLS // 2 * _STEP
_OFFSETS = (np.arange(CELLS) - CELLS // 2) * _STEP * (1 - 1 / CELLS)
#: The middle of each cell, as z.
GRID = _OFFSETS / (1 - np.abs(_OFFSETS) / _BEND)
#: The distribution is a mixture of the counts themselves and of these blurrings of them, in cells.
_BLURS = [np.exp(-0.5 * (np.arange(-4 * width, 4 * width + 1) / width) ** 2) for width in (3, 10)]
#: Classes end at these quantiles, and on both sides of a value that holds more than the share `_SPIKE`.
_CLASS_ENDS, _SPIKE = np.array([0.01, 0.04, *np.arange(1, 10) / 10, 0.96, 0.99]), 0.05
#: Beside a value that holds more than the first share, and given so many other rows, those are also taken to follow a
#: smooth law with the last weight.
_DOMINANT, _SMOOTHED_ROWS, _SMOOTH = 0.5, 30, 0.5
#: No tail is taken to be shorter than a + b / √rows deviations: a hard edge has none, but few rows cannot show that.
_SHORTEST_TAIL = (0.1, 4.0)
#: The density at 0 of Student's t with 7 degrees of freedom. Lighter tails are safe only as p has a broad part too.
_PEAK = 16 / (5 * math.pi * math.sqrt(7))
#: Few steps keep every part of a mixture in play. But all the parts explain a spike alike, and are told apart slowly.
_STEPS, _STEPS_BESIDE_SPIKE = 12, 40
#: Mixture weights from this many rows are good to about 0.01.
ENOUGH = 4096


class Density(NamedTuple):
    """A number's p: Student's t about the expected value, its distribution with and without the lift, and broad q."""

    #: Each grid cell's share of the rows, how much of it one row in the cell adds, and its class.
    mass: Singles
    single: float
    classes: Bytes
    #: The least share that each cell is taken to have, which is above 0 only beside a value that most rows hold.
    least: Singles
    #: By grid cell, how many cells' worth of a density falls to it: more than 1 in a discrete column.
    widths: Singles
    #: The weights of the four parts of p, and that of the last without a fitted row's own share.
    mixture: Floats
    #: Rows taken off every cell, so that a few copies of a wild value do not vouch for one another.
    discount: float
    #: In deviations: the least spread, the scale of the broad half of q, and the least error that counts in full.
    finest: float
    broad: float
    material: float
    #: The codes between which nearly all rows lie, then the same without the outermost row, which that row is held
    #: to, and then the length of each tail. The odds soar some lengths beyond.
    tails: Floats
    outside: float
    #: Raw values at evenly spaced quantiles, and the two extremes.
    quantiles: Floats
    extremes: Floats

    def odds(self, z: Singles, cells: Ints, expected: Singles, spread: Singles, lift: Singles, own: Ints) -> Floats:
        return _odds(self, z, expected, _parts(self, z, cells, expected, spread, own), lift, own)

    def classify(self, cells: Ints) -> Ints:
        return _classes(self.classes, cells)

    def check(self, classes: int) -> None:
        require(self.mass.shape == self.classes.shape == self.widths.shape == self.least.shape == (CELLS,), "grid")
        require(within(self.classes, classes) and self.mixture.shape == (5,) and self.extremes.shape == (2,), "grid")
        require(self.quantiles.ndim == 1 and self.quantiles.size > 0 and self.tails.shape == (3, 2), "quantiles")


def fit_density(x: Floats, cells: Ints) -> Density:
    """All but the mixture, which `weigh` settles once there are regions."""
    rows, counts = len(x), np.bincount(cells, minlength=CELLS).astype(np.float64)
    # A spike would have the whole column taken cell by cell, and the thin tail beside it would seem full of holes.
    spikes = np.where(counts > _SPIKE * rows, counts, 0)
    rest = counts - spikes
    blurred = np.array([rest, *(np.convolve(rest, blur / blur.sum(), "same") for blur in _BLURS)])
    singles = np.array([1, *(1 / blur.sum() for blur in _BLURS)])
    used = np.flatnonzero(rest)
    weights = _mixture(np.maximum(blurred.take(used, axis=1) - singles[:, None], 0), rest[used], _STEPS)
    mass = (spikes + weights @ blurred) / rows
    mass[[0, -1]] = 0  # These cells are endless.
    widths, frequent = np.ones(CELLS), np.flatnonzero(counts >= max(3, 0.002 * rows))
    if len(frequent) > 1:
        gaps = frequent[1:] - frequent[:-1]
        nearest = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))
        widths[frequent] = np.minimum(nearest, np.maximum(counts[frequent] / 10, 1))
    ends = np.searchsorted(counts.cumsum(), _CLASS_ENDS * rows)
    ends = np.unique(np.append(ends, ends[counts[ends] > _SPIKE * rows] - 1))
    inwards = 1 + np.array([rows // 1000, rows // 1000 + (rows > 2), rows // 50 + (rows > 2)])
    tails = GRID[np.searchsorted(counts.cumsum(), np.array([inwards, rows + 1 - inwards]).T)]
    tails[2] = np.maximum(np.abs(tails[2] - tails[1]), _SHORTEST_TAIL[0] + _SHORTEST_TAIL[1] / math.sqrt(rows))
    least = np.maximum(_beside_spike(counts), next_counts := _next_counts(x, cells))
    tails[:2, 1] = np.maximum(tails[:2, 1], GRID[next_counts > 0].max(initial=-np.inf))
    x = np.sort(x)
    return Density(
        mass=mass.astype(np.float32),
        single=float(weights @ singles / rows),
        classes=np.searchsorted(ends, np.arange(CELLS)).astype(np.uint8),
        least=(least / rows).astype(np.float32),
        widths=widths.astype(np.float32),
        mixture=np.zeros(5),
        discount=math.sqrt(rows) / 50,
        finest=0.01,
        broad=3.0,
        material=0.3,
        tails=tails,
        outside=0.1,
        quantiles=x[(2 * np.arange(128) + 1) * rows // 256],
        extremes=x[[0, -1]],
    )


def _beside_spike(counts: Floats) -> Floats:
    """Rows by cell, under Student's t fitted to those that lack the commonest value, if they are the lesser part.

    The regions of a column that is mostly zero expect zero, so nothing else allows for the tail of its other values.
    """
    rest = np.where(counts < counts.max(), counts, 0)
    if counts.max() <= _DOMINANT * counts.sum() or rest.sum() < _SMOOTHED_ROWS:
        return np.zeros(CELLS)
    low, middle, high = GRID[np.searchsorted(rest.cumsum(), np.array([0.16, 0.5, 0.84]) * rest.sum())]
    if low == high:
        return np.zeros(CELLS)
    scale = (high - low) / 2
    density = _PEAK / scale / (1 + ((GRID - middle) / scale) ** 2 / 7) ** 4
    return _SMOOTH * rest.sum() * density * _STEP * (1 + np.abs(GRID) / _BEND) ** 2


def _next_counts(x: Floats, cells: Ints) -> Floats:
    """Rows by cell, for the higher values of a count that is mostly 0, as far as the two values below each foretell it.

    Only a few fitted rows have 2 errors where 2% have one, and a large table has hundreds of them.
    """
    due, counts = np.zeros(CELLS), [np.count_nonzero(x == 0), np.count_nonzero(x == 1)]
    if counts[0] <= _DOMINANT * len(x) or (x != x.round()).any():
        return due
    # Under Poisson's law, k times a count over the one before is the same for every k.
    while (rows := counts[-1] ** 2 / counts[-2] * (1 - 1 / len(counts))) >= 1 and (has := x == len(counts)).any():
        due[cells[has.argmax()]] = _SMOOTH * rows
        counts.append(np.count_nonzero(has))
    return due


def weigh(density: Density, z: Singles, expected: Singles, spread: Singles, lift: Singles, own: Ints) -> Density:
    z = z[:ENOUGH]
    student, mass, broad = _parts(density, z, cells_of(z), expected, spread, own)
    steps = _STEPS_BESIDE_SPIKE if density.mass.max() > _DOMINANT else _STEPS
    weights = _mixture(np.array([student, mass * lift[:ENOUGH], mass, broad]), np.ones(len(z)), steps)
    # No part may vanish: what no fitted row did may still happen to a sound one.
    floors = np.array([0.02, 0, 1e-4, 0.2 / len(z), 0.2 / len(z)])
    return density._replace(mixture=np.append(weights, max(weights[3] - 1 / len(z), 0)) + floors)


@kernel
def place_of(z: float) -> float:
    """Where z is on the grid, counting from the first cell's lower edge. A missing value is at that edge."""
    width = np.float32(_STEP) + abs(np.float32(z)) * np.float32(_STEP / _BEND)
    place = np.float32(z) / width + np.float32(CELLS // 2 + 0.5)
    return min(place, np.float32(CELLS - 0.501)) if place > 0 else np.float32(0)  # type: ignore[return-value]


@kernel
def cells_of(z: Singles) -> Ints:
    cells = np.empty(len(z), np.int64)
    for i in range(len(z)):
        cells[i] = np.int32(place_of(z[i]))
    return cells


@kernel
def _classes(by_cell: Bytes, cells: Ints) -> Ints:
    classes = np.empty(len(cells), np.int64)
    for i in range(len(cells)):
        classes[i] = by_cell[np.uint64(cells[i])]
    return classes


@kernel
def _parts(density: Density, z: Singles, cells: Ints, expected: Singles, spread: Singles, own: Ints) -> Floats:
    """Each value's cell's probability under Student's t with 7 degrees of freedom, the column, and the broad q."""
    parts = np.empty((3, len(z)))
    mass, least, single, widths = density.mass, density.least, density.single, density.widths
    finest, broad = density.finest, density.broad
    for i in range(len(z)):
        cell = np.uint64(cells[i])
        parts[0, i] = widths[cell]
        parts[1, i] = max(mass[cell] - (own[i] + density.discount) * single, least[cell])
    for i in range(len(z)):
        step = _STEP * (1 + abs(z[i]) * (1 / _BEND)) ** 2
        variance = spread[i] ** 2 + finest**2
        student = step * _PEAK / math.sqrt(variance) * (7 * variance / (7 * variance + (z[i] - expected[i]) ** 2)) ** 4
        # Above 1 it would outbid the exact count of a spike, and leave no weight for the column's other values.
        parts[0, i] = min(student * parts[0, i], 1)
        parts[2, i] = step * (broad / math.pi) / (broad**2 + z[i] ** 2)
    return parts


@kernel
def _odds(density: Density, z: Singles, expected: Singles, parts: Floats, lift: Singles, own: Ints) -> Floats:
    odds, weights, tails = np.empty(len(z)), density.mixture, density.tails
    by_student, by_lift, by_column, steep = weights[0], weights[1], weights[2], (1 / tails[2, 0], 1 / tails[2, 1])
    fresh, fitted = (weights[3], tails[0, 0], tails[0, 1]), (weights[4], tails[1, 0], tails[1, 1])
    for i in range(len(z)):
        by_broad, lowest, highest = fitted if own[i] else fresh
        right = by_student * parts[0, i] + (by_lift * lift[i] + by_column) * parts[1, i] + by_broad * parts[2, i]
        error = (z[i] - expected[i]) ** 2
        beyond = max((lowest - z[i]) * steep[0], (z[i] - highest) * steep[1], 0.0)
        value = (parts[1, i] + parts[2, i]) / (2 * right) * (error / (error + density.material**2) + 1e-3)
        # Other cells that agree with a value cannot vouch for it out there.
        soaring = (1 + beyond**2) ** 2
        value = value * soaring + density.outside * (soaring - 1)
        odds[i] = value if value == value else 0
    return odds


@kernel
def _mixture(likelihoods: Floats, counts: Floats, steps: int) -> Floats:
    """The weights of a mixture's parts, by some steps of expectation-maximisation."""
    parts = len(likelihoods)
    weights = np.zeros(parts)
    for k in range(parts):
        weights[k] = 1 / parts
    for _ in range(steps):
        claims, rows = np.zeros(parts), 1e-9 * parts
        for i in range(len(counts)):
            whole = 1e-300
            for k in range(parts):
                whole += weights[k] * likelihoods[k, i]
            for k in range(parts):
                claim = counts[i] * weights[k] * likelihoods[k, i] / whole
                claims[k], rows = claims[k] + claim, rows + claim
        for k in range(parts):
            weights[k] = (claims[k] + 1e-9) / rows
    return weights
