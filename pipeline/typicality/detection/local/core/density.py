"""The odds that a number is wrong: q(value) / p(value | the rest of the row), with two corrections.

They are lowered where the error is tiny for the column, and raised where the value is far out in a tail.

A weight of 3 may be common in its column. Where its row expects 10, q is far above p, and so the weight is suspect.

p is a mixture, and mostly Student's t about the regions' expected value. `Mixture` lists its parts.
A wrong value is taken to come from q, which is half the column's own distribution and half something broad.
So a value is not suspect for being rare, but for being rarer in its row than in its column, or far from both.

Each probability is that of the value's slot on the `grid`. Lengths are in deviations, which are units of the code.
"""

import math
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Bytes, Floats, Ints, Singles
from typicality.christoffel.kernels.allocation import empty, zeros
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.grid import BEND, GRID, SLOTS, STEP, code_at_rank
from typicality.detection.local.prediction.parts import require, within
from typicality.detection.local.prediction.regions import Prediction

#: Student's t has the density _PEAK / (1 + t² / 7)⁴. Tails so light are safe only because p has a broad part too.
_FREEDOM = 7
_PEAK = 16 / (5 * math.pi * math.sqrt(_FREEDOM))
#: The column's distribution is a mixture of its counts by slot and of these blurrings of them, 3 and 10 slots wide.
_BLURS = [np.exp(-0.5 * (np.arange(-4 * width, 4 * width + 1) / width) ** 2) for width in (3, 10)]
#: A slot is a spike if it holds more than the first share of the rows, and dominant above the second.
_SPIKE, _DOMINANT = 0.05, 0.5
#: Classes end at these quantiles, and on both sides of a spike.
_CLASS_ENDS = np.array([0.01, 0.04, *np.arange(1, 10) / 10, 0.96, 0.99])
#: Beside a dominant value, the others get a smooth law with this weight. That takes this many of them.
_SMOOTH_WEIGHT, _FEWEST_SMOOTHED = 0.5, 30
#: A value of a discrete column has at least this many rows and this share. It widens its slot once for so many rows.
_DISCRETE_ROWS, _DISCRETE_SHARE, _ROWS_PER_SLOT = 3, 0.002, 10
#: No tail is shorter than _SHORTEST_TAIL + _TAIL_DOUBT / √rows. A hard edge has none, but few rows cannot show that.
_SHORTEST_TAIL, _TAIL_DOUBT = 0.1, 4.0
#: A value that is just as expected keeps this share of its odds.
_LEAST_MATERIALITY = 1e-3
#: Few rounds keep every part of a mixture in play. But all parts explain a dominant value alike, and separate slowly.
_ROUNDS, _ROUNDS_IF_DOMINANT = 12, 40
#: Mixture weights from this many rows are good to about 0.01.
MIXTURE_ROWS = 4096
_QUANTILE_COUNT = 128


