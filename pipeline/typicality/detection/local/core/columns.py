"""One column given the rest of its row: how to fit it, the odds that its value is wrong, and what it should be."""

from dataclasses import dataclass

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.christoffel.kernels.compiled import kernel
from typicality.detection.local.core.cells import Density, cells_of, fit_density, weigh
from typicality.detection.local.core.encoding import INFINITE, Category, Number, levels_of, regular_rows
from typicality.detection.local.core.frequencies import CLASSES, Frequencies, fit_frequencies
from typicality.detection.local.core.partitions.regions import Regions, fit_regions
from typicality.detection.local.core.predictors import TARGET, Block, Correlations, Predictors, add_effects, choose
from typicality.detection.local.core.stored import Shorts, Singles, require

#: Sixty-four evenly likely points of Student's t with 7 degrees of freedom: √7 · tan θ, where θ has the density cos⁶ θ.
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 2001)
_BELOW = np.cumsum(np.cos(_ANGLES) ** 6)
_STUDENT = np.sqrt(7) * np.tan(np.interp((np.arange(64) + 0.5) / 64 * _BELOW[-1], _BELOW, _ANGLES))
#: The shares of p below the low end of a range, the expected value and the high end.
_SHARES = (0.025, 0.5, 0.975)
#: A range that ends within this many deviations of the commonest value ends at it.
_INDISTINCT = 0.05
#: A column matters to a category if it changes its probability by a factor, and beyond this one no more than that.
_DECISIVE = 10.0
#: A wild value is fitted as if it were only this many deviations out.
_REACH = 12.0
#: Strays are at most this share of a column, beyond a gap this many times as wide as all that lies before it. Even a
#: lognormal tail seldom has such a gap.
_STRAY_SHARE, _GAP = 0.05, 3.0
#: Gaps mean nothing in a column of codes or tariffs, whose bulk has fewer steps than this between its values.
_STEPS = 6
#: Chance alone seldom narrows a range to this share.
_NARROWER = 0.75
#: This many categories are tried as a category's partner.
_PARTNERS = 4