def _student_points(count: int) -> Floats:
    """Evenly likely points of Student's t. It is √7 · tan θ, where θ has the density cos⁶ θ."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2001)
    below = np.cumsum(np.cos(angles) ** (_FREEDOM - 1))
    return np.sqrt(_FREEDOM) * np.tan(np.interp((np.arange(count) + 0.5) / count * below[-1], below, angles))


STUDENT_POINTS = _student_points(64)


class Mixture(NamedTuple):
    """The weights of the parts of p."""

    #: Student's t about the expected value.
    student: float
    #: The column's own distribution, times the lift of the value's class in the row's regions.
    lifted: float
    #: The column's own distribution, as it is.
    column: float
    #: The broad half of q. A fitted row takes the second weight, which is without its own share.
    broad: float
    broad_if_fitted: float


class Ends(NamedTuple):
    low: float
    high: float


class Tails(NamedTuple):
    """The odds soar some lengths beyond the place where a tail starts."""

    #: The codes between which nearly all rows lie.
    start: Ends
    #: The same without the outermost row. A fitted row is held to these, as it may be that row.
    start_if_fitted: Ends
    length: Ends


class Density(NamedTuple):
    #: The column's own distribution: each slot's share of the rows, and how much one row adds to its own slot's.
    mass: Singles
    single: float
    #: By slot, its class.
    classes: Bytes
    #: By slot, the least share that it is taken to have. It is above 0 only beside a dominant value.
    least: Singles
    #: By slot, how many slots' worth of Student's t falls to it. It is above 1 in a discrete column.
    widths: Singles
    mixture: Mixture
    #: Rows taken off every slot, so that a few copies of a wild value do not vouch for one another.
    discount: float
    #: The least spread of Student's t.
    finest: float
    #: The scale of the broad half of q, which is Cauchy's law.
    broad: float
    #: An error of this size has half of its odds, and a much larger one has them in full.
    material: float
    tails: Tails
    #: The odds that soar beyond a tail's start even if the rest of the row agrees with the value.
    outside: float
    #: Raw values at evenly spaced quantiles, and the least and the greatest.
    quantiles: Floats
    extremes: Ends

    @property
    def class_count(self) -> int:
        return int(self.classes[-1]) + 1

    @property
    def median(self) -> float:
        return self.quantiles[len(self.quantiles) // 2]

    def classify(self, slots: Ints) -> Ints:
        return _classify(self.classes, slots)

    def odds(self, z: Singles, slots: Ints, prediction: Prediction, lift: Singles, own: Ints) -> Floats:
        """`own` is how many of the fitted rows are the row itself."""
        return _odds(self, z, slots, prediction.expected, prediction.spread, lift, own)

    def check(self, class_count: int) -> None:
        require(self.mass.shape == self.classes.shape == self.widths.shape == self.least.shape == (SLOTS,), "grid")
        require(within(self.classes, class_count), "grid")
        require(self.quantiles.ndim == 1 and self.quantiles.size > 0, "quantiles")


@kernel
def _odds(
    density: Density, z: Singles, slots: Ints, expected: Singles, spread: Singles, lift: Singles, own: Ints
) -> Floats:
    student, column, broad = _probabilities(density, z, slots, expected, spread, own)
    mixture, tails = density.mixture, density.tails
    per_low_length, per_high_length = 1 / tails.length.low, 1 / tails.length.high
    odds = empty(len(z))
    for i in range(len(z)):
        broad_weight = mixture.broad_if_fitted if own[i] else mixture.broad
        column_weight = mixture.lifted * lift[i] + mixture.column
        p = mixture.student * student[i] + column_weight * column[i] + broad_weight * broad[i]
        q_over_p = (column[i] + broad[i]) / (2 * p)

        # An error that is tiny for the column matters little, however sure the prediction is.
        squared_error = (z[i] - expected[i]) ** 2
        materiality = squared_error / (squared_error + density.material**2) + _LEAST_MATERIALITY

        # Far out in a tail, other cells that agree with a value cannot vouch for it.
        start = tails.start_if_fitted if own[i] else tails.start
        lengths_out = max((start.low - z[i]) * per_low_length, (z[i] - start.high) * per_high_length, 0.0)
        soaring = (1 + lengths_out**2) ** 2

        value = q_over_p * materiality * soaring + density.outside * (soaring - 1)
        odds[i] = 0 if math.isnan(value) else value
    return odds


@kernel
def _probabilities(
    density: Density, z: Singles, slots: Ints, expected: Singles, spread: Singles, own: Ints
) -> tuple[Floats, Floats, Floats]:
    """That of each value's slot under Student's t, under the column's own distribution, and under the broad law."""
    rows = len(z)
    student, column, broad, slots_worth = empty(rows), empty(rows), empty(rows), empty(rows, np.float32)
    mass, least, widths, scale = density.mass, density.least, density.widths, density.broad
    # The look-ups have a loop of their own, so that the next is vectorised.
    for i in range(rows):
        slot = np.uint64(slots[i])
        slots_worth[i] = widths[slot]
        column[i] = max(mass[slot] - (own[i] + density.discount) * density.single, least[slot])
    for i in range(rows):
        slot_width = STEP * (1 + abs(z[i]) * (1 / BEND)) ** 2
        variance = spread[i] ** 2 + density.finest**2
        fall_off = (_FREEDOM * variance / (_FREEDOM * variance + (z[i] - expected[i]) ** 2)) ** 4
        # Above 1 it would outbid the exact count of a spike, and leave no weight for the column's other values.
        student[i] = min(slot_width * _PEAK / math.sqrt(variance) * fall_off * slots_worth[i], 1)
        broad[i] = slot_width * (scale / math.pi) / (scale**2 + z[i] ** 2)
    return student, column, broad


@kernel
def _classify(class_by_slot: Bytes, slots: Ints) -> Ints:
    classes = empty(len(slots), np.int64)
    for i in range(len(slots)):
        classes[i] = class_by_slot[np.uint64(slots[i])]
    return classes


def fit_density(x: Floats, slots: Ints) -> Density:
    """From the raw values and their slots. The mixture is left at zero, for `fit_mixture` once there are regions."""
    rows, counts = len(x), np.bincount(slots, minlength=SLOTS).astype(np.float64)
    mass, single = _column_distribution(counts, rows)
    foretold = _foretold_counts(x, slots)
    ordered = np.sort(x)
    return Density(
        mass=mass.astype(np.float32),
        single=single,
        classes=_class_by_slot(counts, rows),
        least=(np.maximum(_smooth_law(counts), foretold) / rows).astype(np.float32),
        widths=_discrete_widths(counts, rows),
        mixture=Mixture(0.0, 0.0, 0.0, 0.0, 0.0),
        discount=math.sqrt(rows) / 50,
        finest=0.01,
        broad=3.0,
        material=0.3,
        tails=_tails(counts, rows, highest_foretold=GRID[foretold > 0].max(initial=-np.inf)),
        outside=0.1,
        quantiles=ordered[(2 * np.arange(_QUANTILE_COUNT) + 1) * rows // (2 * _QUANTILE_COUNT)],
        extremes=Ends(float(ordered[0]), float(ordered[-1])),
    )


def _column_distribution(counts: Floats, rows: int) -> tuple[Floats, float]:
    """`mass` and `single`. The counts are blurred as much as best predicts each row from the others."""
    # Spikes stay apart. They would have the whole column left unblurred, and a thin tail would seem full of holes.
    spikes = np.where(counts > _SPIKE * rows, counts, 0)
    rest = counts - spikes
    blurred = np.array([rest, *(np.convolve(rest, blur / blur.sum(), "same") for blur in _BLURS)])
    from_own_row = np.array([1, *(1 / blur.sum() for blur in _BLURS)])
    occupied = np.flatnonzero(rest)
    from_other_rows = np.maximum(blurred.take(occupied, axis=1) - from_own_row[:, None], 0)
    weights = _mixture_weights(from_other_rows, rest[occupied], _ROUNDS)
    mass = (spikes + weights @ blurred) / rows
    mass[[0, -1]] = 0  # These slots are endless.
    return mass, float(weights @ from_own_row / rows)


def _class_by_slot(counts: Floats, rows: int) -> Bytes:
    last_slots = np.searchsorted(counts.cumsum(), _CLASS_ENDS * rows)
    before_spikes = last_slots[counts[last_slots] > _SPIKE * rows] - 1
    return np.searchsorted(np.union1d(last_slots, before_spikes), np.arange(SLOTS)).astype(np.uint8)


def _discrete_widths(counts: Floats, rows: int) -> Singles:
    """In a column of whole numbers, 3 stands for all from 2.5 to 3.5. Its width is the gap to the nearest value."""
    widths = np.ones(SLOTS, np.float32)
    frequent = np.flatnonzero(counts >= max(_DISCRETE_ROWS, _DISCRETE_SHARE * rows))
    if len(frequent) > 1:
        gaps = np.diff(frequent)
        nearest = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))
        widths[frequent] = np.minimum(nearest, np.maximum(counts[frequent] / _ROWS_PER_SLOT, 1))
    return widths