@dataclass(frozen=True)
class NumberColumn:
    index: int
    encoder: Number
    predictors: Predictors
    regions: Regions
    law: Density

    def odds(self, block: Block) -> Floats:
        z, own = block.codes[self.index], block.roles.own
        regions, expected, spread = self._predict(block)
        cells = cells_of(z)
        return self.law.odds(z, cells, expected, spread, self.regions.lift(regions, self.law.classify(cells), own), own)

    def expect(self, block: Block) -> Floats:
        """(3, rows): the median of p in the column's own units, and the ends of its middle 95%."""
        regions, expected, spread = self._predict(block)
        law, marks = self.law, self.law.quantiles
        student = self.encoder.decode(expected[:, None] + np.hypot(spread, law.finest / 2)[:, None] * _STUDENT)
        lifts = self.regions.lifts(regions, law.classify(cells_of(self.encoder.encode(marks))), block.roles.own)
        weights = (law.mixture[1] * lifts.astype(np.float64, order="C") + law.mixture[2]) / len(marks)
        answers = _middle(student.clip(*law.extremes), law.mixture[0] / len(_STUDENT), marks, weights)
        if 2 * np.count_nonzero(marks == (commonest := marks[len(marks) // 2])) > len(marks):
            # No spread is quite 0, but a column that is mostly 0 does not have "0 to 0.02".
            codes = self.encoder.encode(np.append(answers, commonest))
            answers[np.abs(codes[:-1] - codes[-1]).reshape(answers.shape) < _INDISTINCT] = commonest
        return answers

    def shifts(self, probes: Block, value: Floats) -> Floats:
        """`probes` is copies of some rows. How far each copy after the first moves the prediction, in spreads."""
        expected, spread = (each.astype(np.float64).reshape(-1, len(value)) for each in self._predict(probes)[1:])
        return np.abs(expected[1:] - expected[0]) / (spread[0] + self.law.finest)

    @property
    def partners(self) -> Ints:
        """The categories whose levels are looked up."""
        return self.predictors.categories

    def narrowed(self, low: Floats, high: Floats) -> Mask:
        """Whether a range is clearly narrower than the column's own middle 95%, or lies to one side of its median."""
        ends = self.law.quantiles[[len(self.law.quantiles) // 40, -1 - len(self.law.quantiles) // 40]]
        widths = self.encoder.encode(np.append(high, ends[1])) - self.encoder.encode(np.append(low, ends[0]))
        median = self.law.quantiles[len(self.law.quantiles) // 2]
        return (widths[:-1] < _NARROWER * widths[-1]) | (median < low) | (high < median)

    def draw(self, block: Block, rng: np.random.Generator) -> Singles:
        """Plausible codes, for the rows that have none."""
        _, expected, spread = self._predict(block)
        return (expected + spread * rng.standard_normal(len(spread), np.float32)).clip(-_REACH, _REACH)

    def check(self, categories: list[int]) -> None:
        self.regions.check(linear=True)
        self.law.check(len(self.regions.shares))

    def _predict(self, block: Block) -> tuple[Shorts, Singles, Singles]:
        return self.regions.follow(self.predictors, block)


@dataclass(frozen=True)
class CategoryColumn:
    index: int
    encoder: Category
    predictors: Predictors
    regions: Regions
    law: Frequencies

    def odds(self, block: Block) -> Floats:
        codes = block.codes[self.index]
        lift = self._lift(block, levels_of(codes, len(self.law.shares)))
        return self.law.odds(codes, lift, self.encoder.rarity)

    def expect(self, block: Block) -> Floats:
        """(3, rows): the hash of the likeliest level, and NaN for the range."""
        (regions, blind), law, own = self._locate(block), self.law, block.roles.own
        size = max(len(law.shares) - 1, 1)
        lifts = self.regions.lifts(regions, np.arange(min(size, CLASSES)), own)
        lifts = lifts * (1 - blind[:, None]) + blind[:, None]
        chances = law.chances(lifts[:, np.arange(size) % CLASSES], block.codes)
        hashes = np.append(self.encoder.values[np.argsort(self.encoder.codes)], np.nan)
        answer = np.full((3, len(regions)), np.nan)
        answer[0] = hashes[np.minimum(chances.argmax(axis=1), len(hashes) - 1)]
        return answer

    def shifts(self, probes: Block, value: Floats) -> Floats:
        """As for a number, in the log probability of `value`."""
        level = levels_of(self.encoder.encode(value), len(self.law.shares))
        logs = np.log(self._lift(probes, np.resize(level, probes.codes.shape[1]))).reshape(-1, len(value))
        return np.minimum(np.abs(logs[1:] - logs[0]), np.log(_DECISIVE))

    @property
    def partners(self) -> Ints:
        """The categories whose levels are looked up."""
        return np.array([self.law.partner] * (self.law.partner >= 0), np.int64)

    def narrowed(self, low: Floats, high: Floats) -> Mask:
        """A category has no range to narrow."""
        return np.ones(len(low), bool)

    def check(self, categories: list[int]) -> None:
        self.regions.check(linear=False)
        self.law.check(categories)
        require(len(self.regions.shares) == min(len(self.law.shares), CLASSES), "classes")

    def _locate(self, block: Block) -> tuple[Shorts, Singles]:
        """The regions, and how far to ignore them: a filled-in level lies between real ones, and can lead anywhere."""
        regions, _, doubt = self.regions.follow(self.predictors, block)
        return regions, np.minimum(4 * doubt, 1)

    def _lift(self, block: Block, level: Ints) -> Floats:
        (regions, blind), own = self._locate(block), block.roles.own
        lift = self.regions.lift(regions, level % CLASSES if len(self.law.shares) > CLASSES else level, own)
        return self.law.lift(level, lift, blind, block.codes, own)


Column = NumberColumn | CategoryColumn


@kernel
def _middle(student: Floats, each: float, marks: Floats, weights: Floats) -> Floats:
    """(3, rows): the weighted median and the ends of the middle 95%, found by merging two ascending lists of values.

    Each of a row's `student` values weighs `each`, and the `marks` have that row's `weights`.
    """
    answers = np.empty((3, len(student)))
    for i in range(len(student)):
        whole, below, value, a, b = each * student.shape[1], 0.0, np.nan, 0, 0
        for weight in weights[i]:
            whole += weight
        for k, place in enumerate((1, 0, 2)):
            while below < _SHARES[k] * whole and a + b < student.shape[1] + len(marks):
                if b == len(marks) or (a < student.shape[1] and student[i, a] <= marks[b]):
                    value, below, a = student[i, a], below + each, a + 1
                else:
                    value, below, b = marks[b], below + weights[i, b], b + 1
            answers[place, i] = value
    return answers


def fit_column(
    j: int, x: Floats, block: Block, encoders: list[Number | Category], correlations: Correlations, *, robust: bool
) -> tuple[Column, Floats]:
    """The column's model, and the odds of each fitted row. `x` is its raw values, of which some must be finite."""
    encoder, rows = encoders[j], np.flatnonzero(np.abs(block.codes[j]) < INFINITE)
    sizes = {k: other.embedding.shape[2] for k, other in enumerate(encoders) if isinstance(other, Category) and k != j}
    predictors, unexplained = choose(correlations, j, spare=bool(sizes) and isinstance(encoder, Number))
    # Categories in the order in which they were found useful, then the rest.
    sizes = {k: sizes[k] for k in [*correlations.owners[predictors.sources].tolist(), *sizes] if k in sizes}
    terms, doubt = predictors.terms(block)
    present = len(rows)
    if isinstance(encoder, Number):
        rows = rows[~_strays(x[rows], terms, rows, robust)]
    # A row counts for less the more its missing terms matter.
    weights = np.zeros_like(doubt)
    weights[rows] = unexplained / (unexplained + doubt[rows])
    weights /= weights[rows].mean()
    codes, roles = block.codes[j, rows], block.roles.take(rows)
    if isinstance(encoder, Category):
        size = encoder.embedding.shape[2]
        terms, level = terms.take(rows, axis=0), levels_of(codes, size)
        ones = np.ones(len(rows), np.float32)
        regions, judging = fit_regions(terms, ones, level % CLASSES, min(size, CLASSES), roles, start=None, seed=j)
        partners = {k: levels_of(block.codes[k, rows], sizes[k]) for k in list(sizes)[:_PARTNERS]}
        lift = regions.lift(judging, level % CLASSES, roles.own)
        law = fit_frequencies(level, size, lift, roles.own, partners, sizes)
        category = CategoryColumn(j, encoder, predictors, regions, law)
        return category, category.odds(block)
    terms[rows, TARGET] = codes.clip(-_REACH, _REACH)
    predictors = add_effects(predictors, block, terms, weights, sizes)
    terms[:, :TARGET] = predictors.terms(block)[0][:, :TARGET]
    terms, cells = terms.take(rows, axis=0), cells_of(codes)
    density = fit_density(x[rows], cells)
    classes, count = density.classify(cells), int(density.classes[-1]) + 1
    # The value that an exact relation implies is trusted until the rows say otherwise.
    start = np.zeros(terms.shape[1], np.float32)
    start[1 + np.flatnonzero(correlations.owners[predictors.sources] == ~j)] = 1
    regions, judging = fit_regions(terms, weights[rows], classes, count, roles, start=start, seed=j)
    expected, spread = regions.predict(terms, doubt[rows], judging)
    lift, odds = regions.lift(judging, classes, roles.own), np.zeros(len(x))
    density = weigh(density, codes, expected, spread, lift, roles.own)
    odds[rows] = density.odds(codes, cells, expected, spread, lift, roles.own)
    number = NumberColumn(j, encoder, predictors, regions, density)
    return number, odds if len(rows) == present else number.odds(block)


def _strays(x: Floats, terms: Singles, rows: Ints, robust: bool) -> Mask:
    """The few values beyond a wide gap, such as a batch in the wrong unit. Fitted, they would vouch for each other.

    A regular number of them is a population: always without `robust`, and with it if other columns tell them apart.
    """
    strays, most, quarters = np.zeros(len(x), bool), int(_STRAY_SHARE * len(x)), x / 4
    ordered = np.sort(quarters)
    width = ordered[-1 - most] - ordered[most]
    if np.count_nonzero(np.diff(ordered[most : len(x) - most])) < _STEPS:
        return strays
    for sign, line in ((1, ordered), (-1, -ordered[::-1])):
        outer = line[-1 - most :]
        gaps = np.flatnonzero(np.diff(outer) / _GAP > np.maximum(outer[:-1] - line[len(line) // 2], width))
        if len(gaps) == 0:
            continue
        beyond = sign * quarters > outer[gaps[0]]
        if beyond.sum() > regular_rows(len(x)):
            known = terms[rows].astype(np.float64)
            told = known @ np.linalg.solve(known.T @ known + np.eye(known.shape[1]), beyond @ known)
            if not robust or told[beyond].mean() > 0.5:
                continue
        strays |= beyond
    return strays