def _tails(counts: Floats, rows: int, highest_foretold: float) -> Tails:
    """A tail starts a thousandth of the rows in from its end. Its length is the way from there to a fiftieth."""

    def without(outer_rows: int) -> Ends:
        return Ends(*code_at_rank(counts, [1 + outer_rows, rows - outer_rows]).tolist())

    own_row = 1 if rows > 2 else 0
    fresh, fitted, inner = without(rows // 1000), without(rows // 1000 + own_row), without(rows // 50 + own_row)
    shortest = _SHORTEST_TAIL + _TAIL_DOUBT / math.sqrt(rows)
    return Tails(
        start=Ends(fresh.low, max(fresh.high, highest_foretold)),
        start_if_fitted=Ends(fitted.low, max(fitted.high, highest_foretold)),
        length=Ends(max(abs(inner.low - fitted.low), shortest), max(abs(inner.high - fitted.high), shortest)),
    )


def _smooth_law(counts: Floats) -> Floats:
    """Rows by slot, under Student's t fitted to the values beside a dominant one, such as refunds that are not 0.

    The regions of a column that is mostly zero expect zero, so nothing else allows for the tail of its other values.
    """
    rest = np.where(counts < counts.max(), counts, 0)
    if counts.max() <= _DOMINANT * counts.sum() or rest.sum() < _FEWEST_SMOOTHED:
        return np.zeros(SLOTS)
    # The outer two lie one standard deviation from the middle of a normal law.
    low, middle, high = code_at_rank(rest, np.array([0.16, 0.5, 0.84]) * rest.sum())
    if low == high:
        return np.zeros(SLOTS)
    scale = (high - low) / 2
    student = _PEAK / scale / (1 + ((GRID - middle) / scale) ** 2 / _FREEDOM) ** 4
    return _SMOOTH_WEIGHT * rest.sum() * student * STEP * (1 + np.abs(GRID) / BEND) ** 2


def _foretold_counts(x: Floats, slots: Ints) -> Floats:
    """Rows by slot, for the values 2, 3, … of a count that is mostly 0, as far as the two values below foretell each.

    Where 2% of rows have one error, only a few fitted rows have two. But a large table has hundreds of those.
    """
    foretold, rows_with = np.zeros(SLOTS), [np.count_nonzero(x == 0), np.count_nonzero(x == 1)]
    if rows_with[0] <= _DOMINANT * len(x) or (x != x.round()).any():
        return foretold
    while True:
        k = len(rows_with)
        # Under Poisson's law, k · rows_with[k] / rows_with[k − 1] is the same for every k.
        due = rows_with[k - 1] ** 2 / rows_with[k - 2] * (1 - 1 / k)
        if due < 1 or not (has_k := x == k).any():
            return foretold
        foretold[slots[has_k.argmax()]] = _SMOOTH_WEIGHT * due
        rows_with.append(np.count_nonzero(has_k))


def fit_mixture(density: Density, z: Singles, slots: Ints, prediction: Prediction, lift: Singles, own: Ints) -> Mixture:
    """The weights under which the fitted rows are likeliest, when each is judged by the others."""
    rows = min(len(z), MIXTURE_ROWS)
    student, column, broad = _probabilities(density, z[:rows], slots, prediction.expected, prediction.spread, own)
    parts = np.array([student, column * lift[:rows], column, broad])
    rounds = _ROUNDS_IF_DOMINANT if density.mass.max() > _DOMINANT else _ROUNDS
    by_student, by_lifted, by_column, by_broad = _mixture_weights(parts, np.ones(rows), rounds).tolist()
    # A little is added so that no part vanishes: what no fitted row did may still happen to a sound one.
    fifth_of_a_row = 0.2 / rows
    return Mixture(
        student=by_student + 0.02,
        lifted=by_lifted,
        column=by_column + 1e-4,
        broad=by_broad + fifth_of_a_row,
        broad_if_fitted=max(by_broad - 1 / rows, 0) + fifth_of_a_row,
    )


@kernel
def _mixture_weights(likelihoods: Floats, counts: Floats, rounds: int) -> Floats:
    """Expectation-maximisation. `likelihoods` is (parts, values), and `counts` says how many rows have each value."""
    parts, least_claim, least_likelihood = len(likelihoods), 1e-9, 1e-300
    weights = zeros(parts)
    for k in range(parts):
        weights[k] = 1 / parts
    for _ in range(rounds):
        # Each part claims its share of every row, and its next weight is its share of all the claims.
        claims, all_claims = zeros(parts), least_claim * parts
        for i in range(len(counts)):
            likelihood = least_likelihood
            for k in range(parts):
                likelihood += weights[k] * likelihoods[k, i]
            for k in range(parts):
                claim = counts[i] * weights[k] * likelihoods[k, i] / likelihood
                claims[k] += claim
                all_claims += claim
        for k in range(parts):
            weights[k] = (claims[k] + least_claim) / all_claims
    return weights
